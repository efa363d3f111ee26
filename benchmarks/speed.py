"""Time the memory beside its peers, and check that their answers agree."""

import itertools
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from benchmarks import baselines, edits, nearest, report, scale, sharded
from benchmarks.report import filled, noisy
from benchmarks.rows import CUES, HEAD, Row, require, row
from benchmarks.timing import burst, duration, once, race, summarise
from torch_tln import AssociativeMemory, ClosedLoop, kernels
from torch_tln.data import digits

PARTS = ("speed", "search", "edits", "scale", "sharded")


def against_hopfield(
    memory: AssociativeMemory, name: str, cues: Tensor, target: float | None
) -> Row:
    values = memory.keys
    keys = 2 * torch.nn.functional.normalize(values)  # Any sharper, and denormals slow the peer.
    agree = memory.recall(cues).index == (cues @ keys.T).argmax(1)
    result = race(
        lambda: memory(cues),
        lambda: (cues @ keys.T).softmax(1) @ values,
        lambda: torch.nn.functional.scaled_dot_product_attention(
            cues[None, None], keys[None, None], values[None, None], scale=1
        ),
    )
    return row(name, "modern Hopfield", result, target, agree)


def affine_rows(images: Tensor) -> Iterator[Row]:
    for count, sigma in (100, 0.3), (300, 0.1):
        patterns = report.sample(images, count)
        memory, (cues, _) = filled(patterns), noisy(patterns, sigma, CUES)
        name, weight = f"pinv, M = {count}", memory.encoder.affine().weight.float().to(cues.device)
        dense = partial(baselines.dense_solve, memory, cues, weight, 1e-5, 1e-7)
        agree = require(memory.recall(cues).index == dense(), 0.995, "the dense solve")
        result = race(partial(memory, cues), dense, rounds=5)
        yield row(f"{name}, σ = {sigma}", "dense `odeint`", result, 1 / 150, agree)
        yield against_hopfield(memory, f"{name}, σ = {sigma}", cues, 0.8)
        heavy = noisy(patterns, 0.6, CUES)[0]
        if count == 100:
            yield against_hopfield(memory, f"{name}, σ = 0.6", heavy, 2)
            yield against_hopfield(memory, f"{name}, one cue, σ = {sigma}", cues[:1], 3)
        else:
            yield blank_row(memory, name, cues)
        for kind in ("consolidated", "cone"):
            trained = filled(patterns, kind)
            yield against_hopfield(trained, f"{kind}, M = {count}, σ = 0.6", heavy, 0.8)


def blank_row(memory: AssociativeMemory, name: str, cues: Tensor) -> Row:
    """A blank cue wakes every neuron, which is the slowest start. Nothing is remembered of it."""
    result = race(partial(memory, 0 * cues[:1]), partial(memory, cues))
    return row(f"{name}, one blank cue", f"our own {CUES:,} cues", result, 1)


def evictions(patterns: Tensor, capacity: int | None) -> Iterator[float]:
    """The seconds of 50 stores. Without a capacity, the memory passes 300 patterns halfway."""
    first = capacity or 275
    memory = filled(patterns[:first])
    memory.capacity = capacity
    return (once(partial(memory.store, digit)) for digit in patterns[first : first + 50])


def storing_rows(images: Tensor, large: Tensor) -> Iterator[Row]:
    patterns, ours, peer = report.sample(images, 510), [], []
    for _ in range(9):
        memory = filled(patterns[:490])
        ours.append(sorted(once(partial(memory.store, digit)) for digit in patterns[490:])[10])
        peer.append(burst(lambda: torch.linalg.pinv(patterns[:501]), 0.2))
    agree = require(memory.recall(patterns).index == memory.ids, 1, "the stored patterns")
    yield row(
        "store one more, pinv, M = 500", "`torch.linalg.pinv`", summarise(ours, peer), 1 / 30, agree
    )

    patterns = report.sample(images, 350)
    times = [list(evictions(patterns, capacity)) for _ in range(5) for capacity in (300, None)]
    result = summarise(*([sum(run) / len(run) for run in times[side::2]] for side in (0, 1)))
    yield row("a store that evicts, pinv, M = 300", "one that does not", result, 4)

    def one_by_one(count: int) -> None:
        memory = AssociativeMemory(784, encoder="nearest", device=large.device)
        for image in large[:count]:
            memory.store(image)

    result = race(lambda: one_by_one(60_000), lambda: one_by_one(6000), rounds=3)
    yield row("store 60,000 one by one, nearest", "the first 6,000", result, 12)


def lp_by_cvxpy(memory: AssociativeMemory) -> Tensor:
    """Both LPs of every pattern, as one parametrised problem that is compiled once."""
    chain, n = memory.network.chain, memory.network.n
    a = (memory.encoder.affine().weight.cpu() @ memory.network.weight.cpu().double()).T.numpy()
    drives, lengths = memory.keys.cpu().double().numpy() @ a.T + chain.c, np.linalg.norm(a, axis=1)
    radius, slack, normal = cp.Variable(), cp.Parameter(n + 1), cp.Parameter(n + 1)
    problem, radii = cp.Problem(cp.Maximize(radius), [radius * normal <= slack]), []
    for index, y in enumerate(drives):
        for centre, sign in (index, 1), (index + 1, -1):
            room = np.where(abs(np.arange(n) - centre) == 1, chain.beta - y, -y)
            room[centre], plane = y[centre] - chain.alpha, (1.0, 0.0)
            if 0 < centre < n - 1:
                plane = (
                    sign * (y[centre + 1] - y[centre - 1]),
                    float(np.linalg.norm(a[centre + 1] - a[centre - 1])),
                )
            slack.value, normal.value = np.append(room, plane[0]), np.append(lengths, plane[1])
            radii.append(problem.solve())
    return torch.tensor(radii).view(-1, 2).amax(1)


def label_row(images: Tensor, labels: Tensor) -> Row:
    split = len(images) * 4 // 5
    memory, cues = filled(images[:split], "nearest"), images[split:]
    memory.update(memory.ids, labels=labels[:split])
    certify = partial(memory.certify, cues, keep="label")
    name = f"label radii of {len(cues):,} cues, nearest, M = {split:,}"
    return row(name, "our own recall", race(certify, partial(memory, cues), rounds=5), 20)


def other_rows(images: Tensor) -> Iterator[Row]:
    memory = filled(report.sample(images, 500))
    # Ours is lower by its allowance for float32 round-off, which is large on so fragile a memory.
    ratio = memory.certify().radius.cpu() / lp_by_cvxpy(memory)
    agree = require((ratio <= 1 + 1e-4) & (ratio > 0.75), 0.99, "cvxpy")
    yield row(
        "LP radii, M = 500",
        "cvxpy",
        race(memory.certify, lambda: lp_by_cvxpy(memory), rounds=3),
        0.01,
        agree,
    )
    ours, peer = (
        partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)
        for name in ("torch_tln", "torch")
    )
    yield row("`import torch_tln`", "`import torch`", race(ours, peer, rounds=5), 1.2)


def loop_seconds(images: Tensor) -> float:
    def run() -> None:
        loop = ClosedLoop(AssociativeMemory(784, device=images.device), progress=False)
        loop.learn(images[:6])
        loop.infer(noisy(images[:6], 0.6, 6)[0])

    return sorted(once(run) for _ in range(3))[1]


def speed_table(page: Path, mnist: str | None, folder: str | None, device: torch.device) -> None:
    torch.manual_seed(0)
    (images, source), (large, _) = report.load(mnist), report.many(60_000, folder)
    images, large = images.to(device), large.to(device)
    groups = (
        affine_rows(images),
        storing_rows(images, large),
        other_rows(images),
    )
    rows = [*tqdm(itertools.chain(*groups), "speed"), label_row(images, digits(mnist).labels)]
    caption = (
        f"The patterns are drawn from {source}. The closed loop learns 6 of them and recalls 6 in "
        f"{duration(loop_seconds(images))}. {report.hardware(device)}."
    )
    report.write_table(page, "speed", HEAD, rows, caption)


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--large", help="a folder with over 61,000 images, such as Fashion-MNIST")
    parser.add_argument("--device", type=torch.device, default="cpu", help="faiss stays on the CPU")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="run these alone")
    options = parser.parse_args(argv)
    page = options.docs / "benchmarks.md"
    kernels.load("byte_search")  # A short program would rightly do without these.
    if "speed" in options.only:
        speed_table(page, options.mnist, options.large, options.device)
    if "search" in options.only:
        nearest.write(page, options.large, options.device)
    reads_proc = options.device.type == "cpu" and sys.platform == "linux"
    if "edits" in options.only:
        edits.write(page, options.device, reads_proc)
    if reads_proc:
        if "scale" in options.only:
            scale.write(page)
        if "sharded" in options.only:
            sharded.write(options.docs / "sharding.md")


if __name__ == "__main__":
    main()
