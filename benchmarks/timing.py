"""Timing that survives a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

Work = Callable[[], Any]


class Race(NamedTuple):
    """Median seconds per call, and the median, least and greatest of the rounds' ours / peer."""

    ours: float
    peer: float
    ratio: float
    low: float
    high: float
    #: Which of several peers was the fastest.
    fastest: int = 0


def once(work: Work) -> float:
    start = time.perf_counter()
    work()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - start


def burst(work: Work, seconds: float = 0.1) -> float:
    """The median of the calls that fit in `seconds`, after the other side's threads fall idle."""
    time.sleep(0.05)
    times = [once(work)]
    while sum(times) < seconds:
        times.append(once(work))
    return statistics.median(times)


def race(ours: Work, *peers: Work, rounds: int = 15) -> Race:
    """Alternate between the sides, and compare each round with the fastest peer's."""
    table = [[burst(work) for work in (ours, *peers)] for _ in range(rounds)]
    own, *others = zip(*table, strict=True)
    fastest = min(range(len(others)), key=lambda peer: statistics.median(others[peer]))
    return summarise(own, others[fastest])._replace(fastest=fastest)


def summarise(ours: Sequence[float], peer: Sequence[float]) -> Race:
    ratios = [a / b for a, b in zip(ours, peer, strict=True)]
    median = statistics.median
    return Race(median(ours), median(peer), median(ratios), min(ratios), max(ratios))


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"
