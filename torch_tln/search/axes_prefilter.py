"""The prefilter on principal axes in plain PyTorch, for any processor or device."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln._utils.numerics import chunk_size, chunks, dot_error, is_accelerator
from torch_tln.search.axes import RANGE, Axes
from torch_tln.search.filter import Filter
from torch_tln.search.metric import Metric, distances_to_rows
from torch_tln.search.prefilter import SPARE, Prefilter, Shortlist, sample_of

#: The axes come from this many keys, and from a tenth of all as far as those have so many entries.
SAMPLE, SAMPLE_ENTRIES = 1000, 1 << 22
#: The summaries of all keys take at most this share of the memory of the keys.
SHARE = 1 / 12
#: The numbers in one summary, at least and at most.
NARROWEST, WIDEST = 16, 128
#: Reading a key in full costs about as much as this many keys in a matrix product, on the host and
#: on an accelerator. The second is an estimate from the ratio of arithmetic to memory bandwidth.
FULL_READ, ACCELERATOR_FULL_READ = 32, 128
#: Bounds that share one maximum, or peak, and keys that are read together.
GROUP, RUN = 32, 16
#: Cues that show whether the axes pay, before the rest of a batch is tried.
TRIAL = 16
#: Bounding all keys by their heads costs about this share of a scan of all their entries.
HEADS = 0.2
#: After a search in which they did not pay, smaller batches skip them for this many cues.
PAUSE = 256


class AxesPrefilter(Prefilter):
    """What the prefilters on principal axes share. Without useful `axes`, they hold nothing."""

    def __init__(self, metric: Metric, points: Tensor, alive: Tensor | None) -> None:
        super().__init__(metric, points, alive)
        levels, self.paused = self.levels(points), 0
        more = min(len(points) // 10, SAMPLE_ENTRIES // points.shape[1])
        with torch.inference_mode(False):
            sample = sample_of(points, alive, SAMPLE + more)
            self.axes = Axes.fit(sample, self.centre, levels) if levels else None

    @staticmethod
    def levels(points: Tensor) -> tuple[int, ...]:
        """The `Axes.levels` for which there is room beside these points; empty if none."""
        raise NotImplementedError

    def shortlist(self, cues: Tensor, points: Tensor, k: int, allowed: Filter) -> Shortlist | None:
        """Nothing is known of a cue for which too many keys would have to be read."""
        if (axes := self.axes) is None:
            return None
        if self.paused > 0 and len(cues) < PAUSE:
            self.paused -= len(cues)
            return None
        return self._shortlist(axes, cues, points, k, allowed)

    def _shortlist(
        self, axes: Axes, cues: Tensor, points: Tensor, k: int, allowed: Filter
    ) -> Shortlist | None:
        raise NotImplementedError

    def _gives_up(self, spent: float, tried: int) -> bool:
        """Whether the rest of a batch should go on to the next prefilter untried.

        The cues that were `tried` have `spent` as much as so many scans of all entries, counting
        the scans that some of them still need.
        """
        if gives_up := tried >= TRIAL and spent > (1 - HEADS) * tried:
            self.paused = PAUSE
        return gives_up


class FloatAxesPrefilter(AxesPrefilter):
    """One matrix product with the keys' `summaries` bounds all scores. Few keys are then read.

    A summary is a key's head, the length of its tail, and minus half its squared length.
    """

    def __init__(self, metric: Metric, points: Tensor, alive: Tensor | None) -> None:
        super().__init__(metric, points, alive)
        shape = (0, 0) if self.axes is None else (self.slots, self.axes.levels[0] + 2)
        with torch.inference_mode(False):
            self.summaries = points.new_empty(shape, dtype=torch.float32)

    @staticmethod
    def levels(points: Tensor) -> tuple[int, ...]:
        room = int(SHARE * points.shape[1] * min(4, points.element_size()) / 4)
        return () if room < NARROWEST else (min(room // 8 * 8, WIDEST) - 2,)

    def _shortlist(
        self, axes: Axes, cues: Tensor, points: Tensor, k: int, allowed: Filter
    ) -> Shortlist | None:
        count, total = len(cues), len(points)
        cost = ACCELERATOR_FULL_READ if is_accelerator(cues.device) else FULL_READ
        budget = total // min(cost, 4 * count)  # A product with few cues waits for memory too.
        if 16 * k > budget or (2 * k + SPARE) * GROUP > total:
            return None
        heads, tails, halves = axes.reduce(cues)
        halves = halves.where(halves < RANGE, torch.nan)
        q = torch.cat([heads, tails, torch.ones_like(tails)], 1)
        rows = cues.new_full((count, k + SPARE), -1, dtype=torch.long)
        squares = cues.new_full(rows.shape, torch.inf)
        known = torch.zeros_like(halves, dtype=torch.bool)
        step = max(1, min(count, 2 * chunk_size(cues.device) // total))
        step, padded = step // 16 * 16 or step, -(-total // GROUP) * GROUP
        buffer = q.new_empty(padded * step)
        summaries, spent = self.summaries[self.first : self.first + total], 0.0
        for start in range(0, count, step):
            some = slice(start, min(start + step, count))
            # With the cues last, the product takes half as long as with the keys last.
            bounds = buffer[: padded * (some.stop - start)].view(padded, -1)
            torch.mm(summaries, q[some].T, out=bounds[:total])
            bounds[total:] = -torch.inf
            if (hidden := allowed.for_cues(some).hidden(0, total)) is not None:
                bounds[:total].masked_fill_(hidden.T, -torch.inf)
            groups = bounds.unflatten(0, (-1, GROUP))
            groups, peaks = groups.permute(2, 0, 1), groups.amax(1).T.contiguous()
            floor = self._floor(cues[some], halves[some], points, groups, peaks, k)
            listed, counts = _reaching(groups, peaks, floor, budget)
            rows[some], squares[some] = _nearest(cues[some], points, listed, k + SPARE)
            known[some] = counts > 0
            spent += int(counts.where(counts > 0, budget).sum()) / budget
            if self._gives_up(spent, some.stop):
                break
        error = self._square_error(squares.nan_to_num(posinf=0), cues.shape[1])
        lower = (-squares - error).where(known[:, None], torch.nan)
        return Shortlist(rows, lower, error - squares)

    def _floor(
        self, cues: Tensor, halves: Tensor, points: Tensor, groups: Tensor, peaks: Tensor, k: int
    ) -> Tensor:
        """A score [b] that k keys reach, from reading the best of the highest groups."""
        peaks, group = peaks.topk(2 * k + SPARE, sorted=False)
        inside = groups.gather(1, group[:, :, None].expand(-1, -1, GROUP)).argmax(2)
        rows = (group * GROUP + inside).clamp(max=len(points) - 1)
        squares = (
            distances_to_rows(cues, points, rows).square_().where(peaks > -torch.inf, torch.inf)
        )
        kth = squares.topk(k, largest=False).values[:, -1]
        return halves - (kth + 2 * self._square_error(kth, cues.shape[1])) / 2

    def _square_error(self, squares: Tensor, size: int) -> Tensor:
        """A bound on the error of these squared distances, with that of the points themselves."""
        least = 4 * size * torch.finfo(squares.dtype).tiny + 2 * self.error
        return squares * (4 * dot_error(size, squares.dtype)) + least

    def _write(self, slots: Tensor, points: Tensor) -> None:
        for part in chunks(*points.shape):
            if (axes := self.axes) is None:
                return
            heads, tails, halves = axes.reduce(points[part])
            self.summaries[slots[part]] = torch.cat([heads, tails, -halves[:, None]], 1)
            if not (halves < RANGE).all():
                self.axes = None

    def _erase(self, slots: Tensor) -> None:
        if len(self.summaries):
            self.summaries[slots] = 0


def _reaching(groups: Tensor, peaks: Tensor, floor: Tensor, budget: int) -> tuple[Tensor, Tensor]:
    """The rows [b, W] whose bounds reach the floor, followed by -1, and their number [b].

    W is a multiple of `RUN`. A cue gets no row if it has no floor, or would exceed the budget.
    """
    floor = floor.where(floor > -torch.inf, torch.nan)
    cue, group = (peaks >= floor[:, None]).nonzero(as_tuple=True)
    which, inside = (groups[cue, group] >= floor[cue, None]).nonzero(as_tuple=True)
    rows = pad(group[which] * GROUP + inside, (0, 1), value=-1)
    starts = torch.searchsorted(cue[which], torch.arange(len(groups) + 1, device=cue.device))
    counts = starts.diff().where(starts.diff() <= budget, 0)
    places = torch.arange(-(-int(counts.max()) // RUN) * RUN, device=cue.device)
    return rows[(starts[:-1, None] + places).where(places < counts[:, None], -1)], counts


def _nearest(cues: Tensor, points: Tensor, listed: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The nearest rows [b, width] of those `listed` [b, W], and their squared distances."""
    listed = pad(listed, (0, -(-width // RUN) * RUN), value=-1)
    runs = listed.unflatten(1, (-1, RUN))
    cue, run = (runs[:, :, 0] >= 0).nonzero(as_tuple=True)
    squares = cues.new_full(runs.shape, torch.inf)
    if len(cue):
        some = cues.index_select(0, cue)
        squares[cue, run] = distances_to_rows(some, points, runs[cue, run]).square_()
    squares, place = squares.flatten(1).topk(width, largest=False)
    return listed.gather(1, place), squares
