"""Exact nearest-neighbour search in bounded memory.

The nearest key has the largest score q·p - |p|²/2, with q and p taken from the keys' mean. Scores
come from matrix products in the cues' dtype, whose round-off has a known bound. A cue whose two
best scores are closer than that bound is decided again by `ranking`.
"""

import torch
from torch import Tensor

from torch_tln._numerics import chunks, compute_dtype, dot_error, has_float64
from torch_tln.codec.ranking import challenge
from torch_tln.codec.screen import Screen

#: Cues searched at a time.
BATCH = 1024
#: Building a screen costs about as much as this many unscreened cues, so it waits for them.
SCREEN_AFTER = 512
#: Fewer cues than this are faster without the screen's many small products.
SCREEN_BATCH = 32


class Neighbours:
    """A search over fixed keys [M, d], which it refers to and does not copy."""

    def __init__(self, keys: Tensor) -> None:
        self.keys = keys
        dtype, parts = compute_dtype(keys.dtype), list(chunks(*keys.shape))
        self.centre = keys[:: 1 + len(keys) // 1024].to(dtype).mean(0)
        lengths = torch.cat([(keys[part] - self.centre).norm(dim=1) for part in parts])
        self.half_square = lengths.square() / 2
        self.spread = lengths.max()
        self.reach = self.spread + self.centre.norm()
        self.screen: Screen | None = None
        self.asked = 0

    def nearest(self, cues: Tensor, exclude: Tensor | None = None) -> Tensor:
        """The row [B] of the nearest key, other than row `exclude` [B]; the first of equals."""
        if self.asked < SCREEN_AFTER <= self.asked + len(cues):
            self.screen = Screen.of(self.keys, self.centre, self.half_square)
        self.asked += len(cues)
        found = cues.new_empty(len(cues), dtype=torch.long)
        for start in range(0, len(cues), BATCH):
            part = slice(start, start + BATCH)
            found[part] = self._search(cues[part], None if exclude is None else exclude[part])
        return found

    def _search(self, cues: Tensor, exclude: Tensor | None) -> Tensor:
        q = cues - self.centre
        length = q.norm(dim=1)
        size, info = q.shape[1], torch.finfo(q.dtype)
        underflow = (size * info.tiny) ** 0.5
        scale = (length + underflow) * (self.reach + underflow) + self.spread.square()
        doubt = 2 * (dot_error(size, q.dtype) * scale + size * info.tiny)
        visits = self._visits(q, length, doubt, exclude)

        tops = q.new_full((len(visits), len(q)), -torch.inf)
        best, second = tops[0].clone(), tops[0].clone()
        found = torch.zeros_like(length, dtype=torch.long)
        for visit, (rows, columns) in enumerate(visits):
            scores, members = self._scores(q, rows, columns, exclude)
            top, leader = scores.max(1)
            runner_up = scores.scatter_(1, leader[:, None], -torch.inf).amax(1)
            held = best[rows]
            second[rows] = second[rows].maximum(runner_up).maximum(held.minimum(top))
            found[rows] = torch.where(top > held, members[leader], found[rows])
            best[rows], tops[visit, rows] = held.maximum(top), top

        # Comparisons are negated so that a score which overflowed to NaN counts as in doubt.
        floor = best - doubt
        unsure = (~(second < floor)).nonzero()[:, 0]
        if len(unsure) == 0:
            return found
        if exclude is not None:
            found = torch.where(found == exclude, (exclude == 0).long(), found)
        contested = ~(tops[:, unsure] < floor[unsure])
        for visit in contested.any(1).nonzero()[:, 0].tolist():
            rows = unsure[contested[visit]]
            scores, members = self._scores(q, rows, visits[visit][1], exclude)
            rivals = members[~(scores < floor[rows, None]).all(0)]
            if len(rivals):
                skipped = None if exclude is None else exclude[rows]
                found[rows] = challenge(cues[rows], self.keys, found[rows], rivals, skipped)
        return found

    def _visits(
        self, q: Tensor, length: Tensor, doubt: Tensor, exclude: Tensor | None
    ) -> list[tuple[Tensor | slice, Tensor | slice]]:
        """Blocks (cue rows, key rows) that hold, for each cue, every key that could be nearest."""
        count, size = self.keys.shape
        screen = self.screen
        if screen is None or len(q) < SCREEN_BATCH:
            return [(slice(None), part) for part in chunks(count, max(len(q), size // 4))]
        bounds, leader = screen.bounds(q, length, exclude)
        known = torch.linalg.vecdot(q, self.keys[leader] - self.centre) - self.half_square[leader]
        floor = known - 2 * doubt - screen.slack * length * self.spread
        alive = ~(bounds < floor[:, None]).T
        rows = alive.nonzero()[:, 1].split(alive.sum(1).tolist())
        groups = list(screen.groups)
        groups[-1] = groups[-1][: count - screen.groups[:-1].numel()]
        return [(some, group) for some, group in zip(rows, groups, strict=True) if len(some)]

    def _scores(
        self, q: Tensor, rows: Tensor | slice, columns: Tensor | slice, exclude: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Scores of one block, up to a constant per cue, and the rows of its keys."""
        members = columns
        if isinstance(members, slice):
            members = torch.arange(*members.indices(len(self.keys)), device=q.device)
        block = _take(self.keys, columns).to(q.dtype)
        scores = (_take(q, rows) @ block.T).sub_(self.half_square[columns])
        if exclude is not None:
            scores.masked_fill_(exclude[rows, None] == members, -torch.inf)
        return scores, members


def _take(matrix: Tensor, rows: Tensor | slice) -> Tensor:
    return matrix[rows] if isinstance(rows, slice) else matrix.index_select(0, rows)


def nearest_traceable(cues: Tensor, keys: Tensor) -> Tensor:
    """The same search without a branch on the data, for export: every score in float64."""
    dtype = torch.float64 if has_float64(cues.device) else cues.dtype
    centre = keys[:1].to(dtype)
    q = cues.to(dtype) - centre
    best, found = q[:, 0] * 0 - torch.inf, torch.zeros_like(q[:, 0], dtype=torch.long)
    for part in chunks(len(keys), BATCH):
        p = keys[part].to(dtype) - centre
        top, leader = (q @ p.T - (p * p).sum(1) / 2).max(1)
        best, found = best.maximum(top), torch.where(top > best, leader + part.start, found)
    return found
