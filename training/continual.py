"""Classes arrive one after another: a memory keeps them all, and a linear head forgets."""

import torch
from torch import Tensor, nn
from torchmetrics.classification import MulticlassAccuracy

from torch_tln import AssociativeMemory
from training.run import Run


def labeller() -> AssociativeMemory:
    return AssociativeMemory((28, 28), value_shape=(), encoder="nearest")


class Continual(Run):
    """Each batch is written into the memory with no gradient step, and takes one on the head.

    Validation also reports a second memory that gets all training images at once.
    """

    def __init__(self, classes: int = 10, lr: float = 0.1) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.memory, self.lr = labeller(), lr
        self.head = nn.Sequential(nn.Flatten(), nn.Linear(784, classes))
        names = "memory", "head", "at_once"
        self.accuracy = nn.ModuleDict(
            {n: MulticlassAccuracy(classes, average="micro") for n in names}
        )
        self._baseline: list[AssociativeMemory] = []  # in a list, to stay out of checkpoints
        self._interval: float | None = None

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        images, labels = batch
        self.memory.store(images, labels)
        self.log("stored", float(len(self.memory)))
        return nn.functional.cross_entropy(self.head(images), labels)

    def on_train_batch_end(self, outputs: object, batch: object, batch_idx: int) -> None:
        """Validate, and so save, after the last batch too: the interval may step over it."""
        trainer = self.trainer
        if batch_idx + 1 == trainer.num_training_batches or self.global_step == trainer.max_steps:
            self._interval, trainer.val_check_batch = trainer.val_check_batch, 1

    def on_train_epoch_end(self) -> None:
        if self._interval is not None:
            self.trainer.val_check_batch, self._interval = self._interval, None

    def on_validation_start(self) -> None:
        if not self._baseline:
            self._baseline.append(labeller().to(self.device))
            self._baseline[0].store(*self.trainer.datamodule.seen)  # type: ignore[attr-defined]

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        images, labels = batch
        if len(self.memory) == 0:  # Lightning's sanity check comes before the first batch.
            return
        answers = {
            "memory": self.memory(images).long(),
            "head": self.head(images).argmax(1),
            "at_once": self._baseline[0](images).long(),
        }
        for name, answer in answers.items():
            self.accuracy[name](answer, labels)
            self.log(f"{name}_accuracy", self.accuracy[name], prog_bar=True)  # type: ignore[arg-type]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), self.lr)
