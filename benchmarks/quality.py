"""How well each encoder recalls, beside the usual alternatives."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from tqdm.auto import tqdm

from benchmarks import baselines, report
from benchmarks.report import noisy, share
from torch_tln import AssociativeMemory

#: Memory sizes, and how many random sets of digits each is averaged over.
DRAWS = {6: 20, 25: 8, 100: 4, 300: 3, 500: 2}
SIGMAS = (0.1, 0.3, 0.6, 1.0)
KINDS = ("pinv", "consolidated", "nearest")
CUES = 1500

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
            radius, limit = (
                torch.cat([memory.certify().radius for memory in memories(count, which)])
                for which in (kind, "nearest")
            )
            shares = f"{(radius / limit).median():.1%} / {(radius / limit).min():.1%}"
            rates = " / ".join(recall_rate(memories(count, kind), sigma) for sigma in SIGMAS)
            rows.append((kind, count, f"{radius.median():.3f}", shares, rates))
    levels = " / ".join(map(str, SIGMAS))
    head = (
        "encoder",
        "M",
        "median radius",
        "share of the limit, median / worst",
        f"recall at σ = {levels}",
    )
    sets = ", ".join(map(str, DRAWS.values()))
    caption = f"Pooled over {sets} random sets from {source}, with {CUES:,} cues per set and σ."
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
            style = "o-" if number < 3 else "x:" if number < 6 else "--"
            ax.plot(
                list(curve),
                [rates[name] for rates in curve.values()],
                style,
                color=f"C{number % 6}",
                label=name,
                markersize=4,
            )
        ax.set(xlabel=label, title="M = 300")
    axes[0].set(xscale="log", ylabel="recall rate", title="")
    figure.legend(
        *axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    report.write_figure(docs, "quality", figure)

    columns = [curves[label][shown] for label, (_, _, shown) in sweeps.items()]
    rows = [
        (name, *(f"{c[name]:.3f}" if name in c else "" for c in columns)) for name in columns[-1]
    ]
    head = "recall of 300 digits", "Gaussian, σ = 1", "salt and pepper, 50%", "bottom half hidden"
    report.write_table(
        docs / "encoders.md", "baselines", head, rows, f"One set from {source}; {CUES:,} cues."
    )


def checks(memories: Memories, page: Path, source: str, large: str | None) -> None:
    rows = []
    for count, sigma in tqdm([(6, 1.0), (100, 0.6), (300, 0.6)], "dense solves"):
        memory = memories(count, "pinv")[0]
        cues, _ = noisy(memory.keys, sigma, 3000)
        weight = torch.linalg.pinv(memory.keys.double()) @ memory.network.attractors().double()
        dense = [
            baselines.dense_solve(memory, part, weight, 1e-8, 1e-10)
            for part in cues.double().split(200)
        ]
        agree = memory.recall(cues).index == torch.cat(dense)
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
    caption = f"The dense solve is dopri5 in float64 at rtol 1e-8; its digits are from {source}."
    report.write_table(page, "checks", ("", "measured"), rows, caption)


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--large", help="a folder with 60,000 images, such as Fashion-MNIST")
    parser.add_argument(
        "--skip-checks", action="store_true", help="leave out the slow dense solves"
    )
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    images, source = report.load(options.mnist)
    sets = {count: [report.sample(images, count) for _ in range(n)] for count, n in DRAWS.items()}

    @cache
    def memories(count: int, kind: str) -> list[AssociativeMemory]:
        return [report.filled(keys, kind) for keys in sets[count]]

    radii_table(memories, options.docs / "encoders.md", source)
    comparison(memories, options.docs, source)
    if not options.skip_checks:
        checks(memories, options.docs / "benchmarks.md", source, options.large)


if __name__ == "__main__":
    main()
