import csv
import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.support import on_ranks, same_state
from torch_tln.data import digits
from torch_tln.lightning import CertifiedClassifier
from training.__main__ import main
from training.continual import Continual
from training.data import Images
from training.inference import NoisyRecall

CONFIGS = Path(__file__).parents[2] / "configs"
MIXED = "--trainer.precision=bf16-mixed"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


class Fitted(NamedTuple):
    model: LightningModule
    steps: int
    logged: dict[str, float]  # the last value of each metric in metrics.csv
    checkpoint: Path


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(name, *options):
    """Runs a config on this process, or on all of its group, and checks its `last.ckpt`."""
    several = dist.is_initialized()
    devices = (
        ["--trainer.devices=2", "--trainer.accelerator=cpu"] if several else ["--trainer.devices=1"]
    )
    quiet = "--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"
    with mock.patch.object(sys, "argv", ["training"]):
        cli = main(["fit", f"--config={CONFIGS / name}.yaml", *quiet, *devices, *options])
    assert cli.trainer.world_size == 1 + several
    folder = Path(cli.trainer.log_dir)  # Rank 0 sends this once it has written everything.
    with (folder / "metrics.csv").open() as file:
        logged = {key: float(v) for row in csv.DictReader(file) for key, v in row.items() if v}
    checkpoint = folder / "checkpoints" / "last.ckpt"
    saved = torch.load(checkpoint, map_location="cpu")["state_dict"]
    assert same_state(saved, cli.model.state_dict())
    return Fitted(cli.model, cli.trainer.global_step, logged, checkpoint)


def resumed(name, *options):
    """Runs one epoch, and a second from its checkpoint. Gives the metrics of both."""
    first = fit(name, *options, "--trainer.max_epochs=1")
    second = fit(name, *options, "--trainer.max_epochs=2", f"--ckpt_path={first.checkpoint}")
    assert second.steps == 2 * first.steps
    assert (first.logged["epoch"], second.logged["epoch"]) == (0, 1)
    return first.logged, second.logged


def few_shot(*options):
    _, logged = resumed("few_shot", "--data.episodes=100", *options)
    assert min(logged["memory_accuracy"], logged["attention_accuracy"]) > 0.6


def continual(*options):
    logged, again = resumed("continual", *options)
    images, labels = digits()
    nearest = torch.cdist(images[800:].flatten(1), images[:800].flatten(1)).argmin(1)
    expected = (labels[nearest] == labels[800:]).float().mean().item()
    assert logged["memory_accuracy"] == logged["at_once_accuracy"] == pytest.approx(expected)
    assert expected > 0.8
    assert logged["head_accuracy"] < 0.4
    assert again["stored"] == 800


def certified(*options):
    before, logged = resumed("certified", *options)
    assert logged["radius"] > 1.5 * logged["radius_before"] == 1.5 * before["radius_before"]
    assert logged["clean_recall"] == 1


def certified_with_the_cone(*options):
    certified("--model.method=cone", *options)


def certified_with_the_sdp(*options):
    small = "--model.count=3", "--data.batch_size=6", "--trainer.limit_val_batches=1"
    _, logged = resumed(
        "certified", "--model.method=sdp", *small, "--trainer.limit_train_batches=8", *options
    )
    assert logged["radius"] > 1.2 * logged["radius_before"]


def inference(*options):
    _, logged = resumed("inference", *options)
    assert logged["stored"] == 800
    assert 0.98 < logged["recall"] <= 1
    assert logged["cues_per_second"] > 0


def sharded(*options):
    logged, again = resumed("sharded", *options)
    images, labels = digits()
    nearest = torch.cdist(images[800:].flatten(1), images[:800].flatten(1)).argmin(1)
    expected = (labels[nearest] == labels[800:]).float().mean().item()
    assert logged["accuracy"] == again["accuracy"] == pytest.approx(expected)
    assert (again["stored"], again["largest_shard"]) == (800, 400 if dist.is_initialized() else 800)


def prototypes(*options):
    small = "--model.per_class=3", "--model.lr=0.01", "--data.batch_size=100"
    _, logged = resumed("prototypes", *small, "--trainer.check_val_every_n_epoch=1", *options)
    assert 0.4 < logged["val_certified_accuracy"] < 0.7 < logged["val_accuracy"]


def lipschitz(*options):
    small = "--model.per_class=3", "--data.batch_size=100", "--trainer.check_val_every_n_epoch=1"
    _, logged = resumed("lipschitz", *small, *options)
    assert 0.5 < logged["val_certified_accuracy"] < logged["val_accuracy"]


RUNS = [
    prototypes,
    lipschitz,
    sharded,
    few_shot,
    continual,
    certified,
    certified_with_the_cone,
    certified_with_the_sdp,
    inference,
]
#: These differ from prototypes.yaml only in their numbers.
MORE_PROTOTYPES = ["prototypes_large", "prototypes_fashion"]


def test_every_config_is_tested():
    tested = {run.__name__ for run in RUNS} | set(MORE_PROTOTYPES)
    assert {path.stem for path in CONFIGS.glob("*.yaml")} <= tested


@pytest.mark.parametrize("name", MORE_PROTOTYPES)
def test_the_other_prototype_configs_learn_and_their_checkpoints_load(name):
    small = "--model.per_class=3", "--trainer.max_epochs=1", "--trainer.check_val_every_n_epoch=1"
    run = fit(name, *small)
    assert 0.3 < run.logged["val_certified_accuracy"] < run.logged["val_accuracy"]
    loaded = CertifiedClassifier.load_from_checkpoint(run.checkpoint, map_location="cpu")
    assert same_state(loaded.state_dict(), run.model.state_dict())


@pytest.mark.parametrize("run", RUNS)
def test_a_run_learns_and_resumes(run):
    run()


def all_runs(rank, folder):
    """Lightning joins a process group that is up already, as it does under torchrun."""
    os.environ["LOCAL_RANK"] = str(rank)
    warnings.simplefilter("ignore")
    for run in RUNS:
        # With this batch size, each rank's last batch is too short to fill a memory.
        run(MIXED, *["--data.batch_size=22"] * (run is certified))


def test_every_run_learns_and_resumes_on_two_processes_in_mixed_precision(tmp_path):
    on_ranks(all_runs, 2, tmp_path)


def test_the_last_checkpoint_and_metrics_cover_the_batches_after_the_last_interval():
    run = fit("continual", "--data.batch_size=15")
    assert len(Continual.load_from_checkpoint(run.checkpoint).memory) == 800
    assert run.logged["memory_accuracy"] == run.logged["at_once_accuracy"]


@pytest.mark.parametrize(
    ("name", "size"), [("continual", "--data.batch_size=30"), ("few_shot", "--data.episodes=24")]
)
def test_resuming_in_mid_epoch_goes_on_with_the_next_batch(name, size):
    options = size, "--trainer.val_check_interval=0.25", "--trainer.limit_val_batches=1"
    first = fit(name, *options, "--trainer.max_steps=9")
    second = fit(name, *options, f"--ckpt_path={first.checkpoint}")
    assert same_state(second.model.state_dict(), fit(name, *options).model.state_dict())


def test_the_last_checkpoint_covers_the_steps_after_the_last_scheduled_save():
    saver, model = ModelCheckpoint("saved", save_last=True, every_n_train_steps=2), Continual()
    Trainer(max_steps=3, devices=1, logger=False, callbacks=saver).fit(model, Images())
    loaded = Continual.load_from_checkpoint("saved/last.ckpt", map_location="cpu")
    assert len(loaded.memory) == 192
    assert torch.equal(loaded.memory.keys, model.memory.keys.cpu())


def test_an_inference_checkpoint_needs_no_placeholder():
    model, fresh = NoisyRecall(), NoisyRecall()
    model.memory.store(digits().images[:3])
    fresh.load_state_dict(model.memory.state_dict(prefix="memory."))
    assert torch.equal(fresh.memory.keys, model.memory.keys)


def test_batches_that_cannot_fill_a_memory_are_refused():
    with pytest.raises(ValueError, match="batch_size"):
        fit("certified", "--data.batch_size=9")
