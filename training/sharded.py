"""A classifier whose memory is spread over the processes."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_tln.distributed import ShardedMemory
from training.run import Run


class Sharded(Run):
    """Fitting stores labelled images, a share on each rank. Validation classifies unseen ones."""

    def __init__(self, metric: str = "l2", capacity: int | None = None) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.automatic_optimization = False
        self.memory = ShardedMemory((28, 28), metric=metric, capacity=capacity)
        # DistributedDataParallel refuses a module that has nothing to train.
        self.placeholder = nn.Parameter(torch.zeros(()))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        images, labels = batch
        self.memory.store(images, labels=labels)

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        images, labels = batch
        if len(self.memory):  # Lightning's sanity check comes before the first batch.
            accuracy = (self.memory.classify(images) == labels).float().mean()
            self.log("accuracy", accuracy, prog_bar=True, sync_dist=True)
            sizes = {
                "stored": float(len(self.memory)),
                "largest_shard": float(len(self.memory.local_ids)),
            }
            self.log_dict(sizes, prog_bar=True, sync_dist=True, reduce_fx="max")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Lightning writes rank 0's checkpoint alone, so the rows go into a folder beside it."""
        super().on_save_checkpoint(checkpoint)
        folder = Path(str(self.trainer.log_dir), f"memory-{self.current_epoch}-{len(self.memory)}")
        folder.mkdir(parents=True, exist_ok=True)
        self.memory.save(folder)
        checkpoint["memory"] = str(folder.resolve())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.memory = ShardedMemory.load(checkpoint["memory"], device=self.memory.device)

    def configure_optimizers(self) -> None:
        pass
