"""The prefilters for processors with AVX2, which hold the keys in one byte per coordinate.

`kernels.byte_search` and `kernels.axes_search` have the bounds and the loops. This module holds the
codes, and shares out the work in calls that are short enough for an interrupt to get between them.
"""

import math
from functools import cache, partial
from types import ModuleType
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torch_tln import kernels
from torch_tln._utils.numerics import chunks, is_accelerator
from torch_tln.kernels.jit import array, in_parallel
from torch_tln.search.axes import RANGE, Axes
from torch_tln.search.axes_prefilter import TRIAL, AxesPrefilter
from torch_tln.search.filter import Filter
from torch_tln.search.metric import Metric
from torch_tln.search.prefilter import Prefilter, Shortlist

#: Cues that are searched in one pass over the codes.
BLOCK = 64
#: Products of two entries that make it worth waking another thread, and the most in one call.
GRAIN, LONGEST_CALL = 1 << 23, 1 << 35
#: Reading a key in full costs about as much as this many keys in a matrix product.
FULL_READ = 16
#: With more dimensions than this, a product of codes could overflow 32 bits.
WIDEST = 1 << 20
#: Keys whose codes are interleaved in one panel, as the kernel expects them.
PANEL = 16
#: The axes that are scanned for every key, and the most bytes in a key's record of further ones.
HEAD, LONGEST_RECORD = 64, 192
#: The bytes of floats at the end of a record, and those that each key takes beside it and its head.
RECORD_TERMS, OVERHEAD = 16, 32
#: Reading a record, and a key's byte, cost about as much as scanning this many bytes of codes.
RECORD_READ, BYTE_READ = 3500, 14

_run = partial(kernels.run, "byte_search")


@cache
def _has_avx2() -> bool:
    return torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def is_available() -> bool:
    """Whether this machine can run the kernels. The first call imports the compiler."""
    return _has_avx2() and bool(_run(lambda loops: loops.supported()))


def suits(points: Tensor) -> bool:
    """Whether the kernels could search these points, as far as that shows without a compiler."""
    fits = points.is_contiguous() and points.shape[1] <= WIDEST
    return fits and not is_accelerator(points.device) and _has_avx2()


class _Lists(NamedTuple):
    """The arguments in which `byte_search.scan` works, for several scans [S] of the cues [B]."""

    budgets: np.ndarray
    floors: np.ndarray
    counts: np.ndarray
    entries: np.ndarray

    @staticmethod
    def empty(scans: int, count: int, k: int, budget: int) -> "_Lists":
        lead = scans, count
        floors, entries = np.full((*lead, k), -np.inf), np.empty((*lead, 2 * k + 32, 3))
        return _Lists(np.full(lead, budget), floors, np.zeros(lead, np.int64), entries)

    def of(self, scan: int, cues: slice) -> list[np.ndarray]:
        return [part[scan, cues] for part in self]

    def shortlist(self) -> Shortlist | None:
        _, count, k = self.floors.shape
        width = max(k, int(self.counts.sum(0).max())) + 1
        rows, bounds = np.empty((count, width), np.int64), np.empty((2, count, width))

        def gather(loops: ModuleType) -> Shortlist:
            loops.gather(self.budgets, self.counts, self.entries, rows, bounds)
            return Shortlist(*map(torch.from_numpy, (rows, bounds[0], bounds[1])))

        return _run(gather)


class BytePrefilter(Prefilter):
    """The points' codes in `panels`, and their steps, errors and lengths in `terms`."""

    def __init__(self, metric: Metric, points: Tensor, alive: Tensor | None) -> None:
        super().__init__(metric, points, alive)
        self.halves, self.origin = _halves(points.dtype), self.centre.double().numpy()
        shape = -(-self.slots // PANEL), -(-points.shape[1] // 4), PANEL
        self.panels, self.terms = _aligned_zeros(shape), np.zeros((4, self.slots))
        self.usable = True

    def shortlist(self, cues: Tensor, points: Tensor, k: int, allowed: Filter) -> Shortlist | None:
        """Nothing is known of a cue whose numbers are too extreme, or that has too many ties.

        The same goes if the codes are so coarse that matrix products would be faster than reading
        each of the keys that they leave.
        """
        if not self.usable:
            return None
        lists = _run(lambda loops: self._scan(loops, cues, points, k, allowed))
        return lists and lists.shortlist()

    def _scan(
        self, loops: ModuleType, cues: Tensor, points: Tensor, k: int, allowed: Filter
    ) -> _Lists:
        count, (total, size), raw_cues = len(cues), points.shape, _raw(cues)
        visible, exclude = _filter_arrays(allowed, count)
        keys = _raw(points), visible, self.halves, self.origin
        wanted, classes = (
            np.empty(0, np.int64) if allowed.classes is None else labels.contiguous().numpy()
            for labels in (allowed.wanted, cast(Tensor, allowed.classes))
        )
        stored = classes, allowed.same, *keys, self.first, self.panels, self.terms
        # A few cues are bound by memory traffic, so the threads share the keys and not the cues.
        threads = min(torch.get_num_threads(), total * size * max(4, count) // GRAIN)
        parts = max(1, threads) if count < BLOCK else 1
        budget = 64 + 32 * k + total // parts // min(count, FULL_READ)
        lists = _Lists.empty(parts, count, k, budget)

        def scan(part: int, some: slice, begin: int, end: int) -> None:
            given, state = (raw_cues[some], exclude[some], wanted[some]), lists.of(part, some)
            loops.scan(*given, *stored, begin, end, self.error, *state)

        def by_keys(begin: int, end: int, start: int, stop: int) -> None:
            for part in range(start, stop):
                ends = (begin + (end - begin) * n // parts for n in (part, part + 1))
                scan(part, slice(None), *ends)

        def by_cues(begin: int, end: int, start: int, stop: int) -> None:
            for block in range(start, stop, BLOCK):
                some = slice(block, min(block + BLOCK, stop))
                scan(0, some, begin, end)
                if some.stop < stop and (lists.budgets[0, some] < 0).mean() > 0.75:
                    # The rest would fare no better.
                    lists.budgets[0, some.stop : stop] = -1
                    return

        step = max(PANEL, LONGEST_CALL // (size * max(count, FULL_READ)))
        for begin in range(0, total, step):
            end = min(begin + step, total)
            if parts > 1:
                in_parallel(partial(by_keys, begin, end), parts)
            else:
                in_parallel(partial(by_cues, begin, end), count, max(4, GRAIN // (total * size)))
        return lists

    def _write(self, slots: Tensor, points: Tensor) -> None:
        def encode(loops: ModuleType, slots: np.ndarray, raw: np.ndarray) -> bool:
            def some(start: int, stop: int) -> None:
                place = slots[start:stop], self.panels, self.terms
                if not loops.encode_keys(raw[start:stop], self.halves, self.origin, *place):
                    self.usable = False

            in_parallel(some, len(slots), GRAIN // 64 // points.shape[1])
            return True

        for part in chunks(len(points), points.shape[1] // 16) if len(points) else ():
            if not _run(partial(encode, slots=slots[part].numpy(), raw=_raw(points[part]))):
                self.usable = False

    def _erase(self, slots: Tensor) -> None:
        _erase_codes(self.panels, self.terms, slots.numpy())


class ByteAxesPrefilter(AxesPrefilter):
    """The codes of the keys' first coordinates in `panels`, and of further ones in `records`."""

    def __init__(self, metric: Metric, points: Tensor, alive: Tensor | None) -> None:
        super().__init__(metric, points, alive)
        self.halves, self.origin = _halves(points.dtype), self.centre.double().numpy()
        slots, rest = (0, 0) if self.axes is None else (self.slots, self.axes.levels[1] - HEAD)
        self.panels = _aligned_zeros((-(-slots // PANEL), HEAD // 4, PANEL))
        self.records = _aligned_zeros((slots, (rest + RECORD_TERMS) // 4)).view(np.int8)
        self.terms = np.zeros((3, slots), np.float32)

    @staticmethod
    def levels(points: Tensor) -> tuple[int, ...]:
        """All that is held for a key takes at most a tenth of the key's memory."""
        room = points.shape[1] * min(4, points.element_size()) // 10 - HEAD - OVERHEAD
        rest = min(room // 16 * 16, LONGEST_RECORD) - RECORD_TERMS
        return (HEAD, HEAD + rest) if rest > 0 else ()

    def _shortlist(
        self, axes: Axes, cues: Tensor, points: Tensor, k: int, allowed: Filter
    ) -> Shortlist | None:
        count, (total, size) = len(cues), points.shape
        visible, exclude = _filter_arrays(allowed, count)
        given = _raw(cues), exclude, *(part.numpy() for part in axes.reduce(cues))
        keys = _raw(points), visible, self.halves, self.origin
        stored = *keys, self.first, self.panels, self.terms, self.records
        # Costs are in records. A scan of all coordinates reads a few times k keys in full as well.
        full_read = 1 + BYTE_READ * size * points.element_size() // RECORD_READ
        full_scan = total * size // RECORD_READ + 2 * k * full_read
        # That scan waits for memory unless many cues share it, so a small batch avoids it longer.
        budget = full_scan * (1 if count > 4 * BLOCK else 4)
        lists = _Lists.empty(1, count, k, budget)
        block = max(1, min(BLOCK, LONGEST_CALL // (total * size)))

        def scan(loops: ModuleType, start: int, stop: int) -> None:
            begin, end = start, min(start + block, start + TRIAL, stop)
            while begin < stop:
                some = slice(begin, end)
                own = (part[some] for part in given)
                loops.scan(*own, *stored, self.error, full_read, RANGE, *lists.of(0, some))
                spent = (budget - lists.budgets[0, start:end]).sum() / full_scan
                if self._gives_up(spent, end - start):
                    lists.budgets[0, end:stop] = -1
                    return
                begin, end = end, min(end + block, stop)

        def scan_all(loops: ModuleType) -> bool:
            in_parallel(partial(scan, loops), count, 4)
            return True

        return lists.shortlist() if kernels.run("axes_search", scan_all) else None

    def _write(self, slots: Tensor, points: Tensor) -> None:
        def encode(arrays: list[np.ndarray], loops: ModuleType) -> bool:
            def some(start: int, stop: int) -> None:
                given = (column[start:stop] for column in arrays)
                loops.encode_keys(*given, self.panels, self.terms, self.records)

            in_parallel(some, len(arrays[0]), 256)
            return True

        for part in chunks(*points.shape) if len(points) else ():
            if (axes := self.axes) is None:
                return
            arrays = [tensor.numpy() for tensor in (*axes.reduce(points[part]), slots[part])]
            in_range = bool((arrays[2] < RANGE).all())
            if not (in_range and kernels.run("axes_search", partial(encode, arrays))):
                self.axes = None

    def _erase(self, slots: Tensor) -> None:
        if len(self.records):
            _erase_codes(self.panels, self.terms, slots.numpy())
            self.records[slots.numpy()] = 0


def measure(cues: Tensor, points: Tensor, rows: Tensor) -> Tensor | None:
    """`metric.distances_to_rows` in float64, if the kernels are loaded and the numbers float32."""
    single = cues.dtype == points.dtype == torch.float32
    if not (single and suits(points) and kernels.is_worthwhile("byte_search", 0)):
        return None
    q, p, listed, found = array(cues), array(points), array(rows), np.empty(rows.shape)

    def in_threads(loops: ModuleType) -> Tensor:
        def some(start: int, stop: int) -> None:
            loops.measure(q[start:stop], p, listed[start:stop], found[start:stop])

        work = listed.shape[1] * q.shape[1]
        in_parallel(some, len(q), GRAIN // 32 // work, block=LONGEST_CALL // 256 // work)
        return torch.from_numpy(found)

    return _run(in_threads)


def _filter_arrays(allowed: Filter, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The visible rows, or no entry if all are, and the rows [count, E] to exclude."""
    visible, exclude = allowed.visible, allowed.exclude
    return (
        np.empty(0, bool) if visible is None else visible.numpy(),
        np.empty((count, 0), np.int64) if exclude is None else exclude.contiguous().numpy(),
    )


def _erase_codes(panels: np.ndarray, terms: np.ndarray, slots: np.ndarray) -> None:
    panel, lane = np.divmod(slots, PANEL)
    panels[panel, :, lane] = 0
    terms[:, slots] = 0


def _raw(rows: Tensor) -> np.ndarray:
    """The bytes of each row, with no copy if the rows are contiguous."""
    if rows.dtype != torch.bfloat16 and rows.shape[1] > 1:
        return array(rows).view(np.uint8)
    flat = rows.detach().contiguous().as_strided((rows.numel(),), (1,))
    return flat.view(torch.uint8).numpy().reshape(len(rows), -1)


@cache
def _halves(dtype: torch.dtype) -> np.ndarray:
    """The value of each 16-bit number of this dtype, which Numba cannot read for itself."""
    numbers = torch.from_numpy(np.arange(1 << 16).astype(np.int16))
    return numbers.view(dtype).float().numpy() if dtype.itemsize == 2 else np.zeros(0, np.float32)


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros of uint32 that begin at a cache line. Their pages take no memory until written."""
    count = math.prod(shape)
    room = np.zeros(count + 16, np.uint32)
    skip = -room.ctypes.data % 64 // 4
    return room[skip : skip + count].reshape(shape)
