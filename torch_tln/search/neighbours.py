"""Exact nearest-neighbour search in bounded memory.

The nearest key has the largest score q·p - |p|²/2, with q and p taken from the keys' mean. Scores
come from matrix products in the cues' dtype, whose round-off has a known bound. A cue whose two
best scores are closer than that bound is decided again by `ranking`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._numerics import chunks, compute_dtype, dot_error, has_float64, row_argmax
from torch_tln.search.ranking import challenge
from torch_tln.search.screen import GROUP, Screen

#: Cues searched at a time.
BATCH = 1024
#: Building a screen costs about as much as this many unscreened cues, so it waits for them.
SCREEN_AFTER = 512
#: Fewer cues than this are faster without the screen's many small products.
SCREEN_BATCH = 32


class Block(NamedTuple):
    """R comparisons of a `cue` [R] with a `group` [R] of keys: their rows and `scores`, [R, T]."""

    cue: Tensor
    group: Tensor
    members: Tensor
    scores: Tensor


class Neighbours:
    """A search over fixed keys [M, d], which it refers to and does not copy."""

    def __init__(self, keys: Tensor) -> None:
        self.keys, self.asked = keys, -1
        self.screen: Screen | None = None

    def following(self, keys: Tensor, dropped: int) -> "Neighbours":
        """The search over `keys`: these without their first `dropped`, and then new ones."""
        return Neighbours(keys)

    def _prepare(self) -> None:
        keys = self.keys
        dtype, parts = compute_dtype(keys.dtype), list(chunks(*keys.shape))
        self.centre = keys[:: 1 + len(keys) // 1024].to(dtype).mean(0)
        lengths = torch.cat([(keys[part] - self.centre).norm(dim=1) for part in parts])
        self.half_square = lengths.square() / 2
        self.spread = lengths.max()
        self.reach = self.spread + self.centre.norm()
        self.asked = 0

    def nearest(self, cues: Tensor, exclude: Tensor | None = None) -> Tensor:
        """The row [B] of the nearest key, other than row `exclude` [B]; the first of equals."""
        if self.asked < 0:
            self._prepare()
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
        if length.isinf().any():  # The squares of a huge cue overflow long before its scores do.
            length = length.minimum(q.abs().amax(1) * size**0.5)
        underflow = (size * info.tiny) ** 0.5
        scale = (length + underflow) * (self.reach + underflow) + self.spread.square()
        doubt = 2 * (dot_error(size, q.dtype) * scale + size * info.tiny)
        if self.screen is None or len(q) < SCREEN_BATCH:
            rows = torch.arange(len(self.keys), device=q.device)
            groups = [rows[part] for part in self._tiles(q)]
            blocks = self._all_blocks(q, groups)
        else:
            groups = self.screen.members
            blocks = self._screened_blocks(self.screen, q, length, doubt, exclude)

        tops = q.new_full((len(groups), len(q)), -torch.inf)
        best, second = tops[0].clone(), tops[0].clone()
        found = torch.zeros_like(length, dtype=torch.long)
        for cue, group, members, scores in blocks:
            if exclude is not None:
                scores.masked_fill_(members == exclude[cue, None], -torch.inf)
            leader = row_argmax(scores)[:, None]
            tops[group, cue] = top = scores.gather(1, leader)[:, 0]
            second.scatter_reduce_(0, cue, scores.scatter_(1, leader, -torch.inf).amax(1), "amax")
            leads = top == best.scatter_reduce_(0, cue, top, "amax")[cue]
            found[cue[leads]] = members.gather(1, leader)[leads, 0]

        # Comparisons are negated so that a score which overflowed to NaN counts as in doubt.
        floor = best - doubt
        contested = ~(tops < floor)
        unsure = (~(second < floor) | (contested.sum(0) > 1)).nonzero()[:, 0]
        if len(unsure) == 0:
            return found
        if exclude is not None:
            found = torch.where(found == exclude, (exclude == 0).long(), found)
        contested = contested[:, unsure]
        for number in contested.any(1).nonzero()[:, 0].tolist():
            cue, members = unsure[contested[number]], groups[number]
            scores = self._scores(q[cue], members)
            rivals = members[~(scores < floor[cue, None]).all(0)]
            if len(rivals):
                skipped = None if exclude is None else exclude[cue]
                found[cue] = challenge(cues[cue], self.keys, found[cue], rivals, skipped)
        return found

    def _tiles(self, q: Tensor) -> Iterator[slice]:
        return chunks(len(self.keys), max(len(q), q.shape[1] // 4))

    def _scores(self, q: Tensor, rows: Tensor | slice) -> Tensor:
        """q·p - |p - mean|² / 2 for the keys in `rows`: the score, up to a constant per cue."""
        return (q @ self.keys[rows].to(q.dtype).T).sub_(self.half_square[rows])

    def _all_blocks(self, q: Tensor, groups: list[Tensor]) -> Iterator[Block]:
        cue = torch.arange(len(q), device=q.device)
        for number, (tile, members) in enumerate(zip(self._tiles(q), groups, strict=True)):
            yield Block(cue, cue * 0 + number, members.expand(len(q), -1), self._scores(q, tile))

    def _screened_blocks(
        self, screen: Screen, q: Tensor, length: Tensor, doubt: Tensor, exclude: Tensor | None
    ) -> Iterator[Block]:
        """Each cue against the groups that it cannot rule out, many groups to a block."""
        bounds, leader = screen.bounds(q, length, exclude)
        likely = self.keys.index_select(0, leader) - self.centre
        known = torch.linalg.vecdot(q, likely) - self.half_square[leader]
        floor = known - 2 * doubt - screen.slack * length * self.spread
        alive = ~(bounds < floor)
        for part in chunks(len(alive), GROUP * len(q) // 4):
            group, cue = alive[part].nonzero().T.contiguous()
            counts, scores = alive[part].sum(1).tolist(), q.new_empty(len(cue), GROUP)
            for members, some, out in zip(
                screen.groups[part], cue.split(counts), scores.split(counts), strict=True
            ):
                if len(some):
                    keys = self.keys.index_select(0, members).to(q.dtype)
                    torch.mm(q.index_select(0, some), keys.T, out=out)
            group += part.start
            scores += screen.offsets.index_select(0, group)
            yield Block(cue, group, screen.groups.index_select(0, group), scores)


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
