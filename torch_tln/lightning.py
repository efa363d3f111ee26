"""Lightning parts: a classifier that trains for certified accuracy, and a remedy for stale keys."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from torch_tln._utils import validation
from torch_tln.memory import AssociativeMemory
from torch_tln.nn import PrototypeClassifier
from torch_tln.nn.label_radius import margin_loss

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "lightning":
        raise
    raise ModuleNotFoundError(
        "torch_tln.lightning needs Lightning. Install torch-tln with its `train` extra, as in "
        '`pip install ".[train]"` from a clone, or run `pip install lightning`.',
        name="lightning",
    ) from error

__all__ = ["CertifiedClassifier", "RefreshMemory"]


class CertifiedClassifier(LightningModule):
    """Features and a `PrototypeClassifier`, trained on batches of `(inputs, classes)`.

    The keys start as k-means centres of the training data, unless `head` has been trained or loaded
    already. The learning rate falls to zero along a cosine over the whole run. Validation and
    testing log `val_accuracy` and `test_accuracy`. With a `radius`, they also log
    `val_certified_accuracy` and `test_certified_accuracy`: the share of inputs for which
    `memory.certify` proves that no l2 noise of that size makes the answer wrong.

    A checkpoint holds the weights of `features` and `augment` but not their code, so pass these
    modules to `load_from_checkpoint` again.

    Args:
        dim: The number of features, or of entries in an input if there are no `features`.
        classes: The number of classes, which are numbered from 0.
        features: Maps a batch of inputs to features, which are then flattened. With a `radius`,
            it must be a module that `torch_tln.nn.lipschitz_bound` accepts.
        per_class: The number of keys in each class.
        margin: If given, the loss raises each example's radius towards this size, and otherwise it
            is cross-entropy. About 1.4 times `radius` works well. It is measured among the
            features, so those must be unable to grow, as orthogonal layers are.
        radius: The size of l2 noise in the inputs against which to certify.
        bounds: `(low, high)`, the range that noisy inputs cannot leave, such as `(0, 1)` for
            pixels. It strengthens the certificate, and cannot be combined with `features`.
        augment: Changes each batch of training inputs at random.
        lr: The initial learning rate.
        momentum: If given, the optimiser is SGD with this momentum, and otherwise it is Adam. On
            pixels, SGD with a rate near 1 certifies a little more.

    Attributes:
        features: The feature extractor, followed by flattening.
        head: The `PrototypeClassifier`. Its `to_memory()` gives the memory to certify or edit.

    Raises:
        ValueError: If a number is not positive, or `bounds` come with `features`.

    Example:
        >>> from lightning import Trainer
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> from torch_tln.data import digits
        >>> from torch_tln.lightning import CertifiedClassifier
        >>> loader = DataLoader(TensorDataset(*digits()), batch_size=250)
        >>> model = CertifiedClassifier(784, 10, per_class=2, margin=2.2, radius=1.58)
        >>> trainer = Trainer(max_epochs=1, devices=1, barebones=True)
        >>> trainer.fit(model, loader)
        >>> len(model.head.to_memory())
        20
    """

    def __init__(
        self,
        dim: int,
        classes: int,
        *,
        features: nn.Module | None = None,
        per_class: int = 1,
        margin: float | None = None,
        radius: float | None = None,
        bounds: tuple[float, float] | None = None,
        augment: nn.Module | None = None,
        lr: float = 1e-3,
        momentum: float | None = None,
    ) -> None:
        super().__init__()
        if bounds is not None and features is not None:
            raise ValueError(
                "A certificate through features cannot use the inputs' range. Leave out bounds."
            )
        self.save_hyperparameters(ignore=["features", "augment"])
        self.features = nn.Sequential(*([] if features is None else [features]), nn.Flatten())
        self.head = PrototypeClassifier(dim, classes, per_class=per_class)
        self.augment = nn.Identity() if augment is None else augment
        self.margin = None if margin is None else validation.positive("margin", margin)
        self.radius = None if radius is None else validation.positive("radius", radius)
        self.bounds, self.lr, self.momentum = bounds, validation.positive("lr", lr), momentum

    def forward(self, x: Tensor) -> Tensor:
        """Classify a batch.

        Args:
            x: Inputs [B, ...].

        Returns:
            Logits [B, classes].
        """
        return self.head(self.features(x))

    def on_train_start(self) -> None:
        """Move random keys to the k-means centres of the first rank's training data."""
        if self.head.scale > 0:
            return
        start = self._clustered_examples()
        if (start := self.trainer.strategy.broadcast(start)) is None:
            return
        if start.classes > self.head.classes:
            raise ValueError(
                f"The data hold class {start.classes - 1}, but classes={self.head.classes}. "
                "Raise classes, or number them from 0."
            )
        with torch.no_grad():
            self.head.weight[start.group_labels] = start.weight.to(self.head.weight)
            self.head.scale.copy_(start.scale)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """Compute the loss, and log it as `loss`.

        Args:
            batch: Inputs [B, ...] and classes [B].

        Returns:
            The mean loss.
        """
        x, y = self.augment(batch[0]), batch[1]
        if self.margin is None:
            loss = nn.functional.cross_entropy(self(x), y)
        else:
            loss = margin_loss(self.head.radius(self.features(x), y), self.margin)
        self.log("loss", loss)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], *indices: int) -> None:
        """Log `val_accuracy` and, with a `radius`, `val_certified_accuracy`.

        Args:
            batch: Inputs [B, ...] and classes [B].
            *indices: The numbers of the batch and of its loader, which are not used.
        """
        self._evaluate("val", *batch)

    def test_step(self, batch: tuple[Tensor, Tensor], *indices: int) -> None:
        """Log `test_accuracy` and, with a `radius`, `test_certified_accuracy`.

        Args:
            batch: Inputs [B, ...] and classes [B].
            *indices: The numbers of the batch and of its loader, which are not used.
        """
        self._evaluate("test", *batch)

    def predict_step(self, batch: Tensor | tuple[Tensor, ...], *indices: int) -> Tensor:
        """Classify a batch, with or without its classes.

        Args:
            batch: Inputs [B, ...], alone or first in a tuple.
            *indices: The numbers of the batch and of its loader, which are not used.

        Returns:
            Logits [B, classes].
        """
        return self(_inputs_of(batch))

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        """Choose the optimiser. A run without an end keeps its initial rate.

        Returns:
            The optimiser and its schedule.
        """
        optimizer = (
            torch.optim.Adam(self.parameters(), self.lr)
            if self.momentum is None
            else torch.optim.SGD(self.parameters(), self.lr, self.momentum)
        )
        steps = self.trainer.estimated_stepping_batches
        pace = math.pi / steps if steps > 0 else 0.0
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(pace * step)) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _clustered_examples(self) -> PrototypeClassifier | None:
        """A head on the CPU from the first batches, or None if reading them would use them up."""
        loader = self.trainer.train_dataloader
        if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
            return None
        if isinstance(loader.dataset, IterableDataset):
            return None
        # A second pass over the trainer's own loader would take batches from persistent workers.
        batches = DataLoader(
            loader.dataset, batch_sampler=loader.batch_sampler, collate_fn=loader.collate_fn
        )
        features, labels, missing = [], [], 10_000 + 10 * len(self.head.labels)
        for x, y in batches:
            features.append(_features_of(self.trainer, self.features, x))
            labels.append(y)
            if (missing := missing - len(y)) <= 0:
                break
        x, y = torch.cat(features), torch.cat(labels)
        if x.shape[1] != self.head.dim:
            raise ValueError(f"Each input gives {x.shape[1]} features, so set dim={x.shape[1]}.")
        return PrototypeClassifier.from_examples(x, y, per_class=self.head.per_class).cpu()

    def _evaluate(self, stage: str, x: Tensor, y: Tensor) -> None:
        hits = {"accuracy": self(x).argmax(1) == y}
        if self.radius is not None:
            memory = self.head.to_memory()
            if len(self.features) == 1:
                proof = memory.certify(x.flatten(1), keep="label", bounds=self.bounds)
            else:
                proof = memory.certify(x, keep="label", through=self.features)
            right = memory.lookup(proof.index).label == y
            hits["certified_accuracy"] = right & (proof.radius > self.radius)
        shares = {f"{stage}_{name}": hit.float().mean() for name, hit in hits.items()}
        self.log_dict(shares, prog_bar=True, batch_size=len(y), sync_dist=True)


class RefreshMemory(Callback):
    """Computes a memory's keys again, so that they follow the features as those are trained.

    If the features may have changed, it does so before training, after each epoch, and before
    validation, testing and prediction. Ids, values and labels stay. The features run in evaluation
    mode. On several processes, each computes a share of the keys and all end with the same memory.

    Build the memory with `duplicates="keep"`, because two inputs may come to have equal features.

    Args:
        inputs: What the keys were computed from: `inputs[i]` belongs to the key with id i. It is a
            tensor, or a data set whose items are tensors or tuples that start with one.
        memory: The name of the `AssociativeMemory` in the Lightning module, such as `"net.memory"`.
        features: The name of the module that turns inputs into keys.
        every_n_steps: If given, it also refreshes after this many optimiser steps.
        batch_size: How many inputs pass through the features at once.

    Raises:
        ValueError: If a number is not a positive integer. Later, if a name does not fit the module,
            or if the memory holds an id beyond `inputs`.

    Example:
        >>> from lightning import Trainer
        >>> from torch_tln.data import digits
        >>> from torch_tln.lightning import RefreshMemory
        >>> refresh = RefreshMemory(digits().images, every_n_steps=50)
        >>> trainer = Trainer(callbacks=[refresh], logger=False)
    """

    def __init__(
        self,
        inputs: Tensor | Dataset,
        *,
        memory: str = "memory",
        features: str = "features",
        every_n_steps: int | None = None,
        batch_size: int = 256,
    ) -> None:
        if every_n_steps is not None:
            validation.positive_int("every_n_steps", every_n_steps)
        self.inputs, self.memory, self.features = inputs, memory, features
        self.every_n_steps = every_n_steps
        self.batch_size = validation.positive_int("batch_size", batch_size)
        self._refreshed_at: int | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Check the names, and assume that the weights have changed since the last run."""
        self._refreshed_at = None
        for option, kind in ("memory", AssociativeMemory), ("features", nn.Module):
            modules = pl_module.named_modules(remove_duplicate=False)
            names = [name for name, module in modules if isinstance(module, kind)]
            if (wanted := getattr(self, option)) not in names:
                raise ValueError(
                    f"{type(pl_module).__name__} has no {kind.__name__} named {wanted!r}. Set "
                    f"RefreshMemory's {option} to one of {[n for n in names if n][:10]}."
                )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        """Refresh the keys if `every_n_steps` have passed since the last time."""
        steps = trainer.global_step - (self._refreshed_at or 0)
        if self.every_n_steps is not None and steps >= self.every_n_steps:
            self._refresh(trainer, pl_module)

    def _refresh(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refresh the keys, unless no optimiser step has been taken since the last time."""
        memory = cast(AssociativeMemory, pl_module.get_submodule(self.memory))
        if self._refreshed_at == trainer.global_step or len(memory) == 0:
            return
        ids, count = memory.ids, len(cast(Any, self.inputs))
        if ids[-1] >= count:
            raise ValueError(
                f"The memory holds id {int(ids[-1])}, but RefreshMemory has only {count} inputs. "
                "Give it every input that was stored, in the order of storing."
            )
        if memory.sync:
            ids = ids[trainer.global_rank :: trainer.world_size]
        # With a generator of its own, the loader leaves the training's random numbers alone.
        batches = DataLoader(
            Subset(cast(Dataset, self.inputs), ids.tolist()),
            self.batch_size,
            generator=torch.Generator(),
        )
        features = pl_module.get_submodule(self.features)
        keys = [_features_of(trainer, features, _inputs_of(batch)) for batch in batches]
        memory.update(ids, keys=torch.cat(keys) if keys else torch.empty(0, *memory.shape))
        self._refreshed_at = trainer.global_step

    on_train_start = on_train_epoch_end = _refresh
    on_validation_start = on_test_start = on_predict_start = _refresh


def _inputs_of(batch: Tensor | tuple[Tensor, ...]) -> Tensor:
    return batch if isinstance(batch, Tensor) else batch[0]


def _features_of(trainer: Trainer, features: nn.Module, x: Tensor) -> Tensor:
    """The features as validation would compute them: on the trainer's device, in its precision."""
    precision = trainer.precision_plugin
    with torch.no_grad(), _evaluating(features), precision.forward_context():
        return features(trainer.strategy.batch_to_device(precision.convert_input(x)))


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, after which each submodule returns to its own mode."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes:
            part.training = mode
