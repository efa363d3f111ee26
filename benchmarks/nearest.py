"""Time the nearest encoder beside exact searches of faiss and PyTorch, and compare the answers."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path
from unittest import mock

import faiss
import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from benchmarks import report
from benchmarks.report import filled, noisy
from benchmarks.rows import CUES, HEAD, Row, require, row
from benchmarks.timing import once, race, summarise
from torch_tln import AssociativeMemory
from torch_tln.search import byte_prefilter

KEYS = 60_000
#: The patterns that an online memory starts with.
ONLINE = 30_000
#: A row for a few cues takes the mean over this many, since some cues are harder than others.
TURNS = 64


class Contest:
    """A memory and faiss's two exact indexes, all of the same `keys` [M, d]."""

    def __init__(self, name: str, keys: Tensor) -> None:
        self.name, self.keys, self.memory = name, keys, filled(keys, "nearest")
        host, size = keys.cpu().numpy(), keys.shape[1]
        panorama = faiss.index_factory(size, f"PCA{size},FlatL2Panorama16")
        panorama.train(host)
        panorama.add(host)
        self.peers = {"faiss, flat": flat_index(keys), "faiss, Panorama": panorama}

    def row(self, work: str, cues: Tensor, k: int, target: float, batch: int = CUES) -> Row:
        """faiss ranks in float32, so a few of its near ties come out in another order."""
        found = self.memory.search(cues, k).index.cpu()
        theirs = self.peers["faiss, flat"].search(cues.cpu().numpy(), k)[1]
        agree = require(found == torch.from_numpy(theirs), 0.99, "faiss")
        batches = cues[: max(batch, TURNS)].split(batch)
        on_host = [part.cpu().numpy() for part in batches]
        peers = (partial(in_turn, index.search, on_host, k) for index in self.peers.values())
        result = race(partial(in_turn, self.memory.search, batches, k), *peers, rounds=5)
        result = result._replace(ours=result.ours / len(batches), peer=result.peer / len(batches))
        name = list(self.peers)[result.fastest]
        return row(f"{self.name}; {work}, k = {k}", name, result, target, agree)

    def against_pytorch(self, work: str, cues: Tensor, k: int) -> Row:
        """The two lines that anyone would write, on the memory's device."""
        halves = self.keys.square().sum(1) / -2

        def peer() -> Tensor:
            return torch.addmm(halves, cues, self.keys.T).topk(k).indices

        ours = partial(self.memory.search, cues, k)
        agree, result = require(ours().index == peer(), 0.99, "topk"), race(ours, peer, rounds=5)
        return row(f"{self.name}; {work}, k = {k}", "`addmm` and `topk`", result, None, agree)


def in_turn(search: Callable[..., object], batches: Sequence[object], k: int) -> None:
    for batch in batches:
        search(batch, k)


def image_rows(keys: Tensor, unseen: Tensor) -> Iterator[Row]:
    contest, many = Contest(f"{len(keys):,} images", keys), f"{CUES:,} unseen"
    for k, target in (1, 0.2), (10, 0.2), (100, 0.5):
        yield contest.row(many, unseen, k, target)
    yield contest.row("32 unseen", unseen, 1, 0.3, batch=32)
    yield contest.row("one unseen", unseen, 1, 0.6, batch=1)
    cues = noisy(keys, 0.3, CUES)[0]
    yield contest.row(f"{CUES:,} at σ = 0.3", cues, 1, 0.25)
    yield contest.row("one at σ = 0.3", cues, 1, 0.6, batch=1)
    yield contest.row(f"{CUES:,} at σ = 0.6", noisy(keys, 0.6, CUES)[0], 1, 0.4)
    yield contest.against_pytorch(many, unseen, 10)
    if keys.is_cpu:
        with mock.patch.object(byte_prefilter, "suits", return_value=False):
            contest.memory = filled(keys, "nearest")
            yield contest.row(f"{many}, without the AVX2 kernels", unseen, 1, 0.7)
    for count, target in (10_000, 0.6), (1500, 0.9), (1000, 0.9):
        yield Contest(f"{count:,} images", keys[:count]).row(many, unseen, 10, target)


def gaussian_rows(device: torch.device) -> Iterator[Row]:
    """Keys with no structure to exploit. A cue that is unrelated to them has many close rivals."""
    keys = torch.randn(20_000, 384, device=device)
    contest = Contest("20,000 Gaussian keys of d = 384", keys)
    yield contest.row(f"{CUES:,} at σ = 0.6", noisy(keys, 0.6, CUES)[0], 1, 0.45)
    yield contest.row(f"{CUES:,} unrelated", torch.randn_like(keys[:CUES]), 1, 0.45)


def first_call(ours: bool, device: torch.device) -> float:
    """The seconds of the first search in this process."""
    torch.manual_seed(0)
    keys, cues = (torch.randn(count, 384, device=device) for count in (1500, 4500))
    labels = torch.arange(1500, device=device) % 150
    if not ours:
        return once(lambda: labels[torch.cdist(cues, keys).topk(1, largest=False).indices])
    memory = AssociativeMemory(384, encoder="nearest", device=device)
    memory.store(keys, labels=labels)
    return once(partial(memory.classify, cues))


def first_call_row(device: torch.device) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        times = list(new.map(first_call, [True, False] * 3, [device] * 6))
    work = "1,500 Gaussian keys of d = 384; a process's first `classify`, of 4,500 cues"
    return row(work, "`cdist` and `topk`", summarise(times[::2], times[1::2]), 3)


def write(page: Path, folder: str | None, device: torch.device) -> None:
    torch.manual_seed(0)
    images, source = report.many(KEYS + CUES, folder)
    keys, unseen = images.to(device).split([KEYS, CUES])
    rows = list(tqdm(chain(image_rows(keys, unseen), gaussian_rows(device)), "search"))
    rows += [online_row(keys, cues, capacity=None) for cues in (1, 32, 512)]
    rows += [online_row(keys, 1, capacity=ONLINE), first_call_row(device)]
    versions = f"{report.hardware(device)}; faiss {faiss.__version__}"
    caption = f"The keys and the unseen cues are {source}. {versions}."
    report.write_table(page, "search", HEAD, rows, caption)


def online_row(images: Tensor, count: int, capacity: int | None) -> Row:
    """Store one pattern, recall `count` cues, and repeat. At a `capacity`, each store evicts.

    Each round is the mean of many steps, so that occasional upkeep counts. The peer never evicts,
    since removing its oldest row would move all the others.
    """
    memory = AssociativeMemory(784, encoder="nearest", capacity=capacity, device=images.device)
    memory.store(images[:ONLINE])
    index, cues = flat_index(images[:ONLINE]), noisy(images[ONLINE // 2 : ONLINE], 0.3, count)[0]
    for _ in range(64):  # Both sides start with all that they build once.
        memory(cues[:16])
    host, host_cues, steps = images.cpu().numpy(), cues.cpu(), max(3, 64 // count)

    def ours(start: int) -> None:
        for number in range(start, start + steps):
            memory.store(images[number])
            memory(cues)

    def peer(start: int) -> None:
        for number in range(start, start + steps):
            index.add(host[number : number + 1])
            search(index, host, host_cues)

    rounds = [
        [once(partial(side, start)) / steps for side in (ours, peer)]
        for start in range(ONLINE, ONLINE + 9 * steps, steps)
    ]
    agree = require(same(memory(cues), search(index, host, cues)), 0.995, "faiss")
    evicts = "" if capacity is None else " and evict one"
    name = f"{ONLINE:,} images; store one{evicts}, and recall {count} at σ = 0.3"
    return row(name, "faiss, flat", summarise(*zip(*rounds, strict=True)), 0.8, agree)


def flat_index(patterns: Tensor) -> faiss.IndexFlatL2:
    index = faiss.IndexFlatL2(patterns.shape[1])
    index.add(patterns.cpu().numpy())
    return index


def search(index: faiss.IndexFlatL2, values: np.ndarray, cues: Tensor) -> np.ndarray:
    return values[index.search(cues.cpu().numpy(), 1)[1][:, 0]]


def same(ours: Tensor, peer: np.ndarray) -> Tensor:
    return (ours.cpu() == torch.from_numpy(peer)).all(1)
