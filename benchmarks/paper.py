"""Rerun the paper's study: 7 neurons, and many sequences of 6 digits."""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
from tqdm.auto import tqdm

from benchmarks import paper_figures, report
from torch_tln import AssociativeMemory, ClosedLoop
from torch_tln.control import InferenceController

PARTS = ("radii", "loop", "pictures")
GAINS = ("algebraic", "dynamic")
#: The l2 norms at which noise in random directions is tried.
SIZES = np.geomspace(0.2, 200, 31)


Measure = Callable[[int, torch.Tensor], dict[str, torch.Tensor]]


def study(measure: Measure, number: int, sequence: np.ndarray) -> dict[str, np.ndarray]:
    """Measure one sequence, in a worker."""
    torch.set_num_threads(1)
    torch.manual_seed(number)
    return {name: row.numpy() for name, row in measure(number, torch.from_numpy(sequence)).items()}


def pooled(measure: Measure, sequences: list[np.ndarray]) -> dict[str, np.ndarray]:
    """The results of all sequences, one after another."""
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, which fill the cores by their number
    with ProcessPoolExecutor(
        min(8, os.cpu_count() or 1), multiprocessing.get_context("spawn")
    ) as pool:
        results = pool.map(partial(study, measure), range(len(sequences)), sequences)
        runs = list(tqdm(results, measure.__name__, len(sequences)))
    return {
        name: np.concatenate([r[name] for r in runs if name in r]) for name in runs[0] | runs[1]
    }


def radii(number: int, digits: torch.Tensor) -> dict[str, torch.Tensor]:
    memory = report.filled(digits)
    lp = memory.certify()
    # The paper gives an end attractor only its inner polytope.
    left, right = torch.stack([lp.left, lp.right])  # type: ignore[list-item]
    left[0], right[-1] = right[0], left[-1]
    directions = torch.nn.functional.normalize(torch.randn(len(SIZES), 20, *digits.shape), dim=-1)
    attacked = digits + torch.tensor(SIZES).float()[:, None, None, None] * directions
    return {
        "clean": memory.recall(digits).index == memory.ids,
        "ellipsoid": memory.certify(method="sdp", domain="ellipsoid").radius,
        "smaller": left.minimum(right),
        "larger": lp.radius,
        "slab": memory.certify(method="sdp").radius,
        "cone": memory.certify(method="cone").radius,
        "failure": memory.find_failure().radius,
        "limit": report.filled(digits, "nearest").certify().radius,
        "random": (memory.recall(attacked).index != memory.ids).float().mean((1, 2))[None],
    }


def closed_loop(number: int, digits: torch.Tensor) -> dict[str, torch.Tensor]:
    """Sequences take turns through every pair of a gain and a starting attractor."""
    gain = GAINS[number % 2]
    memory = AssociativeMemory(784)
    loop = ClosedLoop(memory, inference=InferenceController(gain=gain), progress=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Patterns")  # counted below
        learnt = loop.learn(digits)
    built = report.filled(digits[learnt.stored]).state_dict()
    same = all(torch.equal(entry, built[name]) for name, entry in memory.state_dict().items())
    loop.state = memory.network.attractors(number // 2 % len(memory))
    cues = torch.cat([memory.keys, report.noisy(memory.keys, 0.6, 60)[0]])
    inferred = loop.infer(cues)
    agree = inferred.index == memory.recall(cues).index
    return {
        "stored": learnt.stored,
        "pulses": learnt.pulses[learnt.stored],
        "same": torch.tensor([same]),
        f"{gain} clean": agree[: len(memory)],
        f"{gain} noisy": agree[len(memory) :],
        "miss": inferred.miss,
    }


def count(hits: np.ndarray) -> str:
    return f"{hits.sum():,} of {len(hits):,}"


def radii_table(found: dict[str, np.ndarray], docs: Path, caption: str) -> None:
    rows = [
        (label, *(f"{q:.2f}" for q in np.quantile(found[name], [0.5, 0, 0.25, 0.75, 1])))
        for name, label in paper_figures.RADII.items()
    ]
    head = "l2 radius", "median", "least", "25%", "75%", "most"
    report.write_table(docs / "paper.md", "radii", head, rows, caption)


def order_table(found: dict[str, np.ndarray], docs: Path) -> None:
    largest = np.maximum.reduce([found[name] for name in ("ellipsoid", "larger", "slab", "cone")])
    holds = {
        "The clean digit is recalled.": found["clean"],
        "The LP's smaller side is above the ellipsoid SDP.": found["smaller"] > found["ellipsoid"],
        "The slab SDP is above the LP.": found["slab"] > found["larger"],
        "The cone is above the slab SDP.": found["cone"] > found["slab"],
        "Every certificate is below the smallest failure found.": largest < found["failure"],
    }
    rows = [(statement, count(hits)) for statement, hits in holds.items()]
    caption = "The table counts the stored digits of the same sequences."
    report.write_table(docs / "paper.md", "order", ("statement", "holds for"), rows, caption)


def loop_table(found: dict[str, np.ndarray], docs: Path, caption: str) -> None:
    loop = [
        ("digits that were novel, and reached their own attractor", count(found["stored"])),
        ("of those, at the first pulse", count(found["pulses"] == 1)),
        ("memories equal to what `store` builds from the novel digits", count(found["same"])),
        *(
            (f"`infer` agrees with `recall`: {gain} gain, {label}", count(found[f"{gain} {kind}"]))
            for gain in GAINS
            for kind, label in (("clean", "clean"), ("noisy", "σ = 0.6"))
        ),
        ("largest distance from the target on letting go", f"{found['miss'].max():.2f}"),
    ]
    caption += " They take turns through both gains and every starting attractor."
    report.write_table(docs / "paper.md", "loop", ("check", "result"), loop, caption)


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--sequences", type=int, default=108, help="at least 2 (default: 108)")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="run only these parts")
    options = parser.parse_args(argv)
    if options.sequences < 2:
        parser.error("--sequences must be at least 2, one for each gain.")
    torch.manual_seed(0)
    images, source = report.load(options.mnist)
    sequences = [report.sample(images, 6).numpy() for _ in range(options.sequences)]
    caption = (
        f"There are {len(sequences)} sequences, each of 6 digits drawn at random from the {source}."
    )
    parts, docs, digits = options.only or PARTS, options.docs, torch.from_numpy(sequences[0])
    if "radii" in parts:
        found = pooled(radii, sequences)
        radii_table(found, docs, caption)
        order_table(found, docs)
        report.write_figure(docs, "paper", paper_figures.study(digits, found, SIZES))
    if "loop" in parts:
        loop_table(pooled(closed_loop, sequences), docs, caption)
    if "pictures" in parts:
        report.write_figure(docs, "invariant-set", paper_figures.invariant_set())
        report.write_figure(docs, "closed-loop", paper_figures.closed_loop(digits))


if __name__ == "__main__":
    main()
