"""What a memory's methods give, and the defaults that fill their gaps."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.validation import Data, as_tensor
from torch_tln.memory import labels


class Recall(NamedTuple):
    """The result of `recall`, for cues [..., *shape].

    Attributes:
        value: The stored values, or zeros where a cue recalls nothing.
        index: Their ids [...], or -1.
        converged: Whether each cue [...] recalled a pattern.
        similarity: The cosine [...] of cue and recalled key on the observed entries, or zero.
    """

    value: Tensor
    index: Tensor  # type: ignore[assignment]
    converged: Tensor
    similarity: Tensor


class Neighbours(NamedTuple):
    """The result of `search`, for cues [..., *shape].

    Attributes:
        index: The ids [..., k] of the nearest keys, nearest first; -1 where there is none.
        distance: Their distances [..., k] under the memory's metric; infinity where there is none.
    """

    index: Tensor  # type: ignore[assignment]
    distance: Tensor


class Entries(NamedTuple):
    """The result of `lookup`, for ids [...]. Id -1 has zeros, and the label -1 or None.

    Attributes:
        key: The stored patterns [..., *shape].
        value: Their values [..., *value_shape].
        label: A tensor [...] of integers, nested lists of strings, or None without labels.
    """

    key: Tensor
    value: Tensor
    label: Any


def or_default(value: Tensor, found: Tensor, default: Data | float | None) -> Tensor:
    """`value` [..., *form] where a cue was `found` [...], and `default` or zeros elsewhere."""
    found = found.reshape((*found.shape, *[1] * (value.ndim - found.ndim)))
    if default is None or isinstance(default, (int, float)):
        return torch.where(found, value, default or 0)
    other = (
        default if isinstance(default, Tensor) else as_tensor("default", default).to(value.dtype)
    )
    sizes = zip(other.shape, value.shape[value.ndim - other.ndim :], strict=True)
    if other.ndim > value.ndim or any(given not in (1, size) for given, size in sizes):
        raise ValueError(
            f"default has shape {tuple(other.shape)}, which does not broadcast to the answers' "
            f"{tuple(value.shape)}. Give one value for all cues, or one per cue."
        )
    return torch.where(found, value, other.to(value.device))


def integers_or_default(numbers: Tensor, found: Tensor, default: Any) -> Tensor:
    """Integer labels [...], with `default` where a cue was not `found`."""
    if default is None:
        return numbers
    whole = isinstance(default, int) or (
        isinstance(default, Tensor) and not default.is_floating_point()
    )
    if not whole:
        given = labels.as_labels(default, numbers.numel())
        if labels.type_of(given or ()) is str:
            raise ValueError(
                f"The labels are integers, so default must be one too, not {default!r}."
            )
        default = numbers.new_tensor(given).reshape(numbers.shape)
    return or_default(numbers, found, default)
