"""Images, served as plain batches, as few-shot episodes, or class by class."""

from typing import Literal

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset
from torchvision import datasets

from torch_tln.data import Digits, digits


class Images(LightningDataModule):
    """Splits a data set into training images and unseen ones.

    Args:
        source: The 1,000 packaged digits, or a torchvision data set to download into `root`.
        folder: Read MNIST or Fashion-MNIST files from here instead, and download nothing.
        root: Where downloads are kept.
        unseen: The share of the images, taken from the end, that training never sees.
        layout: `"shuffled"` batches; `"by_class"`, one class after another; or `"episodes"`, each
            [1 + queries, ways, 28, 28] with one image per class to store and the rest to recall.
        batch_size: Images, or episodes, per step.
        ways: Classes per episode.
        queries: Cues per class in an episode.
        episodes: Episodes per epoch. A quarter as many are drawn from the unseen images.
        seed: Chooses the episodes, whatever the model draws.
    """

    def __init__(
        self,
        source: Literal["packaged", "mnist", "fashion-mnist"] = "packaged",
        folder: str | None = None,
        root: str = "data",
        unseen: float = 0.2,
        layout: Literal["shuffled", "by_class", "episodes"] = "shuffled",
        batch_size: int = 64,
        ways: int = 5,
        queries: int = 3,
        episodes: int = 2000,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not 0 < unseen < 1:
            raise ValueError(f"unseen must lie strictly between 0 and 1, not {unseen}.")
        self.source, self.folder, self.root, self.unseen = source, folder, root, unseen
        self.layout, self.batch_size, self.seed = layout, batch_size, seed
        self.ways, self.queries, self.episodes = ways, queries, episodes

    def prepare_data(self) -> None:
        if self.folder is None and self.source != "packaged":
            self._torchvision(download=True)

    def setup(self, stage: str) -> None:
        from_torchvision = self.folder is None and self.source != "packaged"
        images, labels = (
            self._torchvision(download=False) if from_torchvision else digits(self.folder)
        )
        split = round(len(images) * (1 - self.unseen))
        self.seen = Digits(images[:split], labels[:split])
        self.held_out = Digits(images[split:], labels[split:])

    def train_dataloader(self) -> DataLoader:
        if self.layout == "episodes":
            return self._episodes(self.seen, self.episodes)
        data = self.seen
        if self.layout == "by_class":
            order = data.labels.argsort(stable=True)
            data = Digits(data.images[order], data.labels[order])
        return DataLoader(TensorDataset(*data), self.batch_size, shuffle=self.layout == "shuffled")

    def val_dataloader(self) -> DataLoader:
        if self.layout == "episodes":
            return self._episodes(self.held_out, max(1, self.episodes // 4))
        return DataLoader(TensorDataset(*self.held_out), self.batch_size)

    def test_dataloader(self) -> DataLoader:
        return self.val_dataloader()

    def _torchvision(self, download: bool) -> Digits:
        kind = datasets.MNIST if self.source == "mnist" else datasets.FashionMNIST
        parts = [kind(self.root, train=train, download=download) for train in (True, False)]
        images, labels = torch.cat([p.data for p in parts]), torch.cat([p.targets for p in parts])
        return Digits(images / 255, labels)

    def _episodes(self, data: Digits, count: int) -> DataLoader:
        generator = torch.Generator().manual_seed(self.seed)
        members = data.labels == data.labels.unique()[:, None]
        if len(members) < self.ways or members.sum(1).min() <= self.queries:
            raise ValueError("There are too few images for an episode. Lower ways or queries.")
        classes = torch.rand(count, len(members), generator=generator).argsort(1)[:, : self.ways]
        rows = torch.empty(count, self.ways, 1 + self.queries, dtype=torch.long)
        for label, member in enumerate(members):
            pool, here = member.nonzero()[:, 0], classes == label
            draws = torch.rand(int(here.sum()), len(pool), generator=generator)
            rows[here] = pool[draws.topk(1 + self.queries).indices]

        def collate(batch: list[Tensor]) -> Tensor:
            return data.images[torch.stack(batch)]

        return DataLoader(rows.mT, self.batch_size, collate_fn=collate)  # type: ignore[arg-type]
