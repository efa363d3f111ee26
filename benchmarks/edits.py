"""The cost of editing and filtering a large memory with the nearest encoder."""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count, cycle
from pathlib import Path

import faiss
import numpy as np
import torch
from torch import Tensor

from benchmarks import report
from benchmarks.nearest import flat_index
from benchmarks.rows import CUES, HEAD, Row, require, row
from benchmarks.scale import resident
from benchmarks.timing import once, race, summarise
from torch_tln import AssociativeMemory

KEYS, SIZE = 100_000, 384
#: Steps in one round of edits. Their mean is taken, so that occasional upkeep counts.
STEPS = 20


def edit_rows(keys: Tensor) -> Iterator[Row]:
    memory = report.filled(keys, "nearest")
    yield forget_row(memory, keys)
    yield growth_row(memory, report.filled(keys[: KEYS // 10], "nearest"))

    memory, versions = report.filled(keys, "nearest"), cycle([keys + 1, keys])
    result = race(
        lambda: memory.update(memory.ids, keys=next(versions)),
        partial(report.filled, keys, "nearest"),
        rounds=5,
    )
    yield row("`update(keys=)` of every row", "our own fresh store", result, 1.2)

    tenths = [torch.randperm(KEYS, device=keys.device)[: KEYS // 10] for _ in range(16)]
    for number in (CUES, 1):
        search = partial(memory.search, torch.randn_like(keys[:number]), 1)
        agree = require(torch.isin(search(among=tenths[0]).index, tenths[0]), 1, "the filter")
        for name, filters in (
            ("the same tenth", cycle(tenths[:1])),
            ("another tenth", cycle(tenths)),
        ):
            result = race(partial(search_among, search, filters), search, rounds=7)
            work = f"search {number:,} among {name} of the ids each time"
            yield row(work, "our own whole search", result, 0.5, agree)


def search_among(search: Callable[..., object], filters: Iterator[Tensor]) -> None:
    search(among=next(filters))


def edit(memory: AssociativeMemory, id_: int, key: Tensor) -> None:
    memory.forget(id_)
    memory.store(key)


def forget_row(memory: AssociativeMemory, keys: Tensor) -> Row:
    """Both sides lose the same patterns. In faiss, each removal renumbers the later ones."""
    index, fresh = flat_index(keys), torch.randn(9 * STEPS, SIZE, device=keys.device)
    host = fresh.cpu().numpy()

    def ours(first: int) -> None:
        for step in range(first, first + STEPS):
            edit(memory, 500 * step + 1, fresh[step])
            memory.search(fresh[step] + 0.1, 1)

    def peer(first: int) -> None:
        for step in range(first, first + STEPS):
            index.remove_ids(faiss.IDSelectorRange(499 * step + 1, 499 * step + 2))
            index.add(host[step : step + 1])
            index.search(host[step : step + 1] + 0.1, 1)

    rounds = [
        [once(partial(side, first)) / STEPS for side in (ours, peer)]
        for first in range(0, len(fresh), STEPS)
    ]
    theirs = torch.from_numpy(index.reconstruct_n(0, index.ntotal))
    agree = require((memory.keys.cpu() == theirs).all(1), 1, "faiss")
    result = summarise(*zip(*rounds, strict=True))
    return row("forget one, store one, search one", "faiss `IndexFlatL2`", result, 0.3, agree)


def growth_row(large: AssociativeMemory, small: AssociativeMemory) -> Row:
    def edits(memory: AssociativeMemory, ids: Iterator[int]) -> float:
        keys = torch.randn(STEPS, SIZE, device=memory.device)
        return sum(once(partial(edit, memory, next(ids), key)) for key in keys) / STEPS

    sides = [partial(edits, memory, count(2, 10)) for memory in (large, small)]
    rounds = [[side() for side in sides] for _ in range(15)]
    result = summarise(*zip(*rounds, strict=True))
    return row("forget one, store one", "ours with a tenth of the keys", result, 1.2)


def peak_of_mapped_store(path: Path) -> tuple[float, float]:
    """The growth of the peak resident size, and the part of it that is the file's own pages."""
    array = np.load(path, mmap_mode="r")
    AssociativeMemory(SIZE, encoder="nearest").store(np.ones((2000, 1)).cumsum(0) * np.ones(SIZE))
    Path("/proc/self/clear_refs").write_text("5")
    before, mapped = resident("VmRSS"), resident("RssFile")
    AssociativeMemory(SIZE, encoder="nearest").store(array)
    size = array.nbytes / 1e6
    return (resident("VmHWM") - before) / size, (resident("RssFile") - mapped) / size


def write(page: Path, device: torch.device, measure_memory: bool) -> None:
    torch.manual_seed(0)
    keys = torch.randn(KEYS, SIZE, device=device)
    rows, caption = list(edit_rows(keys)), f"{KEYS:,} Gaussian keys of d = {SIZE}. "
    if measure_memory:
        fresh = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, fresh) as pool:
            np.save(path := Path(folder, "keys.npy"), keys.numpy())
            peak, mapped = pool.submit(peak_of_mapped_store, path).result()
        caption += (
            f"Storing them from a memory-mapped file raises the peak resident size by {peak:.2f} "
            f"times their size. Of that, {mapped:.2f} is the file's own pages. "
        )
    report.write_table(page, "edits", HEAD, rows, f"{caption}{report.hardware(device)}.")
