"""Prototypes on the features of CNNs: the tables of docs/lipschitz.md.

One CNN has the Lipschitz bound one and trains for certified accuracy. The other is ordinary, and
trains with cross-entropy under a linear head and under a `PrototypeClassifier`.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks import report
from benchmarks.classifier import attack, pixels
from benchmarks.classifier.fitting import Fitter, Split
from torch_tln.data import Digits
from torch_tln.nn import PrototypeClassifier, lipschitz_bound

SIZES = (0.5, 1)
SEEDS, EPOCHS, BATCH, RATE, DIM = 5, 8, 128, 5e-3, 64
LINEAR, PROTOTYPES = "`nn.Linear`", "`PrototypeClassifier`, one key per class"
HEADS: dict[str, Callable[[], nn.Module]] = {
    LINEAR: partial(nn.Linear, DIM, 10),
    PROTOTYPES: partial(PrototypeClassifier, DIM, 10),
}


def measure(docs: Path, fitter: Fitter, split: Split, count: int) -> None:
    """Write both tables, and attack the first `count` of the unseen images."""
    ordinary, seconds = compare_heads(docs, split)
    fit, (x, y) = fitter.fit("lipschitz", split), split.unseen
    rows = []
    for name, features, head, duration in (
        ("`LipschitzFeatures`", fit.model.features, fit.model.head, fit.seconds),
        ("the ordinary CNN", ordinary[0], ordinary[1], seconds),
    ):
        assert isinstance(head, PrototypeClassifier)
        radii = attack.radii(head.to_memory(), x, y, None, count, through=features)
        bound = lipschitz_bound(features, x.shape[1:])
        model = [name, f"{duration:.0f} s", f"{bound:.6g}", pixels.percent(radii.proved >= 0)]
        for size in SIZES:
            rows.append([*model, f"{size:g}", *pixels.cells(radii, size)])
            model = [""] * len(model)
    columns = "features", "training", "bound", "clean", "l2 noise", "certified"
    caption = f"{split.caption} {report.hardware(x.device)}."
    page = docs / "lipschitz.md"
    report.write_table(
        page, "through", (*columns, pixels.attack_heading(count, len(y))), rows, caption
    )


def compare_heads(docs: Path, split: Split) -> tuple[nn.Sequential, float]:
    """Write the table of heads. Returns the first CNN with prototypes, and its CPU seconds."""
    rows, first = [], dict[str, tuple[nn.Sequential, float]]()
    for name, head in HEADS.items():
        accuracies = torch.empty(SEEDS)
        for seed in range(SEEDS):
            torch.manual_seed(seed)
            start = time.process_time()
            model = train(nn.Sequential(ordinary_cnn(), head()), split.train, seed)
            first.setdefault(name, (model, time.process_time() - start))
            accuracies[seed] = accuracy(model, *split.unseen)
        each = ", ".join(f"{value:.1%}" for value in accuracies)
        rows.append((name, f"{accuracies.mean():.2%} ± {100 * accuracies.std():.2f}", each))
    caption = f"Mean and standard deviation over {SEEDS} seeds. {split.caption}"
    columns = "head", "accuracy", "each seed"
    report.write_table(docs / "lipschitz.md", "heads", columns, rows, caption)
    return first[PROTOTYPES]


def ordinary_cnn() -> nn.Module:
    """Images [B, 28, 28] to features [B, DIM]."""
    layers = nn.Sequential(nn.Unflatten(1, (1, 28)))
    for inputs, outputs in (1, 16), (16, 32):
        layers.extend([nn.Conv2d(inputs, outputs, 3), nn.MaxPool2d(2), nn.ReLU()])
    layers.extend([nn.Flatten(), nn.Linear(32 * 5 * 5, DIM), nn.ReLU()])
    return layers.to(memory_format=torch.channels_last)


def train(model: nn.Sequential, data: Digits, seed: int) -> nn.Sequential:
    """Adam on cross-entropy. The seed gives every head the same batches."""
    generator = torch.Generator().manual_seed(seed)
    orders = (torch.randperm(len(data.labels), generator=generator) for _ in range(EPOCHS))
    batches = [rows for order in orders for rows in order.split(BATCH)]
    optimiser = torch.optim.Adam(model.parameters(), RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
    for rows in batches:
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(data.images[rows]), data.labels[rows]).backward()
        optimiser.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    answers = torch.cat([model(batch).argmax(1) for batch in images.split(500)])
    return report.share(answers == labels)
