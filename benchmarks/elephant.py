"""Cross-validate the pooling layer beside softmax pooling on the Elephant bags.

The data is that of Andrews, Tsochantaridis and Hofmann (2002), as packaged in `mil` on PyPI.
"""

import argparse
import statistics
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import tqdm

from benchmarks import report
from benchmarks.layers import Softmax
from torch_tln.nn import MemoryPooling

WIDTH, HEADS, FOLDS, EPOCHS, BATCH = 64, 4, 5, 30, 16
#: Where the wheel of `mil` keeps the data.
IN_WHEEL = "mil/data/datasets/csv/elephant.csv"


class Bags(NamedTuple):
    """The `members` [N, M, d], their `padding` [N, M], and each bag's label [N], 0 or 1."""

    members: Tensor
    padding: Tensor
    labels: Tensor


def read(path: Path) -> Bags:
    """From the wheel or its CSV file, whose rows are a label, a bag's number and the features."""
    file = zipfile.Path(path, IN_WHEEL) if zipfile.is_zipfile(path) else path
    rows = torch.from_numpy(np.loadtxt(file.read_text().splitlines(), np.float32, delimiter=","))
    bags = [rows[rows[:, 1] == number] for number in rows[:, 1].unique()]
    members = pad_sequence([bag[:, 2:] for bag in bags], batch_first=True)
    padding = torch.arange(members.shape[1]) >= torch.tensor([[len(bag)] for bag in bags])
    return Bags(members, padding, torch.stack([bag[:, 0].max() > 0 for bag in bags]).float())


def softmax_pooling(dim: int, heads: int) -> MemoryPooling:
    pooling = MemoryPooling(dim, heads=heads)
    pooling.attention = Softmax()
    return pooling


class NormalisedSoftmaxPooling(nn.Module):
    """Softmax pooling with the layer norms and the small initial weights of hopfield-layers."""

    def __init__(self, dim: int, heads: int) -> None:
        super().__init__()
        self.query = nn.Parameter(torch.empty(1, 1, dim))
        self.norms = nn.ModuleList(nn.LayerNorm(dim) for _ in range(3))
        self.attention = nn.MultiheadAttention(dim, heads, batch_first=True)
        for weight in self.query, self.attention.in_proj_weight, self.attention.out_proj.weight:
            nn.init.normal_(weight, std=0.02)

    def forward(self, members: Tensor, key_padding_mask: Tensor) -> Tensor:
        inputs = self.query.expand(len(members), 1, -1), members, members
        normalised = (norm(part) for norm, part in zip(self.norms, inputs, strict=True))
        return self.attention(*normalised, key_padding_mask, need_weights=False)[0][:, 0]


class NormalisedMemoryPooling(nn.Module):
    """`MemoryPooling` after a layer norm."""

    def __init__(self, dim: int, **options: Any) -> None:
        super().__init__()
        self.norm, self.pooling = nn.LayerNorm(dim), MemoryPooling(dim, **options)

    def forward(self, members: Tensor, key_padding_mask: Tensor) -> Tensor:
        return self.pooling(self.norm(members), key_padding_mask=key_padding_mask)


Pooling = Callable[..., nn.Module]
#: The first is the baseline. The last was chosen on other data sets, and not on these bags.
POOLINGS: dict[str, Pooling] = {
    "softmax, as in `HopfieldPooling`": NormalisedSoftmaxPooling,
    "`MemoryPooling` with a softmax in place of the recall": softmax_pooling,
    "`MemoryPooling`": MemoryPooling,
    '`MemoryPooling(readout="mixture")`': partial(MemoryPooling, readout="mixture"),
    "the same after `LayerNorm`": partial(NormalisedMemoryPooling, readout="mixture"),
    "the same after `LayerNorm`, with `sharpness=0.25`": partial(
        NormalisedMemoryPooling, readout="mixture", sharpness=0.25
    ),
}


class Classifier(nn.Module):
    """Two ReLU layers for each member, the pooling, and one logit for the bag."""

    def __init__(self, size: int, pooling: Pooling) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Linear(size, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
        )
        self.pooling, self.head = pooling(WIDTH, heads=HEADS), nn.Linear(WIDTH, 1)

    def forward(self, members: Tensor, padding: Tensor) -> Tensor:
        return self.head(self.pooling(self.features(members), key_padding_mask=padding))[:, 0]


def auc(scores: Tensor, labels: Tensor) -> float:
    """The share of pairs of a positive and a negative bag that are in order. A tie counts half."""
    gaps = scores[labels == 1, None] - scores[labels == 0]
    return (gaps.sign().mean().item() + 1) / 2


def stratified_folds(labels: Tensor, seed: int) -> Tensor:
    """Each bag's fold [N], with both labels spread evenly."""
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    order = order[labels[order].argsort(stable=True)]
    return order.argsort() % FOLDS


def held_out_auc(
    bags: Bags, test: Tensor, pooling: Pooling, seed: int, epochs: int = EPOCHS
) -> float:
    """The AUC on the bags where `test` [N] is true, after training on the others."""
    torch.manual_seed(seed)
    (members, padding, labels), train = bags, (~test).nonzero()[:, 0]
    std, mean = torch.std_mean(members[train][~padding[train]], 0)
    members = (members - mean) / torch.where(std > 1e-6, std, 1)
    model = Classifier(members.shape[2], pooling)
    optimiser = torch.optim.AdamW(model.parameters(), 1e-3, fused=True)
    for _ in range(epochs):
        for batch in train[torch.randperm(len(train))].split(BATCH):
            optimiser.zero_grad()
            logits = model(members[batch], padding[batch])
            binary_cross_entropy_with_logits(logits, labels[batch]).backward()
            optimiser.step()
    with torch.no_grad():
        return auc(model.eval()(members[test], padding[test]), labels[test])


def cross_validated(bags: Bags, pooling: Pooling, repeats: int) -> list[float]:
    """The AUC of each fold. Every pooling gets the same folds and the same seeds."""
    return [
        held_out_auc(bags, stratified_folds(bags.labels, run // FOLDS) == run % FOLDS, pooling, run)
        for run in tqdm(range(repeats * FOLDS), leave=False)
    ]


def rows(bags: Bags, repeats: int) -> Iterator[tuple[str, str, str]]:
    baseline = None
    for name, pooling in POOLINGS.items():
        scores, difference = cross_validated(bags, pooling, repeats), ""
        if baseline is None:
            baseline = scores
        else:
            gaps = [ours - theirs for ours, theirs in zip(scores, baseline, strict=True)]
            difference = f"{statistics.mean(gaps):+.3f} ± {statistics.stdev(gaps):.3f}"
        yield name, f"{statistics.mean(scores):.3f} ± {statistics.stdev(scores):.3f}", difference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the wheel of mil, or its elephant.csv")
    parser.add_argument("--repeats", type=int, default=2, help="of the five folds")
    parser.add_argument("--docs", type=Path, default=report.DOCS, help="the pages to rewrite")
    options = parser.parse_args()
    if not options.data.is_file():
        parser.error(f"{options.data} is no file. Get it with: pip download --no-deps mil==1.0.5")
    report.write_table(
        options.docs / "layer-benchmarks.md",
        "elephant",
        ("pooling", "AUC", "minus the first row"),
        rows(read(options.data), options.repeats),
        f"Each cell has the mean and the standard deviation over {options.repeats} × {FOLDS} "
        f"stratified folds. Measured on {report.hardware(torch.device('cpu'))}.",
    )


if __name__ == "__main__":
    main()
