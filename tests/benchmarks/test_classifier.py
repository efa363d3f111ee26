import copy
import re

import pytest
import torch

from benchmarks import report
from benchmarks.classifier import __main__ as command
from benchmarks.classifier import attack, intents, pixels, tasks
from benchmarks.classifier.fitting import Fitted, Split
from torch_tln import AssociativeMemory
from torch_tln.data import Digits
from torch_tln.lightning import CertifiedClassifier
from torch_tln.nn import PrototypeClassifier

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture
def two_keys():
    memory = AssociativeMemory(2, encoder="nearest")
    memory.store([[0, 0], [2, 1.2]], labels=[0, 1])
    return memory, torch.tensor([[1.0, 0.1], [0.3, 0.2], [1, 1]]), torch.tensor([0, 0, 0])


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_the_attack_comes_close_to_an_exact_radius(two_keys, bounds):
    proved, attacked = attack.radii(*two_keys, bounds, 3)
    assert proved[0] == pytest.approx(0.5 if bounds else 0.6 / 5.44**0.5, rel=1e-4)
    assert proved[2] == attacked[2] == -1
    assert (attacked[:2] < 1.1 * proved[:2]).all()


def test_a_radius_that_is_too_large_is_caught(two_keys, monkeypatch):
    proof = two_keys[0].certify(two_keys[1])
    proof.radius.mul_(1.1)
    monkeypatch.setattr(two_keys[0], "certify", lambda *cues, **options: proof)
    with pytest.raises(AssertionError, match="broke"):
        attack.radii(*two_keys, None, 3)


def test_the_tables_and_the_picture_are_written(tmp_path, monkeypatch):
    monkeypatch.setattr(attack, "STEPS", 5)
    monkeypatch.setattr(tasks, "STEPS", 2)
    full, model = Split.packaged(), CertifiedClassifier(784, 10, margin=2, radius=1, bounds=(0, 1))
    split = Split(full.train, Digits(*(column[:30] for column in full.unseen)), "")
    x, y = split.train.images.flatten(1), split.train.labels
    model.head = PrototypeClassifier.from_examples(x, y, per_class=2)
    pixels.measure(tmp_path, "mnist", [Fitted("small", model, 0)], split, [1], 30)
    tasks.measure(tmp_path, Fitted("small", model, 0), split, 30)
    page = (tmp_path / "classifier.md").read_text("utf-8")
    brackets = re.findall(r"([\d.]+)%(?: \| |\*\* \()([\d.]+)%", page)
    assert len(brackets) == 2 + 15
    assert all(30 < float(low) <= float(high) for low, high in brackets)
    assert (tmp_path / "images" / "prototypes-mnist.png").exists()

    some = attack.Radii(torch.tensor([2.0, 0.5, 2, 2]), torch.tensor([3.0, 1.5]))
    assert pixels.cells(some, 1) == ("75.0%", "50.0% / 100.0%")

    before = copy.deepcopy(model.head.weight)
    tasks.train_new_keys(model.head, split.train.images[y > 7], y[y > 7], model)
    assert (model.head.weight != before).any(2).any(1).tolist() == [False] * 8 + [True] * 2


def test_the_packaged_digits_stay_out_of_the_docs(monkeypatch):
    pages = []
    monkeypatch.setattr(command.drift, "measure", lambda docs, split: pages.append(docs))
    command.main(["--only", "drift", "--threads", str(torch.get_num_threads())])
    assert pages == [command.SCRATCH] != [report.DOCS]


@pytest.mark.parametrize("method", intents.METHODS.values())
def test_every_text_classifier_turns_strangers_away(method):
    def queries(count):
        y = torch.arange(count) % 3
        return intents.Queries(
            torch.eye(4)[y] + torch.randn(count, 4) / 20, y, torch.rand(50, 4) / 5
        )

    accuracy, kept = intents.scores(method(*queries(12)[:2]), queries(30), queries(30))
    assert accuracy == kept == 1
    alike = queries(300)._replace(strangers=queries(300).x)
    accuracy, kept = intents.scores(method(*queries(12)[:2]), queries(30), alike)
    assert accuracy == 1
    assert 0.1 < kept < 0.3
