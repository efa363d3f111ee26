"""What training the features does to a memory's keys, with and without `RefreshMemory`."""

from pathlib import Path

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import report
from benchmarks.classifier.fitting import Split
from benchmarks.classifier.pixels import percent
from torch_tln import AssociativeMemory
from torch_tln.lightning import RefreshMemory

STORED = 2000


class Drifting(LightningModule):
    """A CNN that trains under a linear head, and two equal memories of its first features."""

    def __init__(self, images: Tensor, labels: Tensor) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Unflatten(1, (1, 28)),
            *(nn.Conv2d(1, 16, 4, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(32 * 6 * 6, 64)),
        )
        self.head = nn.Linear(64, 10)
        self.stale, self.memory = (
            AssociativeMemory(64, encoder="nearest", duplicates="keep") for _ in range(2)
        )
        for memory in self.stale, self.memory:
            memory.store(self.features(images), labels=labels)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.head(self.features(batch[0])), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 2e-3)


def measure(docs: Path, split: Split) -> None:
    torch.manual_seed(0)
    images, labels = (column[:STORED] for column in split.train)
    model = Drifting(images, labels)

    @torch.no_grad()
    def accuracy(memory: AssociativeMemory) -> str:
        return percent(memory.classify(model.features(split.unseen.images)) == split.unseen.labels)

    before = accuracy(model.memory)
    trainer = Trainer(
        accelerator="cpu", max_epochs=2, callbacks=RefreshMemory(images), barebones=True
    )
    trainer.fit(model, DataLoader(TensorDataset(*split.train), 128, shuffle=True))
    head = "before training", "afterwards, with the old keys", "with `RefreshMemory`"
    caption = (
        f"The accuracy of `classify` in a memory of {len(labels):,} images, whose keys come from a "
        f"small CNN that trains for two epochs under a linear head. {split.caption}"
    )
    rows = [(before, accuracy(model.stale), accuracy(model.memory))]
    report.write_table(docs / "models.md", "drift", head, rows, caption)
