"""Certified accuracy of a nearest-neighbour classifier, with and without the bound for labels."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

from benchmarks import report
from torch_tln import AssociativeMemory
from torch_tln.data import digits

SHOWN = (0, 0.5, 1, 2)


def certified_accuracy(page: Path, folder: str | None, source: str) -> None:
    """The share of unseen digits that are classified rightly, and proved so up to each radius."""
    images, labels = digits(folder)
    split = len(images) * 4 // 5
    memory = AssociativeMemory((28, 28), encoder="nearest")
    memory.store(images[:split], labels=labels[:split])
    right, radii = memory.classify(images[split:]) == labels[split:], torch.linspace(0, 3.5, 141)
    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    rows = []
    for keep in ("label", "index"):
        radius = memory.certify(images[split:], keep=keep).radius
        ax.plot(radii, [report.share(right & (radius >= r)) for r in radii], label=f'keep="{keep}"')
        shares = (f"{report.share(right & (radius >= r)):.1%}" for r in SHOWN)
        rows.append((f'`"{keep}"`', f"{radius.median():.2f}", *shares))
    ax.set(xlabel="l2 radius", ylabel="certified accuracy", xlim=(0, 3.5), ylim=(0, 1))
    ax.legend(frameon=False)
    report.write_figure(page.parent, "labels", figure)
    head = (
        "`keep`",
        "median radius",
        *(f"certified accuracy at {r}" if r == 0 else f"at {r}" for r in SHOWN),
    )
    caption = f"Of the {source}, {split:,} are stored and the other {len(right):,} are the cues."
    report.write_table(page, "labels", head, rows, caption)
