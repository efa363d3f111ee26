"""Exact nearest-neighbour search in bounded memory, over keys that come and go.

A screen bounds every key's score cheaply, and only the keys that it cannot rule out are compared in
float64. `ByteScreen` does this on processors with AVX2, and `FloatScreen` everywhere else and for
the cues that the first leaves.
"""

from typing import TypeVar, cast

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, has_float64
from torch_tln.search.byte_screen import ByteScreen
from torch_tln.search.float_screen import BATCH, FloatScreen
from torch_tln.search.screen import Screen

Kind = TypeVar("Kind", bound=Screen)

#: Reading the keys, as every search must, costs about as much as this many more cues.
CALL = 16
#: Small searches never load the compiler: the byte screen waits for this many products of entries.
BYTES_AFTER = 1 << 26


class Neighbours:
    """A search over keys [M, d], which it refers to and does not copy.

    It builds its screens when they are first needed. Several threads may search at once.
    """

    def __init__(self, keys: Tensor) -> None:
        self.keys = keys
        self.screens: dict[type[Screen], Screen] = {}
        self.asked = 0

    def following(self, keys: Tensor, dropped: int) -> "Neighbours":
        """The search over `keys`: these without their first `dropped`, followed by any new ones.

        It takes over the screens, from which the dropped keys are erased.
        """
        search = Neighbours(keys)
        screens, self.screens, search.asked = self.screens, {}, self.asked
        search.screens = {
            kind: screen for kind, screen in screens.items() if screen.follow(len(keys), dropped)
        }
        return search

    def nearest(self, cues: Tensor, exclude: Tensor | None = None) -> Tensor:
        """The row [B] of the nearest key, other than row `exclude` [B]; the oldest of equals."""
        return self.k_nearest(cues, 1, exclude)[:, 0]

    def k_nearest(self, cues: Tensor, k: int, exclude: Tensor | None = None) -> Tensor:
        """The rows [B, k] of the nearest keys, nearest first and oldest first among equals."""
        keys, most = self.keys, len(self.keys) - (exclude is not None)
        if not 1 <= k <= most:
            raise ValueError(f"k must be from 1 to {most}, the number of keys to search, not {k}.")
        if len(cues) == 0:
            return cues.new_empty((0, k), dtype=torch.long)
        self.asked += CALL + len(cues)
        # A single search for a few cues takes less time than encoding the keys.
        worthwhile = self.asked >= 2 * CALL and self.asked * keys.numel() >= BYTES_AFTER
        if not (worthwhile and ByteScreen.suits(keys)):
            return self._screen(FloatScreen).find(cues, keys, k, exclude)
        found = self._screen(ByteScreen).find(cues, keys, k, exclude)
        left = (found[:, 0] < 0).nonzero()[:, 0]
        if len(left):
            barred = None if exclude is None else exclude[left]
            found[left] = self._screen(FloatScreen).find(cues[left], keys, k, barred)
        return found

    def _screen(self, kind: type[Kind]) -> Kind:
        screen = self.screens.get(kind) or self.screens.setdefault(kind, kind(self.keys))
        screen.catch_up(self.keys)
        return cast(Kind, screen)


def nearest_traceable(cues: Tensor, keys: Tensor) -> Tensor:
    """`nearest` without a branch on the data, for export: every score in float64."""
    dtype = torch.float64 if has_float64(cues.device) else cues.dtype
    centre = keys[:1].to(dtype)
    q = cues.to(dtype) - centre
    best, found = q[:, 0] * 0 - torch.inf, torch.zeros_like(q[:, 0], dtype=torch.long)
    for part in chunks(len(keys), BATCH):
        p = keys[part].to(dtype) - centre
        top, leader = (q @ p.T - (p * p).sum(1) / 2).max(1)
        best, found = best.maximum(top), torch.where(top > best, leader + part.start, found)
    return found
