"""Certified accuracy of prototypes on raw pixels, and pictures of them."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import report
from benchmarks.classifier import attack
from benchmarks.classifier.attack import Bounds, Radii
from benchmarks.classifier.fitting import Fitted, Split
from torch_tln import AssociativeMemory

BOUNDS: dict[str, Bounds] = {"within [0, 1]": (0, 1), "unbounded": None}


def measure(
    docs: Path, name: str, fits: list[Fitted], split: Split, sizes: Sequence[float], count: int
) -> None:
    """Write the table `name` for noise of these `sizes`, and the picture of the last model."""
    x, y = split.unseen.images.flatten(1), split.unseen.labels
    rows = []
    for fit in fits:
        memory = fit.model.head.to_memory()
        found = {noise: attack.radii(memory, x, y, BOUNDS[noise], count) for noise in BOUNDS}
        clean = percent(memory.classify(x) == y)
        model = [f"`{fit.name}`", f"{len(memory):,}", f"{fit.seconds:.0f} s", clean]
        for size in sizes:
            for noise, radii in found.items():
                rows.append([*model, f"{size:g}, {noise}", *cells(radii, size)])
                model = [""] * len(model)
    head = "config", "keys", "training", "clean", "l2 noise", "certified"
    caption = f"{split.caption} {report.hardware(x.device)}."
    report.write_table(
        docs / "classifier.md", name, (*head, attack_heading(count, len(y))), rows, caption
    )
    report.write_figure(docs, f"prototypes-{name}", _figure(memory, x, found, sizes))


def percent(hits: Tensor) -> str:
    return f"{report.share(hits):.1%}"


def attack_heading(count: int, total: int) -> str:
    """The heading of the second of the `cells`, if `count` of the images were attacked."""
    return (
        "after the attack"
        if count >= total
        else f"of the first {count:,}: certified / after the attack"
    )


def cells(radii: Radii, size: float) -> tuple[str, str]:
    """The certified accuracy, and that after the attack, which must be of the same images."""
    certified, count = radii.proved > size, len(radii.attacked)
    subset = "" if count == len(certified) else f"{percent(certified[:count])} / "
    return percent(certified), subset + percent(radii.attacked > size)


def _figure(
    memory: AssociativeMemory, x: Tensor, found: dict[str, Radii], sizes: Sequence[float]
) -> Figure:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10.5, 4.4), width_ratios=(1, 1.35), layout="constrained"
    )
    labels = torch.as_tensor(memory.labels)
    wins = memory.recall(x).index.bincount(minlength=len(memory))
    busiest = [(wins - wins.max() * 2 * (labels != c)).topk(10).indices for c in labels.unique()]
    tiles = memory.keys[torch.stack(busiest)].unflatten(2, (28, 28))
    picture = tiles.permute(1, 2, 0, 3).flatten(2).flatten(0, 1)
    shown = left.imshow(picture, cmap="RdGy", vmin=-1.25, vmax=1.25)
    figure.colorbar(shown, ax=left, shrink=0.7, ticks=[-1, 0, 1])
    left.set(title="the ten busiest keys of each class", xticks=[], yticks=[])

    grid = torch.linspace(0, 3.5, 141)
    for colour, (noise, radii) in zip(("C0", "C1"), found.items(), strict=True):
        for radius, kind, line in zip(radii, ("certified", "attacked"), "-:", strict=True):
            curve = [report.share(radius >= size) for size in grid]
            right.plot(grid, curve, line, color=colour, label=f"{kind}, {noise}")
    for size in sizes:
        right.axvline(size, color="0.8", linewidth=1, zorder=0)
    right.set(xlabel="l2 radius", ylabel="accuracy", xlim=(0, 3.5), ylim=(0, 1))
    right.legend(frameon=False)
    return figure
