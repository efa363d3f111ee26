"""Prefilters: cheap bounds on every key's score, which leave few keys for the re-ranker.

The nearest key has the largest score q·p - |p|²/2. The points of the cue q and of the key p are
taken from a centre among the keys, since the round-off of a score grows with their lengths. Any
centre gives true bounds, and a good one gives tight ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, compute_dtype, dot_error, wait_for
from torch_tln.search.filter import Filter
from torch_tln.search.metric import Metric, median_row

#: Keys that the centre is estimated from.
SAMPLE = 64
#: Runners-up that each cue keeps beyond the k it is asked for, in full precision and in bfloat16.
SPARE, BFLOAT16_SPARE = 8, 48
#: With this many cues, a centred copy of each tile of keys costs little beside its product.
MANY = 128
#: With this many keys, products in bfloat16 save more than it costs to rank the runners-up.
BFLOAT16_KEYS = 1 << 15
#: Rounding both sides to bfloat16 moves q·p by at most this share of |q| |p|. Tensor cores also cut
#: their sums short where others round them, for which the usual allowance is doubled.
BFLOAT16_ERROR = (1 + 2**-8) ** 2 - 1


class Shortlist(NamedTuple):
    """Each cue's best `rows` [B, W], with W > k, and a `lower` and `upper` bound on their scores.

    They are sorted by the upper bound, and no key outside the list has a higher one than the last.
    Empty places have the row -1 and bounds of -∞. A lower bound of NaN says that nothing is known.
    """

    rows: Tensor
    lower: Tensor
    upper: Tensor


class Prefilter(ABC):
    """A summary of each key's point, in one slot per row. Row 0 is in slot `first`.

    There are slots to spare for a quarter more rows. Once as many rows have come, gone or changed,
    the prefilter is dropped and the next is built about a new centre. So the cost per change is
    constant, and the centre follows keys that drift.
    """

    def __init__(self, metric: Metric, points: Tensor, alive: Tensor | None) -> None:
        self.spare = len(points) // 4
        self.slots = len(points) + self.spare
        self.first = self.filled = self.rewritten = 0
        self.error = metric.score_error(points.shape[1], compute_dtype(points.dtype))
        # The oldest keys are left out, so that an evicted one leaves no trace in the centre.
        rows = torch.arange(len(points), device=points.device)
        rows = rows if alive is None else rows[alive]
        rows = rows[len(rows) // 4 :]
        self.centre = _trimmed_mean(points[rows[:: 1 + len(rows) // SAMPLE]])

    @abstractmethod
    def shortlist(self, cues: Tensor, points: Tensor, k: int, allowed: Filter) -> Shortlist | None:
        """For the points of cues [B, d] and of the keys [M, d]; None if it cannot help."""

    def advance(self, dropped: int, count: int) -> bool:
        """Follow a table that lost its first rows. False if there is no room for `count` rows."""
        self.first += dropped
        return max(self.first, self.rewritten) <= self.spare and self.first + count <= self.slots

    def erase(self, rows: Tensor) -> None:
        self._erase(rows[rows < self.filled - self.first] + self.first)

    def rewrite(self, rows: Tensor, points: Tensor) -> None:
        """Summarise some `rows` of the points [M, d] again."""
        self.rewritten += len(rows)
        if self.rewritten <= self.spare:
            rows = rows[rows < self.filled - self.first]
            self._write(rows + self.first, points[rows])

    def catch_up(self, points: Tensor) -> None:
        """Fill the slots of the rows that are new since the last call.

        Threads that do so at once write the same values, so they need no lock.
        """
        start, stop = max(self.first, self.filled), self.first + len(points)
        if start < stop:
            slots = torch.arange(start, stop, device=points.device)
            self._write(slots, points[start - self.first :])
            wait_for(points)
            self.filled = stop

    @abstractmethod
    def _write(self, slots: Tensor, points: Tensor) -> None:
        """Summarise the points [N, d] in the `slots` [N]."""

    @abstractmethod
    def _erase(self, slots: Tensor) -> None:
        """Zero these slots."""


class FloatPrefilter(Prefilter):
    """For any device: matrix products with the points themselves, whose round-off has a bound.

    It holds only the `lengths` of the centred points.
    """

    def __init__(self, metric: Metric, points: Tensor, alive: Tensor | None) -> None:
        super().__init__(metric, points, alive)
        with torch.inference_mode(False):
            self.lengths = points.new_zeros(self.slots, dtype=self.centre.dtype)

    def shortlist(
        self, cues: Tensor, points: Tensor, k: int, allowed: Filter, bfloat16: bool = False
    ) -> Shortlist:
        size, centred = cues.shape[1], len(cues) >= MANY or bfloat16
        centre, lengths = self.centre, self.lengths[self.first : self.first + len(points)]
        q, gamma = cues - centre, 2 * dot_error(size, cues.dtype)
        # The error of a score is at most the cue's `scale` times the key's `reach`, plus `slack`.
        underflow = (size * torch.finfo(lengths.dtype).tiny) ** 0.5
        squares = lengths.to(q.dtype).square()
        slack = 2 * dot_error(size, lengths.dtype) * squares + (2 * underflow**2 + self.error)
        reach = (lengths if centred else lengths + centre.norm()).to(q.dtype) + underflow
        # The squares of a huge cue overflow long before its scores do.
        length = q.norm(dim=1).minimum(q.abs().amax(1) * size**0.5) + underflow
        scale = length * (2 * gamma + BFLOAT16_ERROR if bfloat16 else gamma)
        offsets = slack - squares / 2

        def upper_bounds(tile: slice) -> tuple[Tensor]:
            p = points[tile].to(q.dtype)
            p = p - centre if centred else p
            bounds = torch.addr(offsets[tile], scale, reach[tile])
            return (bounds.add_(_bfloat16_product(q, p)) if bfloat16 else bounds.addmm_(q, p.T),)

        tiles = chunks(len(points), max(len(q), size // (1 if centred else 4)))
        width = k + (BFLOAT16_SPARE if bfloat16 else SPARE)
        rows, upper = _highest(((tile, upper_bounds(tile)) for tile in tiles), width, allowed)
        lower = upper - 2 * (scale[:, None] * reach[rows] + slack[rows])
        safe = (length + reach.max()) * reach.max() < torch.finfo(q.dtype).max / 8
        return Shortlist(rows, torch.where(safe[:, None], lower, torch.nan), upper)

    def _write(self, slots: Tensor, points: Tensor) -> None:
        for part in chunks(*points.shape):
            self.lengths[slots[part]] = (points[part] - self.centre).norm(dim=1)

    def _erase(self, slots: Tensor) -> None:
        self.lengths[slots] = 0


def masked_shortlist(
    metric: Metric, cues: Tensor, points: Tensor, k: int, allowed: Filter, mask: Tensor
) -> Shortlist:
    """The shortlist on the observed entries, for which no stored summary of a key can serve."""

    def score_bounds(tile: slice) -> tuple[Tensor, Tensor]:
        nearest, furthest = metric.square_bounds(cues, points[tile], mask)
        return nearest.neg_(), furthest.neg_().nan_to_num_(neginf=torch.nan)

    tiles = chunks(len(points), max(cues.shape))
    rows, upper, lower = _highest(((t, score_bounds(t)) for t in tiles), k + SPARE, allowed)
    return Shortlist(rows, lower.where(rows >= 0, -torch.inf), upper)


def suits_bfloat16(cues: Tensor, points: Tensor) -> bool:
    """Whether a first pass in bfloat16 pays: the device needs it in hardware, with float32 sums."""
    large = len(cues) >= MANY and len(points) >= BFLOAT16_KEYS
    single = cues.dtype == compute_dtype(points.dtype) == torch.float32
    return large and single and has_bfloat16(points.device)


def has_bfloat16(device: torch.device) -> bool:
    nvidia = device.type == "cuda" and torch.version.hip is None
    return nvidia and torch.cuda.get_device_capability(device) >= (8, 0)


def _bfloat16_product(q: Tensor, p: Tensor) -> Tensor:
    q, p = q.bfloat16(), p.bfloat16()
    return torch.mm(q, p.T, out_dtype=torch.float32) if q.is_cuda else q.float() @ p.float().T


def _highest(
    tiles: Iterable[tuple[slice, tuple[Tensor, ...]]], width: int, allowed: Filter
) -> list[Tensor]:
    """The rows [B, width] with the highest upper bounds, those bounds, and any others at the rows.

    Each tile of keys comes with its bounds [B, T], of which the first is the upper one.
    """
    best: list[Tensor] = []
    for tile, (upper, *others) in tiles:
        if not best:
            empty = upper.new_full((len(upper), width), -torch.inf)
            best = [torch.zeros_like(empty, dtype=torch.long), *[empty] * (1 + len(others))]
        if (hidden := allowed.hidden(tile.start, tile.start + upper.shape[1])) is not None:
            upper.masked_fill_(hidden, -torch.inf)
        top, column = upper.topk(min(width, upper.shape[1]), sorted=False)
        new = column + tile.start, top, *(other.gather(1, column) for other in others)
        joined = [torch.cat(pair, 1) for pair in zip(best, new, strict=True)]
        place = joined[1].topk(width).indices
        best = [part.gather(1, place) for part in joined]
    return [best[0].masked_fill_(best[1] == -torch.inf, -1), *best[1:]]


def _trimmed_mean(sample: Tensor) -> Tensor:
    """The mean [d] of some points, without the eighth that is furthest from the rest."""
    sample = sample.to(compute_dtype(sample.dtype))
    distance = (sample - median_row(sample, len(sample) + 1)).abs().sum(1)
    kept = distance.argsort()[: len(sample) - len(sample) // 8]
    return torch.nan_to_num(sample[kept].mean(0), 0, 0, 0)
