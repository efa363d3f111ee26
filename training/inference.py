"""Batched recall of noisy images on whatever accelerator there is."""

import time

import torch
from torch import Tensor, nn

from torch_tln import AssociativeMemory
from training.run import Run


class NoisyRecall(Run):
    """Fitting only stores images. Validation recalls each from `repeats` noisy copies.

    Several processes each hold the whole memory, and share the cues out between them.
    """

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
        # DistributedDataParallel refuses a module that has nothing to train.
        self.placeholder = nn.Parameter(torch.zeros(()))
        self.register_load_state_dict_pre_hook(_ignore_placeholder)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self.memory.store(batch[0])

    def validation_step(self, batch: object) -> None:
        """The cues come from the memory, below; unseen images have nothing to recall."""

    def on_validation_epoch_end(self) -> None:
        if len(self.memory) == 0:
            return
        if self.consolidate:
            self.memory.consolidate()
        keys, ids = self.memory.keys, self.memory.ids
        rows = torch.arange(len(keys), device=self.device).repeat(self.repeats)
        self.memory.recall(keys[: self.batch_size])  # The first recall loads or compiles kernels.
        right, seconds = 0, 0.0
        for part in rows[self.global_rank :: self.trainer.world_size].split(self.batch_size):
            cues = keys[part] + self.noise * torch.randn_like(keys[part])
            start = time.perf_counter()
            # Reading the count waits for the device, so the time is complete.
            right += int((self.memory.recall(cues).index == ids[part]).sum())
            seconds += time.perf_counter() - start
        shares = {"recall": right / len(rows)}
        self.log_dict(shares, prog_bar=True, sync_dist=True, reduce_fx="sum")
        totals = {"cues_per_second": len(rows) / seconds, "stored": float(len(keys))}
        self.log_dict(totals, prog_bar=True, sync_dist=True, reduce_fx="min")  # the slowest process

    def configure_optimizers(self) -> None:
        pass


def _ignore_placeholder(
    module: NoisyRecall, state: dict[str, Tensor], prefix: str, *_: object
) -> None:
    """Load a checkpoint whether or not it has the placeholder."""
    state[f"{prefix}placeholder"] = module.placeholder.detach()
