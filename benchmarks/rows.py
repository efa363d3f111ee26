"""The rows of the tables on speed."""

from functools import partial

import torch
from torch import Tensor

from benchmarks.report import share
from benchmarks.timing import Race, duration, once, race
from torch_tln import AssociativeMemory

CUES = 1024
Row = tuple[str, ...]


def row(
    work: str, peer: str, result: Race, target: float | None, agree: Tensor | None = None
) -> Row:
    """`target` is the largest ratio allowed. Small ratios are shown as 1/n."""

    def ratio(value: float) -> str:
        return f"1/{1 / value:.0f}" if value < 0.1 else f"{value:.2f}"

    verdict = (
        ""
        if target is None
        else f"{ratio(target)}: {'met' if result.ratio <= target else '**missed**'}"
    )
    spread = f"{ratio(result.ratio)} ({ratio(result.low)} to {ratio(result.high)})"
    same = "" if agree is None else f"{share(agree):.1%}"
    return work, peer, duration(result.ours), duration(result.peer), spread, verdict, same


def require(agree: Tensor, least: float, what: str) -> Tensor:
    if share(agree) < least:
        raise SystemExit(f"Only {share(agree):.1%} of the answers agree with {what}.")
    return agree


def floor(name: str, memory: AssociativeMemory, cues: Tensor) -> Row:
    keys, out = memory.keys, cues.new_empty(len(cues), len(memory))
    result = race(lambda: memory(cues), lambda: torch.mm(cues, keys.T, out=out), rounds=5)
    single = sorted(once(partial(memory, cue)) for cue in cues[:101])[50]
    return (
        name,
        duration(single),
        duration(result.ours),
        duration(result.peer),
        f"{result.ratio:.2f}",
    )
