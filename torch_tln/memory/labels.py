"""Labels: one per pattern, and all of them 64-bit integers or all strings."""

import math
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
TYPE_NAMES: dict[type | None, str] = {
    int: "integer labels",
    str: "string labels",
    None: "no labels",
}


def as_labels(labels: Labels | None, count: int | None = None) -> list[Label] | None:
    """A flat list of labels as plain `int` or `str`, of which there must be `count` if given."""
    if labels is None:
        return None
    given: Any = unwrap(labels).tolist() if isinstance(labels, Tensor) else labels
    array = np.array(given, dtype=object)
    flat = [_checked(label) for label in array.ravel().tolist()]
    if array.ndim == 0 and count is not None:
        flat *= count
    if count not in (None, len(flat)):
        raise ValueError(f"Got {count} patterns and {len(flat)} labels. Give one for each.")
    type_of(flat)
    return flat


def type_of(labels: Iterable[Label]) -> type | None:
    """`int` or `str`; None if there are no labels."""
    kinds = set(map(type, labels))
    if len(kinds) > 1:
        raise ValueError("A memory's labels must be all integers or all strings. Convert them.")
    return kinds.pop() if kinds else None


def class_numbers(labels: Tensor | Iterable[Any], device: torch.device) -> Tensor:
    """An integer for each label, which is the same where the labels are."""
    if isinstance(labels, Tensor):
        return labels
    numbers: dict[Any, int] = {}
    found = [numbers.setdefault(label, len(numbers)) for label in labels]
    return torch.tensor(found, dtype=torch.long, device=device)


def require_type(stored: type | None, labels: list[Label] | None) -> None:
    """New labels must be like those of the patterns that stay."""
    if (given := type_of(labels or ())) is not stored:
        raise ValueError(
            f"The stored patterns have {TYPE_NAMES[stored]}, but these have {TYPE_NAMES[given]}. "
            "All need the same kind; update(memory.ids, labels=...) relabels all at once."
        )


class LabelList(list):
    """A list of strings that compares with one string entry by entry, as a tensor of integers does.

    For a plain list, `labels == "b"` is one boolean, and `ids[labels != "b"]` would be every id.
    """

    __hash__ = None
    device = torch.device("cpu")

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, str):
            return list(self) == other
        matches = np.asarray(np.array(self, dtype=object) == np.array(other, dtype=object), bool)
        return torch.from_numpy(matches).to(self.device)

    def __ne__(self, other: object) -> Any:
        return ~(self == other) if isinstance(other, str) else list(self) != other

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return _label_list(item, self.device) if isinstance(index, slice) else item

    def __reduce__(self) -> tuple[Any, ...]:
        """It is saved as a plain list, so that a file does not depend on this class."""
        return list, (list(self),)


# With this, `torch.load` opens what `LabelList.__reduce__` writes, as it does a plain list.
torch.serialization.add_safe_globals([list])


def nested(names: Sequence[Any], lead: Sequence[int], device: torch.device) -> Any:
    """A flat list of string labels as lists nested like the shape `lead`."""
    if len(lead) < 2:
        return _label_list(names, device) if lead else names[0]
    step = math.prod(lead[1:])
    rows = (names[row * step : (row + 1) * step] for row in range(lead[0]))
    return _label_list((nested(row, lead[1:], device) for row in rows), device)


def _label_list(names: Iterable[Any], device: torch.device) -> LabelList:
    labels = LabelList(names)
    labels.device = device
    return labels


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
