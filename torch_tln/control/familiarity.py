"""Which of a series of patterns the trigger will find novel."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, compute_dtype
from torch_tln.control.trigger import Trigger


class Verdict(NamedTuple):
    """What becomes of one presented pattern. Rows count through the old keys, then the patterns.

    Attributes:
        stored: The rows that the memory holds when the pattern is presented.
        source: The row that answers for it, which is its own if it is `novel`.
        exact: Whether that row equals it. If not, it only looks alike and is not stored.
    """

    stored: Tensor
    source: int
    novel: bool
    exact: bool


def judged(trigger: Trigger, keys: Tensor, patterns: Tensor, capacity: int | None) -> list[Verdict]:
    """Present `patterns` [B, d] in turn to a memory of `keys` [M, d] that stores each novel one."""
    rows = torch.cat([keys, patterns]).to(compute_dtype(keys.dtype))
    stored, verdicts = torch.arange(len(keys), device=keys.device), []
    for own in range(len(keys), len(rows)):
        source = _familiar(trigger, rows, stored, rows[own])
        if source is None:
            verdicts.append(Verdict(stored, own, True, True))
            stored = torch.cat([stored, stored.new_tensor([own])])[-(capacity or len(rows)) :]
        else:
            verdicts.append(Verdict(stored, source, False, torch.equal(rows[source], rows[own])))
    return verdicts


def _familiar(trigger: Trigger, rows: Tensor, stored: Tensor, pattern: Tensor) -> int | None:
    """The stored row that `pattern` would not trigger against, if any. An equal one comes first."""
    if len(stored) == 0:
        return None
    parts = (rows[stored[part]] for part in chunks(len(stored), len(pattern)))
    scores = [trigger.compare(pattern, keys) + 2 * (keys == pattern).all(1) for keys in parts]
    similarity, position = torch.cat(scores).max(0)
    return int(stored[position]) if similarity >= trigger.threshold else None
