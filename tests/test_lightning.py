import importlib
import os
import sys
import warnings

import pytest
import torch
import torch.distributed as dist
from lightning import Callback, LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from tests.support import on_ranks
from torch_tln import AssociativeMemory
from torch_tln.lightning import CertifiedClassifier, RefreshMemory

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

Y = torch.arange(60) % 3
X = 5 + torch.eye(3, 4)[Y] + 0.1 * torch.randn(60, 4, generator=torch.Generator().manual_seed(0))


def loader(x=X, y=Y, size=25, **options):
    return DataLoader(TensorDataset(x, y), size, **options)


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    defaults = {"accelerator": "cpu", "max_epochs": 1, **dict.fromkeys(quiet, False)}
    return Trainer(**defaults | options)


def test_the_error_without_lightning_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning.pytorch", None)
    monkeypatch.delitem(sys.modules, "torch_tln.lightning")
    with pytest.raises(ModuleNotFoundError, match="`train` extra"):
        importlib.import_module("torch_tln.lightning")


@pytest.mark.parametrize("margin", [None, 1])
def test_the_keys_start_from_the_sampled_data_once(margin):
    model = CertifiedClassifier(4, 3, margin=margin, lr=1e-9)
    for shift in 0, 100:
        trainer().fit(model, loader(X + shift, sampler=range(30)))
        torch.testing.assert_close(model.head.keys, X[:30].view(10, 3, 4).mean(0))
    logits = trainer().predict(model, [loader(), DataLoader(X, 60)])
    assert torch.equal(torch.cat(logits[0]).argmax(1), Y)
    assert torch.equal(logits[1][0].argmax(1), Y)


def test_a_stream_is_not_used_up_by_the_start():
    class Stream(IterableDataset):
        rows = zip((X - 5).repeat(10, 1), Y.repeat(10), strict=True)

        def __iter__(self):
            return self.rows

    model, run = CertifiedClassifier(4, 3, lr=0.05), trainer()
    run.fit(model, DataLoader(Stream(), 20))
    assert run.global_step == 30
    assert torch.equal(model(X - 5).argmax(1), Y)


@pytest.mark.parametrize("stretch", [None, 7.0])
def test_the_certified_accuracy_is_at_the_input(stretch):
    """The keys are at -1 and 1 before any stretch, so an input's radius is its size."""
    features = None if stretch is None else nn.Linear(1, 1, bias=False)
    model = CertifiedClassifier(1, 2, features=features, radius=0.5)
    with torch.no_grad():
        model.head.weight.copy_(torch.tensor([-1.0, 1]).view(2, 1, 1) * (stretch or 1))
        for weight in model.features.parameters():
            weight.fill_(stretch)
    x, y = torch.tensor([[-0.6], [-0.4], [0.45], [0.55], [2]]), torch.tensor([0, 0, 1, 1, 0])
    (logged,) = trainer().test(model, loader(x, y, 2), verbose=False)
    assert logged == pytest.approx({"test_accuracy": 0.8, "test_certified_accuracy": 0.4})


def test_the_bounds_reach_the_certificate():
    """The bisector x + y = 1 is 0.35 away, but 0.5 with the first entry at its bound."""
    data = loader(torch.tensor([[0.5, 0.0]]), torch.tensor([0]))
    for bounds, expected in (None, 0), ((0, 0.5), 1):
        model = CertifiedClassifier(2, 2, radius=0.45, bounds=bounds)
        model.head.weight.data = torch.tensor([[[0.0, 0]], [[1, 1]]])
        (logged,) = trainer().validate(model, data, verbose=False)
        assert logged["val_certified_accuracy"] == expected


def test_features_learn_and_a_checkpoint_loads_after_a_class_was_added(tmp_path):
    x = torch.randn(400, 2)
    y = (x.prod(1) > 0).long()

    def features():
        return nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 4))

    model, run = CertifiedClassifier(4, 2, features=features(), lr=0.03), trainer(max_epochs=4)
    run.fit(model, loader(x, y))
    assert (model(x).argmax(1) == y).float().mean() > 0.9
    model.head.add_examples(X[:2], [2, 2])
    run.save_checkpoint(tmp_path / "saved.ckpt")
    loaded = CertifiedClassifier.load_from_checkpoint(
        tmp_path / "saved.ckpt", "cpu", features=features()
    )
    assert torch.equal(loaded(x), model(x))


class Drifting(LightningModule):
    def __init__(self, count=60, sync=True):
        super().__init__()
        self.features = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5).eval(), nn.Dropout())
        self.memory = AssociativeMemory(5, encoder="nearest", duplicates="keep", sync=False)
        self.memory.store(torch.zeros(count, 5), labels=Y[:count])
        self.memory.sync = sync
        self.fresh = []

    def is_fresh(self):
        expected = self.features[:2](X[self.memory.ids])
        return torch.allclose(self.memory.keys, expected, atol=1e-4)

    def training_step(self, batch):
        assert [module.training for module in self.features] == [True, False, True]
        self.fresh.append(self.is_fresh())
        return self.features(batch[0]).square().mean()

    def validation_step(self, batch):
        assert self.is_fresh()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)


@pytest.mark.parametrize(
    ("inputs", "every", "fresh"),
    [(X, None, [True, False, False]), (TensorDataset(X, Y), 2, [True, False, True])],
)
def test_the_keys_follow_the_features(inputs, every, fresh, tmp_path):
    model = Drifting()
    model.memory.forget([0, 7])
    ids, refresh = model.memory.ids, RefreshMemory(inputs, every_n_steps=every, batch_size=16)
    run = trainer(
        max_epochs=2, callbacks=[refresh], enable_checkpointing=True, default_root_dir=tmp_path
    )
    run.fit(model, loader())
    assert model.fresh == 2 * fresh
    assert torch.equal(model.memory.ids, ids)
    assert torch.equal(model.memory.labels, Y[ids])
    assert Drifting.load_from_checkpoint(run.checkpoint_callback.best_model_path, "cpu").is_fresh()
    model.features[0].reset_parameters()
    run.validate(model, loader(), verbose=False)
    assert model.is_fresh()


def test_a_refresh_leaves_the_training_as_it_is():
    weights = []
    for callback in Callback(), RefreshMemory(X, every_n_steps=1):
        torch.manual_seed(0)
        trainer(callbacks=[callback]).fit(model := Drifting(), loader(shuffle=True))
        weights.append(model.features[0].weight)
    assert torch.equal(*weights)


def train_on_a_rank(rank, folder):
    os.environ["LOCAL_RANK"] = str(rank)
    warnings.simplefilter("ignore")
    for model in Drifting(), Drifting(1), Drifting(9 + rank, sync=False):
        run = trainer(devices=2, callbacks=[RefreshMemory(X)], val_check_interval=1)
        run.fit(model, loader(), loader())
        assert model.is_fresh()
    model, run = CertifiedClassifier(4, 3, per_class=2, margin=1, radius=0.2), trainer(devices=2)
    run.fit(model, loader(), loader())
    keys = [torch.empty(6, 4), torch.empty(6, 4)]
    dist.all_gather(keys, model.head.keys.detach())
    assert torch.equal(*keys)
    assert run.callback_metrics["val_certified_accuracy"] == 1


def test_both_work_on_two_processes(tmp_path):
    on_ranks(train_on_a_rank, 2, tmp_path)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: (CertifiedClassifier(4, 3, margin=0), []), "margin must be"),
        (lambda: (CertifiedClassifier(4, 3, features=nn.ReLU(), bounds=(0, 1)), []), "Leave out"),
        (lambda: (CertifiedClassifier(5, 3), []), "set dim=4"),
        (lambda: (CertifiedClassifier(4, 2), []), "Raise classes"),
        (lambda: (Drifting(), RefreshMemory(X, every_n_steps=0)), "every_n_steps"),
        (lambda: (Drifting(), RefreshMemory(X, memory="features")), r"\['memory'\]"),
        (lambda: (Drifting(), RefreshMemory(X, features="net")), "'features'"),
        (lambda: (Drifting(), RefreshMemory(X[:59])), "only 59 inputs"),
    ],
)
def test_bad_settings_are_refused(build, message):
    def fit(model, callbacks):
        trainer(callbacks=callbacks).fit(model, loader())

    with pytest.raises(ValueError, match=message):
        fit(*build())
