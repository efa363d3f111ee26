"""The prefilter for processors with AVX2: a copy of the points in one byte per entry.

`kernels.byte_search` has the bound and the loops. This module holds the copy and shares out the
work, in calls that are short enough for an interrupt to get through between them.
"""

from functools import cache, partial
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torch_tln import kernels
from torch_tln._utils.numerics import chunks
from torch_tln.kernels.jit import in_parallel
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

_run = partial(kernels.run, "byte_search")


@cache
def _has_avx2() -> bool:
    return torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def is_available() -> bool:
    """Whether this machine can run the kernels. The first call imports the compiler."""
    return _has_avx2() and bool(_run(lambda loops: loops.supported()))


class BytePrefilter(Prefilter):
    """The points' codes in `panels`, and their steps, errors and lengths in `terms`."""

    @staticmethod
    def suits(points: Tensor) -> bool:
        fits = points.is_cpu and points.is_contiguous() and points.shape[1] <= WIDEST
        return fits and is_available()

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
        return _run(lambda loops: self._scan(loops, cues, points, k, allowed))

    def _scan(
        self, loops: ModuleType, cues: Tensor, points: Tensor, k: int, allowed: Filter
    ) -> Shortlist:
        count, (total, size), raw_cues = len(cues), points.shape, _raw(cues)
        visible = np.empty(0, bool) if allowed.visible is None else allowed.visible.numpy()
        exclude = np.empty((count, 0), np.int64)
        exclude = exclude if allowed.exclude is None else allowed.exclude.contiguous().numpy()
        stored = (
            _raw(points),
            visible,
            self.halves,
            self.origin,
            self.first,
            self.panels,
            self.terms,
        )
        # A few cues are bound by memory traffic, so the threads share the keys and not the cues.
        threads = min(torch.get_num_threads(), total * size * max(4, count) // GRAIN)
        parts = max(1, threads) if count < BLOCK else 1
        budgets = np.full((parts, count), 64 + 32 * k + total // parts // min(count, FULL_READ))
        floors, counts = np.full((parts, count, k), -np.inf), np.zeros((parts, count), np.int64)
        entries = np.empty((parts, count, 2 * k + 32, 3))

        def scan(part: int, some: slice, begin: int, end: int) -> None:
            state = budgets[part, some], floors[part, some], counts[part, some], entries[part, some]
            loops.scan(raw_cues[some], exclude[some], *stored, begin, end, self.error, *state)

        def by_keys(begin: int, end: int, start: int, stop: int) -> None:
            for part in range(start, stop):
                ends = (begin + (end - begin) * n // parts for n in (part, part + 1))
                scan(part, slice(None), *ends)

        def by_cues(begin: int, end: int, start: int, stop: int) -> None:
            for block in range(start, stop, BLOCK):
                some = slice(block, min(block + BLOCK, stop))
                scan(0, some, begin, end)
                if some.stop < stop and (budgets[0, some] < 0).mean() > 0.75:
                    # The rest would fare no better.
                    budgets[0, some.stop : stop] = -1
                    return

        step = max(PANEL, LONGEST_CALL // (size * max(count, FULL_READ)))
        for begin in range(0, total, step):
            end = min(begin + step, total)
            if parts > 1:
                in_parallel(partial(by_keys, begin, end), parts)
            else:
                in_parallel(partial(by_cues, begin, end), count, max(4, GRAIN // (total * size)))
        width = max(k, int(counts.sum(0).max())) + 1
        rows, bounds = np.empty((count, width), np.int64), np.empty((2, count, width))
        loops.gather(budgets, counts, entries, rows, bounds)
        return Shortlist(*map(torch.from_numpy, (rows, bounds[0], bounds[1])))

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
        panel, lane = np.divmod(slots.numpy(), PANEL)
        self.panels[panel, :, lane] = 0
        self.terms[:, slots.numpy()] = 0


def _raw(rows: Tensor) -> np.ndarray:
    """The bytes of each row, with no copy if the rows are contiguous."""
    flat = rows.detach().contiguous().as_strided((rows.numel(),), (1,))
    return flat.view(torch.uint8).numpy().reshape(len(rows), -1)


@cache
def _halves(dtype: torch.dtype) -> np.ndarray:
    """The value of each 16-bit number of this dtype, which Numba cannot read for itself."""
    numbers = torch.from_numpy(np.arange(1 << 16).astype(np.int16))
    return numbers.view(dtype).float().numpy() if dtype.itemsize == 2 else np.zeros(0, np.float32)


def _aligned_zeros(shape: tuple[int, int, int]) -> np.ndarray:
    """Zeros of uint32 that begin at a cache line. Their pages take no memory until written."""
    count = shape[0] * shape[1] * shape[2]
    room = np.zeros(count + 16, np.uint32)
    skip = -room.ctypes.data % 64 // 4
    return room[skip : skip + count].reshape(shape)
