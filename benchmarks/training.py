"""What the cone encoder's training costs and reaches, beside the other encoders."""

import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import report
from benchmarks.report import KINDS, filled
from benchmarks.sentences import embedder
from benchmarks.timing import duration, once
from torch_tln import AssociativeMemory

#: Memory sizes, and the median share of the limit that each should reach.
MEDIANS = {6: 0.85, 25: 0.85, 100: 0.85, 300: 0.82}
#: No digit's share should be lower.
WORST = 0.65
ORDERS = 4

#: What was done, its time, that time over a peer's, the shares of the limit, and the target.
Row = tuple[str, ...]


def shares(memory: AssociativeMemory) -> tuple[float, float]:
    """The median and the smallest radius, as shares of the limit."""
    share = memory.certify().radius / filled(memory.keys, "nearest").certify().radius
    return share.median().item(), share.min().item()


def row(
    name: str, seconds: float, peer: str, share: tuple[float, float], goal: str, met: bool
) -> Row:
    median, worst = share
    return name, duration(seconds), peer, f"{median:.1%}", f"{worst:.1%}", report.verdict(goal, met)


def at_once(images: Tensor) -> Iterator[Row]:
    for count, median in MEDIANS.items():
        keys = report.sample(images, count)
        memory = AssociativeMemory(keys.shape[1], encoder="cone")
        seconds = once(partial(memory.store, keys))
        ratio = seconds / once(partial(filled(keys).consolidate, progress=False))
        share, peer = shares(memory), f'{ratio:.2f} of `consolidate()` on `"pinv"`'
        met = ratio <= 1 and share[0] >= median and share[1] >= WORST
        goal = f"1; {median:.0%} / {WORST:.0%}"
        yield row(f"{count} digits at once", seconds, peer, share, goal, met)


def online(images: Tensor, first: int = 100, more: int = 50) -> Row:
    """The time is that of the first five stores, so that the sizes compare."""
    keys = report.sample(images, first + more)
    memory = AssociativeMemory(keys.shape[1], encoder="cone")
    full = once(partial(memory.store, keys[:first]))
    times = [once(partial(memory.store, key)) for key in keys[first:]]
    seconds, share = statistics.median(times[:5]), shares(memory)
    name, peer = (
        f"{first} digits, then {more} one by one",
        f"{seconds / full:.3f} of a full training",
    )
    return row(name, seconds, peer, share, "0.1; 75%", seconds <= full / 10 and share[0] >= 0.75)


def bits(count: int = 200, size: int = 64) -> Row:
    memory = AssociativeMemory(size, encoder="cone")
    seconds = once(partial(memory.store, torch.randint(2, (count, size)).float()))
    share = shares(memory)
    return row(
        f"{count} random patterns of {size} bits", seconds, "", share, "75%", share[0] >= 0.75
    )


def hits(keys: Tensor, cues: Tensor, truth: Tensor) -> list[int]:
    """How many cues each of the `KINDS` recalls."""
    return [int((filled(keys, kind).recall(cues).index == truth).sum()) for kind in KINDS]


def clear_cues() -> Iterator[tuple[str, ...]]:
    """Cues beyond the limit that still have one nearest pattern."""
    keys = torch.eye(20)
    yield "`0.4 * eye(20)`, of 20", *map(str, hits(keys, 0.4 * keys, torch.arange(20)))
    keys = torch.eye(6)
    first, second = (keys == 0).nonzero().T
    blends = hits(keys, 0.6 * keys[first] + 0.5 * keys[second], first)
    yield "0.6 of one row of `eye(6)` and 0.5 of another, of 30", *map(str, blends)

    totals, asked = torch.zeros(len(KINDS), dtype=torch.long), 0
    for count in (3, 4) * 4:
        patterns = (torch.randperm(1023)[:count, None] + 1) >> torch.arange(10) & 1
        cues = (patterns[:, None] ^ torch.eye(10).long()).flatten(0, 1)
        wrong_bits, nearest = (cues[:, None] != patterns).sum(-1).topk(2, largest=False)
        clear = wrong_bits[:, 0] < wrong_bits[:, 1]
        if torch.linalg.matrix_rank(patterns.float()) == count:
            totals += torch.tensor(hits(patterns.float(), cues[clear].float(), nearest[clear, 0]))
            asked += int(clear.sum())
    yield f"one wrong bit of ten, with 3 or 4 patterns, of {asked}", *map(str, totals.tolist())


def paraphrases(name: str) -> Iterator[tuple[str, ...]]:
    """The fewest and the most that are recalled, over some orders of storing."""
    embed = embedder(name)
    text = (Path(__file__).parent / "paraphrases.txt").read_text("utf-8").partition("\n")[2]
    topics = "customers' questions", "everyday statements", "programmers' questions"
    for topic, block in zip(topics, text.split("\n\n"), strict=True):
        columns = zip(*(line.split("\t") for line in block.splitlines()), strict=True)
        keys, cues = map(embed, columns)
        orders = [torch.randperm(len(keys)) for _ in range(ORDERS)]
        counts = zip(*(hits(keys[o], cues, o.argsort()) for o in orders), strict=True)
        spans = (" to ".join(map(str, sorted({min(c), max(c)}))) for c in counts)
        yield f"paraphrases of {len(keys)} {topic}", *spans


def training_table(images: Tensor, page: Path, source: str) -> None:
    filled(images[:2], "cone")  # The first training imports the optimiser.
    head = "stored", "time of a store", "relative time", "median share", "worst share", "target"
    rows = [*at_once(images), online(images), bits()]
    caption = (
        f"Each row is one memory, and its digits are a random set of the {source}. "
        f"Measured on {report.hardware(images.device)}."
    )
    report.write_table(page, "training", head, rows, caption)


def clear_table(page: Path, model: str) -> None:
    cases, caption = list(clear_cues()), "Each cell counts the cues that recall the right pattern."
    if model:
        cases += paraphrases(model)
        caption += (
            f" The sentences are model-written, embedded by `{model}` with mean pooling, "
            f"and stored in {ORDERS} random orders."
        )
    report.write_table(page, "clear", ("cues", *KINDS), cases, caption)
