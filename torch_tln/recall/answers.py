"""What a memory's methods give, and the defaults that fill their gaps."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.validation import Data, as_tensor
from torch_tln.storage import labels


class Recall(NamedTuple):
    """For cues [..., *shape]: the recalled `value`, and its id `index` [...].

    `similarity` is the cosine between the cue and the recalled key, on the observed entries. A
    cue that reaches no attractor, or is a stranger, has `converged` false, `index` -1, and zero for
    the other two.
    """

    value: Tensor
    index: Tensor  # type: ignore[assignment]
    converged: Tensor
    similarity: Tensor


class Neighbours(NamedTuple):
    """The ids `index` [..., k] of the nearest keys, nearest first, and their `distance` [..., k].

    Beyond the memory's length they are -1 and infinity.
    """

    index: Tensor  # type: ignore[assignment]
    distance: Tensor


class Entries(NamedTuple):
    """For ids [...]: the stored `key` [..., *shape], `value` and `label`.

    Integer labels are a tensor, strings are nested lists, and a memory without labels gives None.
    Id -1 has zeros, and the label -1 or None.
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


def labels_or_default(found: Any, kind: type | None, known: Tensor, default: Any) -> Any:
    """A flat list of labels in the shape of `known`. An empty memory's kind is the default's."""
    if kind is int or (kind is None and isinstance(default, (int, Tensor))):
        return number_or_default(
            labels.shaped(found, int, known.shape, known.device), known, default
        )
    names = [default if name is None else name for name in found]
    return labels.shaped(names, str, known.shape, known.device)


def number_or_default(numbers: Tensor, found: Tensor, default: Any) -> Tensor:
    """Integer labels [...], with `default` where a cue was not `found`."""
    if default is None:
        return numbers
    whole = isinstance(default, int) or (
        isinstance(default, Tensor) and not default.is_floating_point()
    )
    if not whole:
        default = numbers.new_tensor(_integers(default, numbers.numel())).reshape(numbers.shape)
    return or_default(numbers, found, default)


def _integers(default: Any, count: int) -> list[labels.Label] | None:
    given = labels.as_labels(default, count)
    if labels.kind_of(given or ()) is str:
        raise ValueError(f"The labels are integers, so default must be one too, not {default!r}.")
    return given
