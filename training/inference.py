"""Batched recall of noisy images on whatever accelerator there is."""

import time
from pathlib import Path

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor

from torch_tln import AssociativeMemory


class NoisyRecall(LightningModule):
    """Fitting only stores images. Validation recalls each from `repeats` noisy copies."""

    def __init__(
        self,
        encoder: str = "nearest",
        capacity: int | None = None,
        consolidate: bool = False,
        noise: float = 0.6,
        repeats: int = 5,
        batch_size: int = 1024,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.automatic_optimization = False
        self.memory = AssociativeMemory((28, 28), encoder=encoder, capacity=capacity)
        self.consolidate, self.noise = consolidate, noise
        self.repeats, self.batch_size = repeats, batch_size

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self.memory.store(batch[0])

    def validation_step(self, batch: object) -> None:
        """The cues come from the memory, below; unseen images have nothing to recall."""

    def on_validation_epoch_end(self) -> None:
        if len(self.memory) == 0:
            return
        if self.consolidate:
            self.memory.consolidate()
        keys, rows = self.memory.keys, torch.arange(len(self.memory), device=self.device)
        right, seconds = 0, 0.0
        for part in rows.repeat(self.repeats).split(self.batch_size):
            cues = keys[part] + self.noise * torch.randn_like(keys[part])
            start = time.perf_counter()
            # Reading the count waits for the device, so the time is complete.
            right += int((self.memory.recall(cues).index == self.memory.ids[part]).sum())
            seconds += time.perf_counter() - start
        total = self.repeats * len(rows)
        metrics = {"recall": right / total, "cues_per_second": total / seconds, "stored": len(rows)}
        self.log_dict(metrics, prog_bar=True, sync_dist=True)

    def on_train_end(self) -> None:
        """Lightning counts optimiser steps to decide when to save, and there are none."""
        if isinstance(saver := self.trainer.checkpoint_callback, ModelCheckpoint):
            self.trainer.save_checkpoint(Path(str(saver.dirpath)) / "last.ckpt")

    def configure_optimizers(self) -> None:
        pass
