"""Train features whose recall is provably robust."""

from typing import Literal

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import CatMetric

from torch_tln import CSTLN, AssociativeMemory
from torch_tln.nn import CertifiedMarginLoss, SDPRadius
from training.features import Features


class Certified(LightningModule):
    """Sets of `count` images become memories of unit-length features.

    The features' length is fixed, so that scaling them up cannot pass for robustness. Radii are in
    feature space, come from `memory.certify`, and are logged before training and after each epoch.
    """

    radius_before: Tensor

    def __init__(
        self, method: Literal["lp", "sdp"] = "lp", count: int = 10, dim: int = 16, lr: float = 3e-3
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.method, self.count, self.dim, self.lr = method, count, dim, lr
        self.features, self.network = Features(dim), CSTLN(count + 1)
        self.criterion = SDPRadius(self.network) if method == "sdp" else CertifiedMarginLoss(0.2)
        self.radii, self.recalled = CatMetric(), CatMetric()
        self.register_buffer("radius_before", torch.tensor(torch.nan))

    def forward(self, images: Tensor) -> Tensor:
        return nn.functional.normalize(self.features(images), dim=-1)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor | None:
        if len(batch[0]) < self.count:
            return None
        keys = self._sets(batch[0])
        if self.method == "lp":
            loss = self.criterion(keys)
        else:
            weight = torch.linalg.pinv(keys) @ self.network.attractors()
            loss = -self.criterion(
                weight[:, None], torch.arange(self.count, device=self.device)
            ).mean()
        self.log("loss", loss)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        for keys in self._sets(batch[0]) if len(batch[0]) >= self.count else ():
            memory = AssociativeMemory(self.dim, sync=False, device=self.device)
            ids = memory.store(keys)
            self.radii.update(memory.certify(method=self.method).radius)
            self.recalled.update((memory.recall(keys).index == ids).float())

    def on_validation_epoch_end(self) -> None:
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
