"""What the screens share: a centre, and one slot per key that follows stores and evictions."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype

#: Keys that the centre is estimated from.
SAMPLE = 64


class Screen(ABC):
    """A summary of each key, from which a bound on its score follows for any cue.

    The nearest key has the largest score q·p - |p|²/2. Cue q and key p are both taken from a
    `centre` among the keys, since the error of a score grows with their lengths. Any centre gives
    true bounds, and a good one gives tight ones.

    keys[0] is in slot `first`. There are slots to spare for a quarter more keys. When those run
    out, the screen is dropped and the next is built about a new centre, so the cost per stored key
    is constant and the centre follows keys that drift.
    """

    def __init__(self, keys: Tensor) -> None:
        self.spare = len(keys) // 4
        self.slots = len(keys) + self.spare
        self.first = self.filled = 0
        # The keys that may be evicted in this screen's life must leave no trace in its centre.
        self.centre = _typical(keys[self.spare :])

    def follow(self, count: int, dropped: int) -> bool:
        """Erase the `dropped` oldest keys. False if there is then no room for `count` keys."""
        if dropped:
            self._erase(self.first, min(self.first + dropped, self.filled))
        self.first += dropped
        return self.first <= self.spare and self.first + count <= self.slots

    def catch_up(self, keys: Tensor) -> None:
        """Fill the slots of the keys that are new since the last call.

        Threads that do so at once write the same values, so they need no lock.
        """
        start = max(self.first, self.filled)
        if start < self.first + len(keys):
            self._write(start, keys[start - self.first :])
            self.filled = self.first + len(keys)

    @abstractmethod
    def _write(self, slot: int, keys: Tensor) -> None:
        """Summarise `keys` in the slots from `slot` on."""

    @abstractmethod
    def _erase(self, start: int, stop: int) -> None:
        """Zero the slots from `start` up to `stop`."""


def _typical(keys: Tensor) -> Tensor:
    """The mean [d] of a sample of the keys, without the eighth that is furthest from the rest."""
    sample = keys[:: 1 + len(keys) // SAMPLE].to(compute_dtype(keys.dtype))
    median = sample.sort(dim=0).values[len(sample) // 2]
    kept = (sample - median).abs().sum(1).argsort()[: len(sample) - len(sample) // 8]
    return torch.nan_to_num(sample[kept].mean(0), 0, 0, 0)
