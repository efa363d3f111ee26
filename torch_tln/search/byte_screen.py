"""The screen for processors with AVX2: a copy of the keys in one byte per entry.

`byte_kernels` has the bound and the loops. This module holds the copy and shares out the work.
"""

from functools import cache
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torch_tln.kernels import jit
from torch_tln.search.screen import Screen

#: Cues that are searched in one pass over the codes.
BLOCK = 64
#: Products of two entries that make it worth waking another thread.
GRAIN = 1 << 23
#: Reading a key in full costs about as much as this many keys in a matrix product.
FULL_READ = 16
#: With more dimensions than this, a product of codes could overflow 32 bits.
WIDEST = 1 << 20


@cache
def kernels() -> ModuleType | None:
    """The compiled loops, or None if this machine cannot run them."""
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return None
    module = jit.load("torch_tln.search.byte_kernels")
    return module if module is not None and module.supported() else None


class ByteScreen(Screen):
    """The keys' codes in `panels`, and their steps, errors and lengths in `facts`."""

    @staticmethod
    def suits(keys: Tensor) -> bool:
        fits = keys.is_cpu and keys.is_contiguous() and keys.shape[1] <= WIDEST
        return fits and kernels() is not None

    def __init__(self, keys: Tensor) -> None:
        super().__init__(keys)
        loops = kernels()
        assert loops is not None
        self.loops, self.halves = loops, _halves(keys.dtype)
        self.origin = self.centre.double().numpy()
        shape = -(-self.slots // loops.PANEL), -(-keys.shape[1] // 4), loops.PANEL
        self.panels, self.facts = _aligned_zeros(shape), np.zeros((4, self.slots))
        self.in_range = True

    def find(self, cues: Tensor, keys: Tensor, k: int, exclude: Tensor | None) -> Tensor:
        """The rows [B, k] of the nearest keys, or a row of -1 for a cue that is left to others.

        A cue is left if its numbers are too extreme, or if the codes are too coarse to tell so many
        of its keys apart that matrix products would be faster than reading each.
        """
        count, (total, size) = len(cues), keys.shape
        if not self.in_range:
            return cues.new_full((count, k), -1, dtype=torch.long)
        raw_cues, raw_keys = _raw(cues), _raw(keys)
        barred = np.full(count, -1) if exclude is None else exclude.long().contiguous().numpy()
        # A few cues are bound by memory traffic, so the threads share the keys and not the cues.
        threads = min(torch.get_num_threads(), total * size * max(4, count) // GRAIN)
        parts = max(1, threads) if count < BLOCK else 1
        budget = 64 + 32 * k + total // parts // min(count, FULL_READ)
        budgets, heaps = np.full((parts, count), budget), np.full((parts, count, k, 3), -np.inf)
        screen = raw_keys, self.halves, self.origin, self.first, self.panels, self.facts

        def scan(part: int, some: slice) -> None:
            rows = total * part // parts, total * (part + 1) // parts
            state = budgets[part, some], heaps[part, some]
            self.loops.scan(raw_cues[some], barred[some], *screen, *rows, *state)

        def by_keys(start: int, stop: int) -> None:
            for part in range(start, stop):
                scan(part, slice(None))

        def by_cues(start: int, stop: int) -> None:
            for block in range(start, stop, BLOCK):
                some = slice(block, min(block + BLOCK, stop))
                scan(0, some)
                if (budgets[0, some] < 0).mean() > 0.75:  # The rest would fare no better.
                    budgets[0, some.stop : stop] = -1
                    return

        if parts > 1:
            jit.in_parallel(by_keys, parts)
        else:
            jit.in_parallel(by_cues, count, max(4, GRAIN // (total * size)))
        if parts > 1 or k > 1:
            self.loops.merge(raw_cues, raw_keys, self.halves, size, heaps)
        answered = budgets.min(0)[:, None] >= 0
        return torch.from_numpy(np.where(answered, heaps[0, :, :, 0], -1).astype(np.int64))

    def _write(self, slot: int, keys: Tensor) -> None:
        raw = _raw(keys)

        def encode(start: int, stop: int) -> None:
            place = slot + start, self.panels, self.facts
            if not self.loops.encode_keys(raw[start:stop], self.halves, self.origin, *place):
                self.in_range = False

        jit.in_parallel(encode, len(keys), GRAIN // 64 // keys.shape[1])

    def _erase(self, start: int, stop: int) -> None:
        panel, lane = np.divmod(np.arange(start, stop), self.loops.PANEL)
        self.panels[panel, :, lane] = 0
        self.facts[:, start:stop] = 0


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
