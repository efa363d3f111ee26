import pytest
import torch
from torch import nn

from benchmarks import features
from benchmarks.classifier import attack
from benchmarks.classifier.fitting import Split
from torch_tln.data import Digits
from torch_tln.nn import PrototypeClassifier

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


class Stretch(nn.Module):
    def __init__(self, claimed):
        super().__init__()
        self.claimed = claimed

    def forward(self, x):
        return 2 * x.flatten(1)

    def lipschitz_bound(self):
        return self.claimed


def test_the_attack_comes_close_to_a_true_proof_and_breaks_a_false_one():
    train, unseen = Split.packaged().train, Digits(*(c[:20] for c in Split.packaged().unseen))
    head = PrototypeClassifier.from_examples(Stretch(2)(train.images), train.labels, per_class=1)
    radii = attack.radii(head.to_memory(), *unseen, None, 20, Stretch(2))
    assert 1 <= (radii.attacked / radii.proved)[radii.proved > 0].median() < 1.1
    with pytest.raises(AssertionError, match="broke"):
        attack.radii(head.to_memory(), *unseen, None, 20, Stretch(1.5))


def test_both_heads_learn(tmp_path, monkeypatch):
    for name, value in {"SEEDS": 2, "EPOCHS": 2, "BATCH": 32}.items():
        monkeypatch.setattr(features, name, value)
    features.compare_heads(tmp_path, Split.packaged())
    rows = (tmp_path / "lipschitz.md").read_text("utf-8").splitlines()[4:6]
    means = torch.tensor([float(row.split("|")[2].split("%")[0]) for row in rows])
    assert (means > 70).all()
