import csv
import sys
from pathlib import Path

import pytest
import torch
from lightning import Trainer

from torch_tln.data import digits
from training.__main__ import main
from training.continual import Continual
from training.data import Images

CONFIGS = Path(__file__).parents[2] / "configs"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["training"])

    def run(name, *options):
        quiet = "--trainer.enable_progress_bar=false", "--trainer.devices=1"
        cli = main(["fit", f"--config={CONFIGS / name}.yaml", *quiet, *options])
        with (Path(cli.trainer.log_dir) / "metrics.csv").open() as file:
            logged = {key: float(v) for row in csv.DictReader(file) for key, v in row.items() if v}
        return cli, logged

    return run


def resumed(fit, name, *options):
    """Runs one epoch, and a second from its checkpoint. Gives the metrics of both."""
    first, before = fit(name, *options, "--trainer.max_epochs=1")
    checkpoint = Path(first.trainer.log_dir) / "checkpoints" / "last.ckpt"
    second, after = fit(name, *options, "--trainer.max_epochs=2", f"--ckpt_path={checkpoint}")
    assert second.trainer.global_step == 2 * first.trainer.global_step
    assert (before["epoch"], after["epoch"]) == (0, 1)
    return before, after


def test_few_shot(fit):
    _, logged = resumed(fit, "few_shot", "--data.episodes=100")
    assert min(logged["memory_accuracy"], logged["attention_accuracy"]) > 0.6


def test_continual(fit):
    logged, again = resumed(fit, "continual")
    assert logged["memory_accuracy"] == logged["at_once_accuracy"] > 0.8
    assert logged["head_accuracy"] < 0.4
    assert again["stored"] == 800


def test_certified_with_the_lp(fit):
    before, logged = resumed(fit, "certified")
    assert logged["radius"] > 1.5 * logged["radius_before"] == 1.5 * before["radius_before"]
    assert logged["clean_recall"] == 1


def test_certified_with_the_sdp(fit):
    small = "--model.count=3", "--data.batch_size=6", "--trainer.limit_val_batches=1"
    _, logged = fit(
        "certified",
        "--model.method=sdp",
        *small,
        "--trainer.limit_train_batches=15",
        "--trainer.max_epochs=1",
    )
    assert logged["radius"] > 1.2 * logged["radius_before"]


def test_inference(fit):
    _, logged = resumed(fit, "inference")
    assert (logged["stored"], logged["recall"] > 0.98, logged["cues_per_second"] > 0) == (
        800,
        True,
        True,
    )


def test_a_checkpoint_restores_the_grown_memory(tmp_path):
    trainer, model = (
        Trainer(max_steps=3, devices=1, logger=False, default_root_dir=tmp_path),
        Continual(),
    )
    trainer.fit(model, Images())
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    loaded = Continual.load_from_checkpoint(tmp_path / "model.ckpt", map_location="cpu")
    assert len(loaded.memory) == 192
    assert torch.equal(loaded.memory.keys, model.memory.keys.cpu())


@pytest.mark.parametrize(
    ("source", "name"), [("mnist", "MNIST"), ("fashion-mnist", "FashionMNIST")]
)
def test_torchvision_and_a_folder_give_the_same_images(tmp_path, source, name):
    images, labels = digits()
    raw = tmp_path / name / "raw"
    raw.mkdir(parents=True)
    for split, rows in ("train", slice(80)), ("t10k", slice(80, 100)):
        for kind, array in (
            ("images-idx3", (images[rows] * 255).round()),
            ("labels-idx1", labels[rows]),
        ):
            header = bytes([0, 0, 8, array.ndim]) + b"".join(
                n.to_bytes(4, "big") for n in array.shape
            )
            (raw / f"{split}-{kind}-ubyte").write_bytes(header + array.byte().numpy().tobytes())
    for data in (Images(source, root=str(tmp_path)), Images(folder=str(tmp_path))):
        data.setup("fit")
        assert torch.equal(data.seen.images, images[:80])
        assert torch.equal(data.held_out.labels, labels[80:100])
