"""CLINC150 from ten sentences per intent, beside scikit-learn's logistic regression.

The data set is by Larson et al. (arXiv:1909.02027). Every setting is chosen in the run, on its
validation queries.
"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import cross_entropy

from benchmarks import report
from benchmarks.sentences import embedder
from torch_tln import AssociativeMemory
from torch_tln.nn import PrototypeClassifier

SHOTS, DRAWS = 10, 5
#: All classifiers are compared at the threshold that turns away this share of the strangers.
REJECTED = 0.8


class Queries(NamedTuple):
    """Embeddings `x` with their intents `y`, and those of queries that are out of scope."""

    x: Tensor
    y: Tensor
    strangers: Tensor


class Answers(NamedTuple):
    """The `label` of each query, and a `score` that is low where it should be turned away."""

    label: Tensor
    score: Tensor


Classifier = Callable[[Tensor], Answers]


def by_distance(memory: AssociativeMemory) -> Classifier:
    return lambda x: Answers(memory.classify(x), -memory.search(x, 1).distance[:, 0])


def by_probability(model: LogisticRegression) -> Classifier:
    def classify(x: Tensor) -> Answers:
        best = torch.from_numpy(model.predict_proba(x.numpy())).max(1)
        return Answers(best.indices, best.values)

    return classify


def regressions(x: Tensor, y: Tensor) -> Iterator[Classifier]:
    for strength in 1, 3, 10, 30, 100, 300:
        yield by_probability(LogisticRegression(C=strength, max_iter=1000).fit(x, y))


def all_examples(x: Tensor, y: Tensor) -> Iterator[Classifier]:
    memory = AssociativeMemory(x.shape[1], encoder="nearest", duplicates="keep")
    memory.store(x, labels=y)
    yield by_distance(memory)


def class_means(x: Tensor, y: Tensor) -> Iterator[Classifier]:
    yield by_distance(PrototypeClassifier.from_examples(x, y, per_class=1).to_memory())


def trained_prototypes(x: Tensor, y: Tensor) -> Iterator[Classifier]:
    head = PrototypeClassifier.from_examples(x, y, per_class=1)
    optimiser = torch.optim.Adam(head.parameters(), 3e-3)
    for step in range(1, 161):
        optimiser.zero_grad()
        cross_entropy(2 * head(x), y).backward()  # So many classes need sharper logits.
        optimiser.step()
        if step in (5, 10, 20, 40, 80, 160):
            yield by_distance(head.to_memory())


METHODS = {
    "a memory of all examples": all_examples,
    "`from_examples`, one key per intent": class_means,
    "the same, trained with cross-entropy": trained_prototypes,
    "logistic regression": regressions,
}


def scores(candidates: Iterator[Classifier], validation: Queries, test: Queries) -> list[float]:
    """For the best candidate: its accuracy, and its accuracy while turning strangers away."""
    best = max(candidates, key=lambda c: report.share(c(validation.x).label == validation.y))
    threshold = best(test.strangers).score.quantile(REJECTED)
    label, score = best(test.x)
    return [report.share(label == test.y), report.share((label == test.y) & (score > threshold))]


def measure(docs: Path, path: Path, validate: bool) -> None:
    torch.manual_seed(0)
    data, embed = json.loads(path.read_text("utf-8")), embedder()
    number = {name: i for i, name in enumerate(sorted({name for _, name in data["train"]}))}

    def examples(rows: list[list[str]]) -> tuple[Tensor, Tensor]:
        return embed([text for text, _ in rows]), torch.tensor([number[name] for _, name in rows])

    def queries(part: str) -> Queries:
        return Queries(*examples(data[part]), embed([text for text, _ in data[f"oos_{part}"]]))

    validation = queries("val")
    test = validation if validate else queries("test")
    pools = [[row for row in data["train"] if row[1] == name] for name in number]
    results: dict[str, list[list[float]]] = {name: [] for name in METHODS}
    for _ in range(DRAWS):
        x, y = examples([pool[i] for pool in pools for i in torch.randperm(len(pool))[:SHOTS]])
        for name, method in METHODS.items():
            results[name].append(scores(method(x, y), validation, test))
    rows = [
        [
            name,
            *(f"{runs.mean():.1%} ± {100 * runs.std():.1f}" for runs in torch.tensor(table).T),
        ]
        for name, table in results.items()
    ]
    head = "classifier", "accuracy", f"while turning away {REJECTED:.0%} of those out of scope"
    caption = (
        f"Mean and standard deviation over {DRAWS} draws of {SHOTS} sentences per intent, on "
        f"{len(test.y):,} {'validation' if validate else 'test'} queries and "
        f"{len(test.strangers):,} that are out of scope."
    )
    report.write_table(docs / "classifier.md", "intents", head, rows, caption)
