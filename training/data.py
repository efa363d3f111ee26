"""Images, served as plain batches, as few-shot episodes, or class by class."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, Literal

import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset
from torchvision import datasets

from torch_tln.data import Digits, digits


class Resuming(DataLoader):
    """A loader that skips the batches of this epoch that `trainer` has trained on already.

    From a checkpoint in mid-epoch, Lightning serves the first batches again in place of the last
    ones, so a memory that is filled class by class would never see the last classes.
    """

    def __init__(self, *args: Any, trainer: Trainer | None = None, **options: Any) -> None:
        super().__init__(*args, **options)
        self.trainer = trainer

    def __iter__(self) -> Iterator[object]:  # type: ignore[override]
        # A generator runs at its first batch, which is after the trainer's progress is restored.
        done = 0
        if self.trainer is not None and self.trainer.training:
            done = self.trainer.fit_loop.epoch_loop.batch_progress.current.ready
        yield from islice(super().__iter__(), done, None)

    def state_dict(self) -> dict[str, int]:
        """The trainer saves the position. These two methods tell Lightning that we can resume."""
        return {}

    def load_state_dict(self, state: dict[str, int]) -> None:
        pass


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
            return self._episodes(self.seen, self.episodes, self.trainer)
        if self.layout == "shuffled":
            return DataLoader(TensorDataset(*self.seen), self.batch_size, shuffle=True)
        order = self.seen.labels.argsort(stable=True)
        ordered = TensorDataset(self.seen.images[order], self.seen.labels[order])
        return Resuming(ordered, self.batch_size, trainer=self.trainer)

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

    def _episodes(self, data: Digits, count: int, resumed_by: Trainer | None = None) -> DataLoader:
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

        return Resuming(rows.mT, self.batch_size, collate_fn=collate, trainer=resumed_by)
