"""The stored keys under a metric: who is nearest, how far it is, and whether that means much."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_tln._utils.numerics import CHUNK, chunks, cosine, to_compute_dtype, to_float64, unit
from torch_tln._utils.tracing import is_abstract
from torch_tln.search.comparison import Comparison, placed, squares_between
from torch_tln.search.neighbours import Neighbours, nearest_traceable

METRICS = ("l2", "cosine")
#: With fewer observed entries than this, the best match may well be chance.
FEW = 64
#: ... and is accepted only if chance gives so clear a lead less often than this.
CHANCE = 0.01


def directions(rows: Tensor) -> Tensor:
    """Rows scaled to length one in float64 and then rounded, so that multiples come out equal."""
    return torch.cat(
        [
            to_compute_dtype(unit(to_float64(rows[part])), rows)
            for part in _parts(rows, rows.shape[1])
        ]
    )


class Space:
    """Keys [M, d], and the `points` that stand for them in a search.

    Under the l2 metric those are the keys themselves. Under the cosine metric they are the keys'
    `directions`, whose squared distance is 2 (1 - cos), so that one search serves both.
    """

    def __init__(self, keys: Tensor, points: Tensor | None = None) -> None:
        self.keys, self.cosine = keys, points is not None
        self.points = keys if points is None else points
        self.search = Neighbours(self.points)

    def place(self, cues: Tensor) -> Tensor:
        return directions(cues) if self.cosine else cues

    def nearest(self, cues: Tensor) -> Tensor:
        """The row [B] of the nearest key. A blank cue has no direction, and gets -1 by cosine."""
        points = self.place(cues)
        rows = (
            nearest_traceable(points, self.points)
            if is_abstract(cues)
            else self.search.nearest(points)
        )
        return self._if_directed(cues, rows[:, None])[:, 0] if self.cosine else rows

    def k_nearest(self, cues: Tensor, k: int, mask: Tensor | None = None) -> Tensor:
        """The rows [B, k] of the nearest keys, for k ≤ M; the oldest first among equals."""
        if is_abstract(cues):
            rows = self._k_nearest_traceable(cues, k, mask)
        elif mask is None:
            rows = self.search.k_nearest(self.place(cues), k)
        else:
            rows = torch.cat([view.nearest(k)[0] for _, view in self.comparisons(cues, mask)])
        return self._if_directed(cues, rows) if self.cosine else rows

    def comparisons(self, cues: Tensor, mask: Tensor | None) -> Iterator[tuple[slice, Comparison]]:
        """The cues, a few at a time, against all keys."""
        for part in chunks(len(cues), max(min(len(self.keys), CHUNK // 64), 8 * cues.shape[1])):
            yield (
                part,
                Comparison(self.place(cues[part]), self.points, rows_of(mask, part), self.cosine),
            )

    def distances(self, cues: Tensor, rows: Tensor, mask: Tensor | None = None) -> Tensor:
        """From cues [B, d] to the keys `rows` [B, k]: in l2 or as 1 - cos; infinite for -1."""
        if mask is None and not is_abstract(cues):
            length = self._lengths(cues, rows.clamp(min=0))
        else:
            length = self.squares(cues, rows, mask).sqrt()
        distance = to_compute_dtype(length.square() / 2 if self.cosine else length, cues)
        return distance.where(rows >= 0, torch.inf)

    def _lengths(self, cues: Tensor, rows: Tensor) -> Tensor:
        """The l2 distances [B, k] to points: in the cues' precision, or in float64 where extreme.

        All chunks share one buffer, since fresh pages cost several times more than the arithmetic.
        """
        (count, k), size, found = rows.shape, cues.shape[1], []
        parts = list(chunks(count, 2 * k * size))
        buffer = self.points.new_empty(rows[parts[0]].numel(), size)
        for part in parts:
            q, wanted = self.place(cues[part]), rows[part].flatten()
            points = torch.index_select(self.points, 0, wanted, out=buffer[: len(wanted)])
            found.append(points.view(-1, k, size).to(q.dtype).sub_(q[:, None]).norm(dim=2))
        length = torch.cat(found)
        info = torch.finfo(length.dtype)
        cue, place = (~((length > info.tiny**0.25) & (length < info.max**0.5))).nonzero().T
        for part in chunks(len(cue), size) if len(cue) else ():
            pairs = cue[part], place[part]
            some, row = cues.index_select(0, cue[part]), rows[pairs]
            if (self.place(some) != self.points.index_select(0, row)).any():  # Else zero is exact.
                length[pairs] = to_compute_dtype(
                    self.squares(some, row[:, None], None)[:, 0].sqrt(), length
                )
        return length

    def similarity(self, cues: Tensor, rows: Tensor, mask: Tensor | None) -> Tensor:
        """The cosine [B] between each cue and keys[rows] on the observed entries; zero for -1."""
        similarities = []
        for part in _parts(cues, cues.shape[1]):
            key = self.keys.index_select(0, rows[part].clamp(min=0)).to(cues.dtype)
            seen = rows_of(mask, part)
            similarities.append(cosine(cues[part], key if seen is None else key * seen))
        return torch.cat(similarities) * (rows >= 0)

    def squares(self, cues: Tensor, rows: Tensor, mask: Tensor | None) -> Tensor:
        """The squared distances [B, k] to the points `rows` [B, k] in float64; infinite for -1."""
        found = []
        for part in _parts(cues, 4 * rows.shape[1] * cues.shape[1]):
            pair = self.place(cues[part]), self.points[rows[part].clamp(min=0)]
            q, keys = (placed(points, rows_of(mask, part), self.cosine) for points in pair)
            found.append(squares_between(q, keys, self.cosine))
        square = torch.cat(found)
        return square.where(rows.to(square.device) >= 0, torch.inf)

    def identified(self, cues: Tensor, rows: Tensor, mask: Tensor) -> Tensor:
        """Whether the observed entries single out keys[rows]: [B] bool."""
        rival = torch.full_like(rows, -1)
        if len(self.keys) > 1:
            first, second = self.k_nearest(cues, 2, mask).unbind(1)
            rival = torch.where(first == rows, second, first)
        own, other = self.squares(cues, torch.stack([rows, rival], 1), mask).unbind(1)
        return singled_out(own, other, mask, self.cosine)

    def _if_directed(self, cues: Tensor, rows: Tensor) -> Tensor:
        return rows.where((cues != 0).any(1, keepdim=True), -1)

    def _k_nearest_traceable(self, cues: Tensor, k: int, mask: Tensor | None) -> Tensor:
        """The same without a branch on the data, for export: all scores at once, in float64."""
        q, p = placed(self.place(cues), mask, self.cosine), to_float64(self.points)
        seen = torch.ones_like(p[:1]) if mask is None else to_float64(mask)
        if self.cosine:
            length = (seen @ (p * p).T).sqrt()
            scores = q @ p.T / torch.where(length > 0, length, 1)
        else:
            scores = ((q - p[:1]) * seen) @ (p - p[:1]).T - seen @ ((p - p[:1]) ** 2).T / 2
        everyone, rows = torch.arange(len(p), device=p.device), []
        for _ in range(k):
            rows.append(scores.argmax(1))
            scores = scores.masked_fill(everyone == rows[-1][:, None], -torch.inf)
        return torch.stack(rows, 1).to(cues.device)


def lead_needed(mask: Tensor, cosine: bool) -> Tensor:
    """ρ [1 or B] in float64: the nearest key's distance may be at most ρ times the next one's.

    Among random points in k dimensions, the two smallest distances have (d₁ / d₂)ᵏ uniform on
    [0, 1], which gives ρ where few entries are observed. Directions have one dimension less.
    """
    observed = to_float64(mask.sum(1))
    ratio = (torch.full_like(observed, CHANCE).log() / (observed - int(cosine)).clamp(min=0)).exp()
    return torch.where(observed < min(FEW, mask.shape[1]), ratio, 1)


def singled_out(own: Tensor, other: Tensor, mask: Tensor, cosine: bool) -> Tensor:
    """Whether a key at the squared distance `own` [B] clearly leads the next, at `other`."""
    ratio, observed = lead_needed(mask, cosine), mask.sum(1)
    clear = (own < other) & (other.isinf() | ((own <= ratio * ratio * other) & (ratio > 0)))
    return (clear.to(mask.device) & (observed > 0)) | (observed == mask.shape[1])


def rows_of(mask: Tensor | None, part: slice) -> Tensor | None:
    """The rows of a mask [1 or B, d] that belong to some of the cues."""
    return mask if mask is None or part == slice(None) or len(mask) == 1 else mask[part]


def _parts(cues: Tensor, width: int) -> Iterator[slice]:
    return iter([slice(None)]) if is_abstract(cues) else chunks(len(cues), width)
