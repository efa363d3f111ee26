"""The splits of the image data, and training on them as a config prescribes."""

import hashlib
import pkgutil
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
import yaml
from lightning import Trainer, seed_everything
from torch.utils.data import DataLoader, TensorDataset

from torch_tln.data import Digits, digits
from torch_tln.lightning import CertifiedClassifier

CONFIGS = Path(__file__).parents[2] / "configs"


@dataclass(frozen=True)
class Split:
    """Images to train on, `unseen` ones to measure on, and how a caption names the two."""

    train: Digits
    unseen: Digits
    caption: str

    @classmethod
    def standard(cls, name: str, folder: str, validate: bool) -> Self:
        """The official split, or one that holds out the last 10,000 training images instead."""
        data = digits(folder)
        if len(data.labels) != 70_000:
            raise ValueError(
                f"{folder} has {len(data.labels):,} images. Give a folder with all 60,000 training "
                f"and 10,000 test images of {name}."
            )
        start, kind = (50_000, "other training") if validate else (60_000, "test")
        caption = f"Trained on {start:,} {name} images, and measured on the 10,000 {kind} images."
        return cls._at(data, start, start + 10_000, caption)

    @classmethod
    def packaged(cls) -> Self:
        caption = "Trained on 800 packaged digits, and measured on the other 200."
        return cls._at(digits(), 800, 1000, caption)

    @classmethod
    def _at(cls, data: Digits, start: int, end: int, caption: str) -> Self:
        parts = slice(start), slice(start, end)
        train, unseen = (Digits(data.images[rows], data.labels[rows]) for rows in parts)
        return cls(train, unseen, caption)


class Fitted(NamedTuple):
    """A config's name, its trained model, and the CPU seconds of k-means and training."""

    name: str
    model: CertifiedClassifier
    seconds: float


@dataclass(frozen=True)
class Fitter:
    """Trains in a `precision`, and reuses what it finds in `folder` for the same settings."""

    precision: Any
    folder: Path | None

    def fit(self, name: str, split: Split) -> Fitted:
        config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text("utf-8"))
        seed_everything(config["seed_everything"], verbose=False)
        model = _built(config["model"])
        digest = hashlib.sha256(repr((config, split.caption, self.precision)).encode()).hexdigest()
        path = self.folder / f"{name}-{digest[:12]}.pt" if self.folder else None
        if path is not None and path.exists():
            saved = torch.load(path)
            model.load_state_dict(saved["state"])
            return Fitted(name, model.eval(), saved["seconds"])
        loader = DataLoader(TensorDataset(*split.train), shuffle=True, **config["data"])
        trainer = Trainer(
            accelerator="cpu",
            precision=self.precision,
            max_epochs=config["trainer"]["max_epochs"],
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
        )
        start = time.process_time()
        trainer.fit(model, loader)
        seconds = time.process_time() - start
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.save({"state": model.state_dict(), "seconds": seconds}, path)
        return Fitted(name, model.eval(), seconds)


def _built(entry: Any) -> Any:
    """The object that a config's entry describes with `class_path` and `init_args`."""
    if not isinstance(entry, dict):
        return entry
    arguments = {name: _built(value) for name, value in entry["init_args"].items()}
    return pkgutil.resolve_name(entry["class_path"])(**arguments)
