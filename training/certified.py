"""Train features whose recall is provably robust."""

from typing import Literal

import torch
from torch import Tensor, nn
from torchmetrics import CatMetric

from torch_tln import CSTLN, AssociativeMemory
from torch_tln.nn import CertifiedMarginLoss, SDPRadius
from training.features import Features
from training.run import Run


class Certified(Run):
    """Sets of `count` images become memories of unit-length features.

    The features' length is fixed, so that scaling them up cannot pass for robustness. Radii are in
    feature space, come from `memory.certify`, and are logged before training and after each epoch.
    """

    radius_before: Tensor

    def __init__(
        self,
        method: Literal["lp", "cone", "sdp"] = "lp",
        count: int = 10,
        dim: int = 16,
        lr: float = 3e-3,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.method, self.count, self.dim, self.lr = method, count, dim, lr
        self.features, self.network = Features(dim), CSTLN(count + 1)
        self.criterion = (
            SDPRadius(self.network) if method == "sdp" else CertifiedMarginLoss(0.2, method=method)
        )
        self.radii, self.recalled = CatMetric(), CatMetric()
        self.register_buffer("radius_before", torch.tensor(torch.nan))

    def forward(self, images: Tensor) -> Tensor:
        """Unit-length features, in at least float32: half precision is for the CNN alone."""
        features = self.features(images)
        features = features.to(torch.promote_types(features.dtype, torch.float32))
        return nn.functional.normalize(features, dim=-1)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        if len(batch[0]) < self.count:  # Lightning cannot skip a step on several processes.
            return 0 * self(batch[0]).sum()
        keys = self._sets(batch[0])
        if self.method == "sdp":
            with torch.autocast(self.device.type, enabled=False):
                weight = torch.linalg.pinv(keys) @ self.network.attractors()
            attractors = torch.arange(self.count, device=self.device)
            loss = -self.criterion(weight[:, None], attractors).mean()
        else:
            loss = self.criterion(keys)
        self.log("loss", loss)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        for keys in self._sets(batch[0]) if len(batch[0]) >= self.count else ():
            memory = AssociativeMemory(self.dim, sync=False, device=self.device, dtype=keys.dtype)
            ids = memory.store(keys)
            self.radii.update(memory.certify(method=self.method).radius)
            self.recalled.update((memory.recall(keys).index == ids).float())

    def on_validation_epoch_end(self) -> None:
        if not self.radii.update_called:
            raise ValueError(
                f"No batch of unseen images fills a memory of {self.count}. Raise "
                "--data.batch_size or --data.unseen, or lower --model.count."
            )
        radius, recall = self.radii.compute().median(), self.recalled.compute().mean()
        self.radii.reset()
        self.recalled.reset()
        if self.global_step == 0 and self.radius_before.isnan():
            self.radius_before = radius.clone()
        metrics = {"radius_before": self.radius_before, "radius": radius, "clean_recall": recall}
        self.log_dict(metrics, prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.lr)

    def _sets(self, images: Tensor) -> Tensor:
        return self(images[: len(images) - len(images) % self.count]).unflatten(0, (-1, self.count))
