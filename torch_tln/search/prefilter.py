"""Prefilters: cheap bounds on every key's score, which leave few keys for the re-ranker.

The nearest key has the largest score q·p - |p|²/2. The points of the cue q and of the key p are
taken from a centre among the keys, since the round-off of a score grows with their lengths. Any
centre gives true bounds, and a good one gives tight ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln._utils.numerics import chunks, compute_dtype, dot_error, wait_for
from torch_tln._utils.precision import product_error, reduced_products
from torch_tln.search.filter import Filter
from torch_tln.search.metric import Metric, median_row

#: Keys that the centre is estimated from.
SAMPLE = 64
#: Runners-up that each cue keeps beyond the k it is asked for, in full and in reduced precision.
SPARE, REDUCED_SPARE = 8, 56
#: With this many cues, a centred copy of each tile of keys costs little beside its product.
MANY = 128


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
        self.centre = _trimmed_mean(sample_of(points, alive, SAMPLE))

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

    It holds four `terms` for each key. The error of a score is at most the length of the cue, times
    a share that depends on the precision, times the key's *reach*, plus its *slack*. The terms are
    the slack, the reach without and with centring, and the slack less half the squared length.
    """

    def __init__(self, metric: Metric, points: Tensor, alive: Tensor | None) -> None:
        super().__init__(metric, points, alive)
        with torch.inference_mode(False):
            self.terms = points.new_zeros((4, self.slots), dtype=self.centre.dtype)

    def shortlist(
        self, cues: Tensor, points: Tensor, k: int, allowed: Filter, quick: bool = False
    ) -> Shortlist:
        """If `quick`, the keys are not centred, and multiplied in the process's own precision.

        Without centring, all scores of a cue are higher by the same amount.
        """
        size, centred = cues.shape[1], len(cues) >= MANY and not quick
        terms = self.terms[:, self.first : self.first + len(points)].to(cues.dtype)
        q, reach, offsets = cues - self.centre, terms[1 + centred], terms[3]
        share, width = 2 * dot_error(size, q.dtype), self.width(cues, k, quick)
        if reduced := quick and _reduced_error(cues):
            share = 2 * share + reduced  # Tensor cores cut their sums short where others round.
        length = torch.linalg.vector_norm(q, dim=1)
        if not (quick and q.dtype == torch.float32):
            # The squares of a huge cue overflow long before its scores do.
            length = length.minimum(q.abs().amax(1) * size**0.5)

        def upper_bounds(tile: slice) -> tuple[Tensor]:
            p = points[tile].to(q.dtype)
            p = p - self.centre if centred else p
            bounds = torch.addr(offsets[tile], length, reach[tile], alpha=share)
            with reduced_products() if reduced else nullcontext():
                return (bounds.addmm_(q, p.T),)

        copied = centred or points.dtype != q.dtype
        tiles = chunks(len(points), max(len(q), size // (1 if copied else 4)), device=q.device)
        rows, upper = _highest(((tile, upper_bounds(tile)) for tile in tiles), width, allowed)
        own = terms[:, rows]
        error = torch.addcmul(own[0], length[:, None], own[1 + centred], value=share)
        longest = reach.amax()
        safe = (length + longest) * longest < torch.finfo(q.dtype).max / 8
        return Shortlist(rows, upper.sub(error, alpha=2).where(safe[:, None], torch.nan), upper)

    @staticmethod
    def width(cues: Tensor, k: int, quick: bool) -> int:
        """The length of a shortlist for k neighbours."""
        return 2 * k + REDUCED_SPARE if quick and _reduced_error(cues) else k + SPARE

    def _write(self, slots: Tensor, points: Tensor) -> None:
        size, dtype = points.shape[1], self.terms.dtype
        gamma, underflow = dot_error(size, dtype), (size * torch.finfo(dtype).tiny) ** 0.5
        for part in chunks(*points.shape, device=points.device):
            length = (points[part] - self.centre).norm(dim=1) + underflow
            square, far = length.square(), length + self.centre.norm()
            # The last term stands for the squares of a cue that underflowed.
            slack = (
                2 * gamma * square + self.error + underflow * (1 + 4 * gamma) * (far + 2 * length)
            )
            self.terms[:, slots[part]] = torch.stack([slack, far, length, slack - square / 2])

    def _erase(self, slots: Tensor) -> None:
        self.terms[:, slots] = 0


def masked_shortlist(
    metric: Metric, cues: Tensor, points: Tensor, k: int, allowed: Filter, mask: Tensor
) -> Shortlist:
    """The shortlist on the observed entries, for which no stored summary of a key can serve."""

    def score_bounds(tile: slice) -> tuple[Tensor, Tensor]:
        nearest, furthest = metric.square_bounds(cues, points[tile], mask)
        return nearest.neg_(), furthest.neg_().nan_to_num_(neginf=torch.nan)

    tiles = chunks(len(points), max(cues.shape), device=cues.device)
    rows, upper, lower = _highest(((t, score_bounds(t)) for t in tiles), k + SPARE, allowed)
    return Shortlist(rows, lower.where(rows >= 0, -torch.inf), upper)


def sample_of(points: Tensor, alive: Tensor | None, count: int) -> Tensor:
    """At most `count` points. The oldest are left out, so that an evicted one leaves no trace."""
    rows = torch.arange(len(points), device=points.device)
    rows = rows if alive is None else rows[alive]
    rows = rows[len(rows) // 4 :]
    return points[rows[:: 1 + len(rows) // count]]


def _reduced_error(cues: Tensor) -> float:
    return product_error(cues.device) if cues.dtype == torch.float32 else 0.0


def _highest(
    tiles: Iterable[tuple[slice, tuple[Tensor, ...]]], width: int, allowed: Filter
) -> list[Tensor]:
    """The rows [B, width] with the highest upper bounds, those bounds, and any others at the rows.

    Each tile of keys comes with its bounds [B, T], of which the first is the upper one.
    """
    best: list[Tensor] = []
    may_run_out = False
    for tile, (upper, *others) in tiles:
        if (hidden := allowed.hidden(tile.start, tile.start + upper.shape[1])) is not None:
            upper.masked_fill_(hidden, -torch.inf)
            may_run_out = True
        top, column = upper.topk(min(width, upper.shape[1]), sorted=not best)
        rows = column + tile.start if tile.start else column
        new = [rows, top, *(other.gather(1, column) for other in others)]
        if best:
            joined = [torch.cat(pair, 1) for pair in zip(best, new, strict=True)]
            place = joined[1].topk(min(width, joined[1].shape[1])).indices
            new = [part.gather(1, place) for part in joined]
        best = new
    if missing := width - best[0].shape[1]:
        best = [
            pad(part, (0, missing), value=-torch.inf if n else -1) for n, part in enumerate(best)
        ]
    if may_run_out:
        best[0].masked_fill_(best[1] == -torch.inf, -1)
    return best


def _trimmed_mean(sample: Tensor) -> Tensor:
    """The mean [d] of some points, without the eighth that is furthest from the rest."""
    sample = sample.to(compute_dtype(sample.dtype))
    distance = (sample - median_row(sample, len(sample) + 1)).abs().sum(1)
    kept = distance.argsort()[: len(sample) - len(sample) // 8]
    return torch.nan_to_num(sample[kept].mean(0), 0, 0, 0)
