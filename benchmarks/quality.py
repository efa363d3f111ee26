"""How well each encoder recalls beside the usual alternatives, and how good its proofs are."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from tqdm.auto import tqdm

from benchmarks import baselines, report, sentences, soundness, training
from benchmarks.cone_figure import cone_in_a_plane
from benchmarks.labels import certified_accuracy
from benchmarks.report import KINDS, noisy, share
from benchmarks.timing import duration, race
from torch_tln import AssociativeMemory

PAGE = "quality.md"
#: Memory sizes, and how many random sets of digits each is averaged over.
DRAWS = {6: 8, 25: 4, 100: 2, 300: 1, 500: 1}
SIGMAS = (0.1, 0.3, 0.6, 1.0)
CUES = 1500
#: How many patterns of each size of memory are searched for their smallest failure.
SEARCHED = 150

#: Memories of a size and a kind. The kinds hold the same digits.
Memories = Callable[[int, str], list[AssociativeMemory]]
#: Cues from clean patterns at a level, and the mask of what is left, if that is known.
Damage = Callable[[Tensor, float], tuple[Tensor, Tensor | None]]


def gaussian(clean: Tensor, level: float) -> tuple[Tensor, None]:
    return clean + level * torch.randn_like(clean), None


def salt_and_pepper(clean: Tensor, level: float) -> tuple[Tensor, None]:
    return torch.where(torch.rand_like(clean) < level, torch.rand_like(clean).round(), clean), None


def occlusion(clean: Tensor, level: float) -> tuple[Tensor, Tensor]:
    mask = torch.arange(784) < 28 * round(28 * (1 - level))
    return clean * mask, mask


def recall_rate(memories: list[AssociativeMemory], sigma: float) -> str:
    trials = [(memory, *noisy(memory.keys, sigma, CUES)) for memory in memories]
    return f"{share(torch.cat([m.recall(cues).index == truth for m, cues, truth in trials])):.2f}"


def radii_table(memories: Memories, page: Path, source: str) -> None:
    rows = []
    for kind in KINDS:
        for count in tqdm(DRAWS, kind):
            lp, radius, limit = (
                torch.cat([m.certify(method=method).radius for m in memories(count, which)])
                for which, method in ((kind, "lp"), (kind, "cone"), ("nearest", "cone"))
            )
            medians = f"{lp.median():.3f}", f"{radius.median():.3f}"
            shares = f"{(radius / limit).median():.1%}", f"{(radius / limit).min():.1%}"
            rates = (recall_rate(memories(count, kind), sigma) for sigma in SIGMAS)
            rows.append((kind, count, *medians, *shares, *rates))
    head = (
        "encoder",
        "M",
        "LP radius",
        "cone radius",
        "median share",
        "worst share",
        *(f"recall at σ = {sigma}" for sigma in SIGMAS),
    )
    sets = ", ".join(f"{n} sets at M = {count}" for count, n in DRAWS.items() if n > 1)
    caption = (
        f"Each memory holds a random set of the {source}. The rows combine {sets}, and have one "
        f"set otherwise. Each set gets {CUES:,} cues at each σ."
    )
    report.write_table(page, "radii", head, rows, caption)


def compare(memories: Memories, count: int, damage: Damage, level: float) -> dict[str, float]:
    """Every method's recall rate on the same cues."""
    keys = memories(count, "nearest")[0].keys
    clean, truth = noisy(keys, 0, CUES)
    cues, mask = damage(clean, level)
    answers = {kind: memories(count, kind)[0].recall(cues).index for kind in KINDS}
    answers["nearest neighbour"] = baselines.nearest_neighbour(cues, keys)
    answers["modern Hopfield"] = baselines.modern_hopfield(cues, keys, truth)
    answers["classical Hopfield"] = baselines.classical_hopfield(cues, keys)
    if mask is not None:
        for kind in KINDS:
            answers[f"{kind}, with mask"] = memories(count, kind)[0].recall(cues, mask=mask).index
    return {name: share(answer == truth) for name, answer in answers.items()}


def comparison(memories: Memories, docs: Path, source: str) -> None:
    sweeps: dict[str, tuple[Damage, tuple[float, ...], float]] = {
        "Gaussian noise σ": (gaussian, (0, 0.1, 0.3, 0.6, 1.0, 1.5, 2.0), 1.0),
        "share of pixels set to 0 or 1": (salt_and_pepper, (0, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9), 0.5),
        "share of rows hidden": (occlusion, (0, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9), 0.5),
    }
    curves = {
        "patterns stored, at σ = 0.6": {
            float(m): compare(memories, m, gaussian, 0.6) for m in DRAWS
        }
    }
    for label, (damage, levels, _) in tqdm(sweeps.items(), "baselines"):
        curves[label] = {level: compare(memories, 300, damage, level) for level in levels}

    figure, axes = plt.subplots(1, 4, figsize=(13, 4), sharey=True, layout="constrained")
    for ax, (label, curve) in zip(axes, curves.items(), strict=True):
        for number, name in enumerate(next(iter(curve.values()))):
            # The kinds come first, then three peers, then the kinds again with a mask.
            style = "o-" if number < len(KINDS) else "--" if "mask" in name else "x:"
            ax.plot(
                list(curve),
                [rates[name] for rates in curve.values()],
                style,
                color=f"C{number % (len(KINDS) + 3)}",
                label=name,
                markersize=4,
            )
        ax.set(xlabel=label, title="M = 300")
    axes[0].set(xscale="log", ylabel="recall rate", title="")
    figure.legend(
        *axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    report.write_figure(docs, "quality", figure)

    columns = [curves[label][shown] for label, (_, _, shown) in sweeps.items()]
    rows = [
        (name, *(f"{c[name]:.3f}" if name in c else "" for c in columns)) for name in columns[-1]
    ]
    head = "recall of 300 digits", "Gaussian, σ = 1", "salt and pepper, 50%", "bottom half hidden"
    caption = f"All methods hold one random set of the {source}, and get the same {CUES:,} cues."
    report.write_table(docs / PAGE, "baselines", head, rows, caption)


def checks(memories: Memories, page: Path, source: str, large: str | None) -> None:
    rows = []
    for count, sigma in tqdm([(6, 1.0), (100, 0.6), (300, 0.6)], "dense solves"):
        memory = memories(count, "pinv")[0]
        cues, _ = noisy(memory.keys, sigma, 3000)
        weight = torch.linalg.pinv(memory.keys.double()) @ memory.network.attractors().double()
        drive = cues.double() @ weight @ memory.network.weight.double() + memory.network.bias
        dense = soundness.dense_ends(memory.network.chain, drive.numpy())
        agree = memory.recall(cues).index == torch.from_numpy(dense)
        rows.append(
            (
                f"same attractor as a dense solve: M = {count}, σ = {sigma}",
                f"{agree.sum():,} of 3,000",
            )
        )
    images, name = report.many(60_000, large)
    memory = AssociativeMemory(784, encoder="nearest")
    ids = memory.store(images)
    right = (memory.recall(images).index == ids) & (memory(images) == images).all(1)
    rows.append((f"nearest encoder: {name} stored and recalled", f"{right.sum():,} of 60,000"))
    caption = (
        "The dense solve integrates the network with its full weight matrix, by dopri5 in float64 "
        f"at rtol 1e-8. Those memories hold random sets of the {source}."
    )
    report.write_table(page, "checks", ("check", "result"), rows, caption)


def tightness(images: Tensor, page: Path, source: str) -> None:
    """The pseudo-inverse's certified radii beside the smallest failures that a search finds."""
    rows = []
    for count in tqdm(DRAWS, "failures"):
        found = []
        for _ in range(-(-SEARCHED // count)):
            memory = report.filled(report.sample(images, count))
            cues = report.sample(memory.keys, SEARCHED)
            radii = [memory.certify(cues, method=method).radius for method in ("lp", "cone")]
            found.append(torch.stack([*radii, memory.find_failure(cues).radius]))
        lp, cone, failure = torch.cat(found, 1)
        if (cone >= failure).any():
            raise SystemExit(f"COUNTEREXAMPLE: a failure within a radius, at {count} patterns.")
        medians = (f"{radius.median():#.3g}" for radius in (lp, cone, failure))
        shares = (lp / failure).median(), (cone / failure).median(), (cone / failure).min()
        rows.append((count, *medians, *(f"{part:.1%}" for part in shares)))
    head = "M", "LP", "cone", "failure found", "LP's share", "cone's share", "cone's worst share"
    caption = (
        f"Each row has the medians over at least {SEARCHED} stored patterns, in random sets of the "
        f"{source}, and the worst of those patterns in its last column. A share is a pattern's l2 "
        "radius divided by the norm of its own smallest failure."
    )
    report.write_table(page, "tightness", head, rows, caption)


def cost(images: Tensor, page: Path, source: str) -> None:
    """The time that the cone takes to certify 500 patterns, over the LP's."""
    memory, rows = report.filled(report.sample(images, 500)), []
    for name, norm in ("l2", 2), ("l1", 1), ("l∞", math.inf):
        cone, lp = (partial(memory.certify, method=method, norm=norm) for method in ("cone", "lp"))
        result = race(cone, lp, rounds=7)
        ratio = f"{result.ratio:.1f} ({result.low:.1f} to {result.high:.1f})"
        rows.append((name, duration(result.peer), duration(result.ours), ratio))
    caption = (
        f"The pseudo-inverse holds 500 of the {source}, and all are certified. The table has the "
        "medians of 7 alternating rounds, and the range of the ratio. The cone's time includes the "
        f"LP's. Measured on {report.hardware(memory.device)}."
    )
    report.write_table(page, "cost", ("norm", "LP", "cone", "cone / LP"), rows, caption)


def main(argv: list[str] | None = None) -> None:
    parts: dict[str, Callable[[], None]] = {
        "radii": lambda: radii_table(memories, docs / PAGE, source),
        "baselines": lambda: comparison(memories, docs, source),
        "training": lambda: training.training_table(images, docs / PAGE, source),
        "clear": lambda: training.clear_table(docs / PAGE, options.model),
        "checks": lambda: checks(memories, docs / "benchmarks.md", source, options.large),
        "tightness": lambda: tightness(images, docs / PAGE, source),
        "labels": lambda: certified_accuracy(docs / PAGE, options.mnist, source),
        "cost": lambda: cost(images, docs / PAGE, source),
        "picture": lambda: report.write_figure(docs, "cone", cone_in_a_plane(images[:6])),
        "soundness": lambda: soundness.search(images, source, docs / "cone.md"),
    }
    parser = report.parser(__doc__)
    parser.add_argument("--large", help="a folder with 60,000 images, such as Fashion-MNIST")
    parser.add_argument("--model", default=sentences.MODEL, help="a sentence encoder, or ''")
    parser.add_argument("--only", nargs="+", choices=parts, help="run only these parts")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    docs, (images, source) = options.docs, report.load(options.mnist)
    sets = {count: [report.sample(images, count) for _ in range(n)] for count, n in DRAWS.items()}

    @cache
    def memories(count: int, kind: str) -> list[AssociativeMemory]:
        return [report.filled(keys, kind) for keys in sets[count]]

    for name in options.only or parts:
        torch.manual_seed(1)  # A part gives the same result alone as among the others.
        parts[name]()


if __name__ == "__main__":
    main()
