"""A classifier whose parameters are the keys of a nearest-neighbour memory."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_tln._utils import validation
from torch_tln._utils.numerics import compute_dtype, no_autocast
from torch_tln._utils.torch_compat import assert_in_graph, in_transform, is_exporting
from torch_tln._utils.tracing import is_eager
from torch_tln._utils.validation import Data
from torch_tln.memory import AssociativeMemory
from torch_tln.nn.kmeans import kmeans
from torch_tln.nn.label_radius import Room, label_radius
from torch_tln.search.sets import KeyMask, nearest_in_sets

#: How much a logit falls over a distance as large as the scale of the features.
SHARPNESS = 8.0
#: The length of a random key, as a share of the scale of the features.
INITIAL_LENGTH = 0.5


class PrototypeClassifier(nn.Module):
    """Learned keys with labels. An input gets the class of its nearest key.

    Train it with cross-entropy on its logits, or on `radius` for robustness. `to_memory` then gives
    a memory with the same answers, which can be edited and certified.

    The keys are learned in units of the features' scale, so one learning rate suits features of any
    size. `from_examples` measures that scale, and is the better start. A classifier with random
    keys measures it once, on the first batch that it trains on.

    Args:
        dim: The size of an input.
        classes: The number of classes, which are numbered from 0.
        per_class: The number of keys in each class.
        device: Where the keys are kept.
        dtype: The keys' type. Half precision is only for storing: distances use float32.

    Raises:
        ValueError: If a size is not a positive integer.

    Example:
        >>> import torch
        >>> from torch_tln.nn import PrototypeClassifier
        >>> x, y = torch.tensor([[0.0, 0.0], [4.0, 0.0]]), torch.tensor([0, 1])
        >>> head = PrototypeClassifier.from_examples(x, y, per_class=1)
        >>> head(torch.tensor([[1.0, 3.0], [3.0, 3.0]])).argmax(-1)
        tensor([0, 1])
        >>> head.radius(torch.tensor([[1.0, 3.0], [1.0, 3.0]]), y).tolist()
        [1.0, -1.0]
    """

    #: The label [G] of each group of `per_class` keys in `weight` [G, per_class, dim].
    group_labels: Tensor
    #: The length that one unit of `weight` stands for, or zero until it has been measured.
    scale: Tensor

    def __init__(
        self,
        dim: int,
        classes: int,
        *,
        per_class: int = 1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim = validation.positive_int("dim", dim)
        self.classes = validation.positive_int("classes", classes)
        self.per_class = validation.positive_int("per_class", per_class)
        shape = self.classes, self.per_class, self.dim
        self.weight = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.register_buffer("group_labels", torch.empty(classes, device=device, dtype=torch.long))
        self.register_buffer("scale", torch.empty((), device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw random keys of one length, so that the nearest does not depend on the scale."""
        # Shuffled copies of one vector, with random signs, have the same length without round-off.
        draws = torch.randn_like(self._weight())
        entries = nn.functional.normalize(torch.randn_like(draws[0, 0]), dim=0)
        self.weight.copy_(INITIAL_LENGTH * entries[draws.abs().argsort(2)].copysign(draws))
        self.scale.zero_()
        if len(self.weight) == self.classes:
            self.group_labels.copy_(torch.arange(self.classes, device=self.weight.device))

    @classmethod
    def from_examples(cls, x: Data, y: Data, *, per_class: int) -> Self:
        """A classifier whose keys are the k-means centres of each class's examples.

        k-means draws from PyTorch's random generator. A class with fewer examples than keys repeats
        them, and a class with none gets no keys and a logit of -∞ until `add_examples` brings some.

        Args:
            x: Inputs [..., dim]. The keys go to their device, in float64 if they are, and
                otherwise in float32.
            y: Their classes [...], as integers from 0.
            per_class: The number of keys in each class.

        Returns:
            A classifier with `y.max() + 1` classes.

        Raises:
            ValueError: If there are no examples, an input is not finite, or the labels do not fit.
        """
        x = validation.as_tensor("x", x)
        if x.ndim == 0 or x.numel() == 0:
            raise ValueError(f"x must hold at least one example [dim], not shape {tuple(x.shape)}.")
        dtype = compute_dtype(x.dtype)
        head = cls(x.shape[-1], 1, per_class=per_class, device=x.device, dtype=dtype)
        rows, labels = head._examples(x, y)
        # Examples that are all equal have no spread, so their length serves instead.
        spread = _typical_length(rows - (rows / len(rows)).sum(0))
        head.scale.copy_(spread if (rows != rows[0]).any() else _typical_length(rows))
        head.scale.copy_(head._unit())  # Examples that are all zero get a scale of one.
        head._replace(*head._clustered(rows, labels))
        head.classes = int(labels.max()) + 1
        return head

    def add_examples(self, x: Data, y: Data) -> None:
        """Add new classes, with keys as in `from_examples`. The old keys stay bit for bit.

        `weight` becomes a new, longer parameter. So build the optimiser, and any
        `DistributedDataParallel` wrapper, again afterwards, and call this on every rank.

        Args:
            x: Inputs [..., dim].
            y: Their classes [...], none of which has keys yet.

        Raises:
            ValueError: If a class has keys already, an input is not finite, or a shape is wrong.
        """
        rows, labels = self._examples(x, y)
        if len(known := labels[torch.isin(labels, self.group_labels)].unique()):
            raise ValueError(
                f"The classes {known.tolist()} have keys already. Leave their examples out, or "
                "store them in the memory that to_memory() gives."
            )
        if len(rows):
            weight, new = self._clustered(rows, labels)
            self.scale.copy_(self._unit())
            self._replace(torch.cat([self.weight, weight]), torch.cat([self.group_labels, new]))
            self.classes = int(self.group_labels.max()) + 1

    @property
    def keys(self) -> Tensor:
        """The keys [M, dim] in the space of the inputs, class by class, with their gradient."""
        return self._weight().flatten(0, 1) * self._unit()

    @property
    def labels(self) -> Tensor:
        """The class [M] of each key."""
        return self.group_labels.repeat_interleave(self.per_class)

    def forward(self, x: Tensor) -> Tensor:
        """Logits that fall in proportion to the distance from each class's nearest key.

        The largest is always that of the nearest key's class, however close the call. Among keys
        that are equally near, the first counts. The logits are in float32 or float64 even under
        autocast, and they are NaN for an input that is not finite.

        Args:
            x: Inputs [..., dim].

        Returns:
            Logits [..., classes].

        Raises:
            ValueError: If the inputs do not end in `dim`.
        """
        rows = self._rows(x)
        self._measure_scale(rows)
        with no_autocast(rows.device):
            logits = -SHARPNESS * _distances(rows / self._unit(), self._weight())
            nearest = nearest_in_sets(rows[None], self.keys[None], KeyMask())[0]
        logits = _with_winner(logits, nearest // self.per_class)
        everyone = logits.new_full((logits.shape[0], self.classes), -torch.inf)
        everyone = everyone.index_copy(1, self.group_labels, logits)
        return everyone.reshape(*x.shape[:-1], self.classes)

    def radius(
        self, x: Tensor, y: Data, *, bounds: tuple[Data | float, Data | float] | None = None
    ) -> Tensor:
        """The signed, differentiable l2 radius within which each input keeps the class `y`.

        It is negative for a wrong answer, so `relu(margin - radius).mean()` is a loss for
        robustness. It looks only at an input's nearest keys and ignores round-off, so it is an
        estimate. For the proof, call `to_memory().certify(x, keep="label")`.

        Args:
            x: Inputs [..., dim].
            y: Their classes [...].
            bounds: `(low, high)`, numbers or tensors that broadcast against `x`, which noisy inputs
                cannot leave. They make positive radii larger, and can make them infinite.

        Returns:
            Radii [...], in the units of `x`.

        Raises:
            ValueError: If a shape is wrong, a class has no keys, or an input is out of bounds.
        """
        rows = self._rows(x)
        matches = self._labels(y, x)[:, None] == self.group_labels
        _require(matches.any(1), "y holds a class that has no keys. Add it with add_examples.")
        self._measure_scale(rows)
        unit, room = self._unit(), None
        if bounds is not None:
            room = Room(*(side / unit for side in _room(bounds, rows.reshape(x.shape))))
        radius = label_radius(rows / unit, self._weight(), matches.int().argmax(1), room)
        return (radius * unit).reshape(x.shape[:-1])

    def to_memory(self) -> AssociativeMemory:
        """A memory with a copy of the keys, whose `classify` gives this module's largest logit.

        Key m gets id m. The call is not collective, so one rank may make it alone.

        Returns:
            A memory with the nearest encoder and `duplicates="keep"`, in float32 or float64.

        Raises:
            ValueError: If training has left a key that is not finite.
        """
        keys = self.keys.detach()
        memory = AssociativeMemory(
            self.dim,
            encoder="nearest",
            duplicates="keep",
            sync=False,
            device=keys.device,
            dtype=keys.dtype,
        )
        memory.store(keys, labels=self.labels)
        memory.sync = True
        return memory

    def extra_repr(self) -> str:
        return f"dim={self.dim}, classes={self.classes}, per_class={self.per_class}"

    def _weight(self) -> Tensor:
        return self.weight.to(compute_dtype(self.weight.dtype))

    def _unit(self) -> Tensor:
        """The scale, or one while it is unknown."""
        return self.scale.masked_fill(self.scale == 0, 1).to(compute_dtype(self.weight.dtype))

    def _measure_scale(self, rows: Tensor) -> None:
        """Set the scale from a training batch if it is unknown, without waiting for the device."""
        learns = self.training and torch.is_grad_enabled() and rows.shape[0] > 0
        if learns and not (in_transform() or is_exporting()):
            length = _typical_length(rows.detach()).to(self.scale.dtype).nan_to_num(0, 0, 0)
            self.scale.copy_(torch.where(self.scale == 0, length, self.scale))

    def _rows(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise ValueError(f"x must be a tensor, not {type(x).__name__}. Use torch.as_tensor.")
        if x.ndim == 0 or x.shape[-1] != self.dim:
            raise ValueError(
                f"x must end in dim={self.dim}, but has shape {tuple(x.shape)}. Flatten each input."
            )
        return x.reshape(-1, self.dim).to(compute_dtype(self.weight.dtype))

    def _labels(self, y: Data, x: Tensor) -> Tensor:
        y = validation.as_tensor("y", y)
        if y.shape != x.shape[:-1]:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, so y must have {tuple(x.shape[:-1])} and not "
                f"{tuple(y.shape)}. Flatten each input to one vector, and give one class for each."
            )
        if y.is_floating_point() and y.numel():
            raise ValueError(f"y must hold integers, not {y.dtype}. Convert it with y.long().")
        return y.flatten().long().to(self.weight.device)

    def _examples(self, x: Data, y: Data) -> tuple[Tensor, Tensor]:
        x = validation.as_tensor("x", x).detach()
        rows, labels = self._rows(x).to(self.weight.device), self._labels(y, x)
        validation.require_finite("The examples", rows)
        _require(labels >= 0, "y holds a negative class. Number the classes from 0.")
        return rows, labels

    def _clustered(self, rows: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The `weight` and `group_labels` for these examples."""
        present, sizes = labels.unique(return_counts=True)
        groups = labels.argsort(stable=True).split(sizes.tolist())
        with no_autocast(rows.device):
            centres = [kmeans(rows[group] / self._unit(), self.per_class) for group in groups]
        weight = torch.stack(centres).to(self.weight.dtype)
        validation.require_finite("The examples, divided by the features' scale,", weight)
        return weight, present

    def _replace(self, weight: Tensor, group_labels: Tensor) -> None:
        with torch.inference_mode(False):
            self.weight = nn.Parameter(weight.detach().clone(), self.weight.requires_grad)
            self.group_labels, self.scale = group_labels.clone(), self.scale.clone()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Take on the saved classes, of which there may be more or fewer."""
        weight, labels = state.get(prefix + "weight"), state.get(prefix + "group_labels")
        if weight is not None and labels is not None and weight.shape[1:] == self.weight.shape[1:]:
            # A parameter of the right size stays, because an optimiser may be holding it.
            if len(weight) != len(self.weight):
                self._replace(
                    self.weight.new_empty(weight.shape), self.group_labels.new_empty(len(weight))
                )
            self.classes = int(labels.max()) + 1
        super()._load_from_state_dict(state, prefix, *args)


def _typical_length(rows: Tensor) -> Tensor:
    """The root mean square of the rows' lengths, without overflow or underflow."""
    largest = rows.abs().amax().clamp(min=torch.finfo(rows.dtype).tiny)
    return (rows / largest).square().sum(1).mean().sqrt() * largest


def _distances(rows: Tensor, keys: Tensor) -> Tensor:
    """The distances [B, G] from rows [B, d] to the nearest of each group of keys [G, K, d]."""
    centre = keys.detach().mean((0, 1))
    rows, flat, limits = rows - centre, keys.flatten(0, 1) - centre, torch.finfo(keys.dtype)
    square = torch.addmm(flat.square().sum(1), rows, flat.T, alpha=-2).unflatten(1, keys.shape[:2])
    square = square.min(2).values + rows.square().sum(1, keepdim=True)
    # The floor keeps the root's gradient finite for an input that lies on a key.
    return square.nan_to_num(limits.max).clamp(min=limits.eps**2).sqrt()


def _with_winner(logits: Tensor, winner: Tensor) -> Tensor:
    """Move negative logits [B, G] by their round-off, so that `winner` [B] alone is the largest.

    The gradient stays as it is. A row whose winner is negative becomes NaN.
    """
    plain, winner = logits.detach(), winner[:, None]
    top = plain.amax(1, keepdim=True)
    others = plain.minimum(top * (1 + 8 * torch.finfo(top.dtype).eps))
    wins = winner == torch.arange(logits.shape[1], device=logits.device)
    return torch.where(wins, top, others).masked_fill(winner < 0, torch.nan) + (logits - plain)


def _room(bounds: Any, x: Tensor) -> Room:
    """How far the inputs [..., d] may move within the bounds, as rows [B, d]."""
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), not {bounds!r}.")
    sides = [validation.as_tensor("bounds", side).to(x.dtype).to(x.device) for side in bounds]
    for side in sides:
        sizes = zip(side.shape[::-1], x.shape[::-1], strict=False)
        if side.ndim > x.ndim or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"bounds of shape {tuple(side.shape)} do not broadcast against x, which has "
                f"{tuple(x.shape)}. Flatten them as x is."
            )
    low, high = ((side - x).reshape(-1, x.shape[-1]) for side in sides)
    _require((low <= 0) & (high >= 0), "x lies outside the bounds. Clamp it, or widen them.")
    return Room(low, high)


def _require(condition: Tensor, message: str) -> None:
    """Raise a `ValueError` unless all entries are true; a compiled graph checks as it runs."""
    if torch.compiler.is_compiling():
        assert_in_graph(condition.all(), message)
    elif is_eager(condition) and not condition.all():
        raise ValueError(message)
