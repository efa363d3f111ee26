"""Labels: one per pattern, and all of them 64-bit integers or all strings."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tln._utils.tracing import unwrap
from torch_tln._utils.validation import Data

Label = int | str
#: Labels as callers bring them: one for each pattern, or one for all.
Labels = Data | Label


def as_labels(labels: Labels | None, count: int) -> list[Label] | None:
    """A flat list of `count` labels, as plain `int` or `str`."""
    if labels is None:
        return None
    given: Any = unwrap(labels).tolist() if isinstance(labels, Tensor) else labels
    array = np.array(given, dtype=object)
    flat = [_checked(label) for label in array.ravel().tolist()]
    if array.ndim == 0:
        flat *= count
    if len(flat) != count:
        raise ValueError(f"Got {count} patterns and {len(flat)} labels. Give one for each.")
    kind_of(flat)
    return flat


def kind_of(labels: Iterable[Label]) -> type | None:
    """`int` or `str`; None if there are no labels."""
    kinds = set(map(type, labels))
    if len(kinds) > 1:
        raise ValueError("A memory's labels must be all integers or all strings. Convert them.")
    return kinds.pop() if kinds else None


def numbered(labels: Iterable[Label]) -> list[int]:
    """A number for each label, from 0 up, that is the same where the labels are."""
    numbers: dict[Label, int] = {}
    return [numbers.setdefault(label, len(numbers)) for label in labels]


def shaped(
    labels: Sequence[Label | None], kind: type | None, lead: tuple[int, ...], device: torch.device
) -> Any:
    """Integers as a tensor `lead` with -1 for None, and strings as lists nested like that."""
    if kind is int:
        numbers = [-1 if label is None else label for label in labels]
        return torch.tensor(numbers, dtype=torch.long, device=device).reshape(lead)
    return np.array(labels, dtype=object).reshape(lead).tolist()


def _checked(label: object) -> Label:
    if isinstance(label, Tensor | np.generic | np.ndarray) and label.ndim == 0:
        label = label.item()
    if isinstance(label, str):
        return str.__str__(label)
    if isinstance(label, numbers.Integral) and -(2**63) <= int(label) < 2**63:
        return int(label)
    raise ValueError(
        f"labels must be 64-bit integers or strings, not {label!r}. Convert whole numbers with "
        "int() or .long(), and store anything else as `values`."
    )
