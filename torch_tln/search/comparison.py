"""A few cues against every key: cheap bounds on all distances, and exact ones on request."""

from functools import cached_property

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, dot_error, to_float64, unit


def placed(points: Tensor, mask: Tensor | None, cosine: bool) -> Tensor:
    """Points [B, ..., d] in float64, as they are compared on the entries `mask` [1 or B, d].

    Hidden entries are zero, and under the cosine metric the rest is scaled to length one.
    """
    points = to_float64(points)
    if mask is None:
        return points
    points = points * mask.to(points.device).view(-1, *[1] * (points.ndim - 2), mask.shape[1])
    return unit(points) if cosine else points


class Comparison:
    """Cues [B, d] and keys [M, d], on the entries where `mask` [1 or B, d] is true.

    With `cosine`, both have length one, and are scaled to that again once entries are hidden. A key
    that has no length left is at right angles to every cue.
    """

    def __init__(self, cues: Tensor, keys: Tensor, mask: Tensor | None, cosine: bool) -> None:
        self.keys, self.mask, self.cosine = keys, mask, cosine
        self.cues, self.dtype = placed(cues, mask, cosine), cues.dtype

    def mask_of(self, cue: Tensor) -> Tensor | None:
        """The mask's rows for some of the cues."""
        mask = self.mask
        return mask if mask is None or len(mask) == 1 else mask[cue.to(mask.device)]

    def points(self, cue: Tensor, rows: Tensor) -> Tensor:
        """The keys `rows` [R, T] as the cues `cue` [R] see them: [R, T, d] in float64."""
        return placed(self.keys[rows.to(self.keys.device)], self.mask_of(cue), self.cosine)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """`bounds_from` the cues."""
        return self.bounds_from(self.cues)

    def bounds_from(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds [B, M] from below and above on the squared distances from `points` [B, d].

        Each point stands for its cue, and holds zeros where that cue's entries are hidden.
        """
        lower = self.keys.new_empty(len(points), len(self.keys), dtype=self.dtype)
        upper, size = torch.empty_like(lower), points.shape[1]
        estimate = self._angles if self.cosine and self.mask is not None else self._squares
        for tile in chunks(len(self.keys), size):
            square, error = estimate(points, self.keys[tile].to(self.dtype))
            torch.sub(square, error, out=lower[:, tile])
            torch.add(square, error, out=upper[:, tile])
        # A square that overflowed says nothing.
        return lower.nan_to_num_(0, 0, 0), upper.nan_to_num_(*[torch.inf] * 3)

    def nearest(self, k: int, allowed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The rows [B, k] of the nearest keys among those `allowed` [B, M], and their squares.

        The oldest comes first among equals. Where keys run out, rows are -1 and squares infinite.
        """
        lower, upper = self.bounds
        if allowed is not None:
            upper = upper.where(allowed, torch.inf)
        open_ = lower <= upper.topk(min(k, len(self.keys)), largest=False).values[:, -1:]
        cue, row = (open_ if allowed is None else open_ & allowed).nonzero().to(self.cues.device).T
        parts = chunks(len(cue), 4 * self.keys.shape[1])
        square = torch.cat([self._exact(cue[part], row[part]) for part in parts])
        if square.isinf().any():
            raise ValueError("The cues or patterns overflow float64 when squared. Rescale them.")
        order = square.argsort(stable=True)
        order = order[cue[order].argsort(stable=True)]
        place = (
            torch.arange(len(cue), device=cue.device)
            - torch.searchsorted(cue.contiguous(), cue.contiguous())
        ).clamp(max=k)
        rows, squares = (
            row.new_full((len(lower), k + 1), -1),
            square.new_full((len(lower), k + 1), torch.inf),
        )
        rows[cue, place], squares[cue, place] = row[order], square[order]
        return rows[:, :k].to(self.keys.device), squares[:, :k]

    def _exact(self, cue: Tensor, row: Tensor) -> Tensor:
        return squares_between(self.cues[cue], self.points(cue, row[:, None]), self.cosine)[:, 0]

    def _squares(self, points: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
        """|q|² + |p|² - 2 q·p around a typical key, and a bound on its round-off."""
        centre = keys[:: 1 + len(keys) // 15].median(0).values
        q, p = (points - to_float64(centre)).to(self.dtype).to(keys.device), keys - centre
        if self.mask is None:
            total = q.square().sum(1, keepdim=True) + p.square().sum(1)
        else:
            q = q * self.mask
            total = q.square().sum(1, keepdim=True) + self.mask.to(p.dtype) @ p.square().T
        size, tiny = q.shape[1], torch.finfo(self.dtype).tiny
        square = torch.addmm(total, q, p.T, alpha=-2)
        return square, total.add_(4 * size * tiny / dot_error(size, q.dtype)).mul_(
            3 * dot_error(size, q.dtype)
        )

    def _angles(self, points: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
        """2 - 2 cos on the observed entries, and a bound on its round-off."""
        assert self.mask is not None
        length = (self.mask.to(keys.dtype) @ keys.square().T).sqrt()
        faint = length < torch.finfo(self.dtype).tiny ** 0.25
        cosine = points.to(self.dtype).to(keys.device) @ keys.T / length.masked_fill(faint, 1)
        return 2 - 2 * cosine, (4 * faint).to(self.dtype) + 8 * dot_error(keys.shape[1], self.dtype)


def squares_between(cues: Tensor, points: Tensor, cosine: bool) -> Tensor:
    """The squared distances [B, T] from `placed` cues [B, d] to their own points [B, T, d]."""
    square = (points - cues[:, None]).square().sum(2)
    return torch.where(points.abs().amax(2) > 0, square, 2) if cosine else square
