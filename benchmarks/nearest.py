"""Time the nearest encoder beside faiss's exact index, and check that their answers agree."""

from collections.abc import Callable, Iterator
from functools import partial

import faiss
import numpy as np
import torch
from torch import Tensor

from benchmarks.report import filled, noisy
from benchmarks.rows import CUES, Row, require, row
from benchmarks.timing import once, race, summarise
from torch_tln import AssociativeMemory

PEER = "faiss `IndexFlatL2`"
#: The patterns that an online memory starts with.
ONLINE = 30_000


def nearest_rows(images: Tensor) -> Iterator[Row]:
    """Every row on the nearest encoder, from 60,000 `images`."""
    yield from image_rows(images)
    yield from gaussian_rows(images.device)
    for cues in (1, 32, 512):
        yield online_row(images, cues, capacity=None)
    yield online_row(images, 1, capacity=ONLINE)


def image_rows(images: Tensor) -> Iterator[Row]:
    for count in (1000, 10_000, 60_000):
        patterns, name = images[:count], f"nearest, M = {count:,}"
        memory, peer = filled(patterns, "nearest"), peer_for(patterns)
        target = 1 if count < 10_000 else 0.6
        for sigma in (0.3, 0.6):
            cues = noisy(patterns, sigma, CUES)[0]
            yield against_faiss(f"{name}, σ = {sigma}", memory, peer, cues, target)
        if count >= 10_000:
            yield against_faiss(f"{name}, one cue, σ = {sigma}", memory, peer, cues[:1], target)
        yield top_ten_row(f"{name}, `search` for 10", memory, patterns, cues)


def top_ten_row(name: str, memory: AssociativeMemory, patterns: Tensor, cues: Tensor) -> Row:
    """The peer ranks in float32, so a few of its near ties come out in another order."""
    peer = partial(flat_index(patterns).search, cues.cpu().numpy(), 10)
    found = memory.search(cues, 10).index.cpu()
    agree = require(found == torch.from_numpy(peer()[1]), 0.995, "faiss")
    return row(name, PEER, race(partial(memory.search, cues, 10), peer, rounds=5), 1, agree)


def gaussian_rows(device: torch.device) -> Iterator[Row]:
    """Keys with no structure to exploit. A cue that is unrelated to them has many close rivals."""
    keys = torch.randn(20_000, 384, device=device)
    memory, peer = filled(keys, "nearest"), peer_for(keys)
    name = "nearest, 20,000 Gaussian keys of d = 384"
    yield against_faiss(f"{name}, σ = 0.6", memory, peer, noisy(keys, 0.6, CUES)[0], 1)
    yield against_faiss(f"{name}, unrelated cues", memory, peer, torch.randn_like(keys[:CUES]), 1)


def online_row(images: Tensor, count: int, capacity: int | None) -> Row:
    """Store one pattern, recall `count` cues, and repeat. At a `capacity`, each store evicts.

    Each round is the mean of many steps, so that occasional upkeep counts. The peer never evicts,
    since removing its oldest row would move all the others.
    """
    memory = AssociativeMemory(784, encoder="nearest", capacity=capacity, device=images.device)
    memory.store(images[:ONLINE])
    index, cues = flat_index(images[:ONLINE]), noisy(images[ONLINE // 2 : ONLINE], 0.3, count)[0]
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
    name = f"nearest, M = {ONLINE:,}: store one{evicts}, recall {count}"
    return row(name, "faiss `add` and `search`", summarise(*zip(*rounds, strict=True)), 0.8, agree)


def against_faiss(
    name: str,
    memory: AssociativeMemory,
    peer: Callable[[Tensor], np.ndarray],
    cues: Tensor,
    target: float,
) -> Row:
    agree = require(same(memory(cues), peer(cues)), 0.995, "faiss")
    rounds = 9 if len(memory) < 60_000 else 5
    result = race(partial(memory, cues), partial(peer, cues.cpu()), rounds=rounds)
    return row(name, PEER, result, target, agree)


def peer_for(patterns: Tensor) -> Callable[[Tensor], np.ndarray]:
    return partial(search, flat_index(patterns), patterns.cpu().numpy())


def flat_index(patterns: Tensor) -> faiss.IndexFlatL2:
    index = faiss.IndexFlatL2(patterns.shape[1])
    index.add(patterns.cpu().numpy())
    return index


def search(index: faiss.IndexFlatL2, values: np.ndarray, cues: Tensor) -> np.ndarray:
    return values[index.search(cues.cpu().numpy(), 1)[1][:, 0]]


def same(ours: Tensor, peer: np.ndarray) -> Tensor:
    return (ours.cpu() == torch.from_numpy(peer)).all(1)
