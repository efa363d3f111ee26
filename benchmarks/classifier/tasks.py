"""Five tasks of two classes each, learned in turn with no old example kept."""

import copy
from pathlib import Path
from typing import cast

import torch
from torch import Tensor

from benchmarks import report
from benchmarks.classifier import attack, pixels
from benchmarks.classifier.fitting import Fitted, Split
from torch_tln.lightning import CertifiedClassifier
from torch_tln.nn import PrototypeClassifier
from torch_tln.nn.label_radius import margin_loss

STEPS, BATCH, RATE = 150, 250, 7e-4


def measure(docs: Path, at_once: Fitted, split: Split, count: int) -> None:
    """Compare two heads that grow task by task with the one that saw all classes `at_once`."""
    torch.manual_seed(0)
    model, rows = at_once.model, []
    size, whole = cast(float, model.radius), model.head.to_memory()
    for task in range(5):
        new, seen = split.train.labels // 2 == task, split.unseen.labels // 2 <= task
        images, labels = split.train.images[new], split.train.labels[new]
        if task == 0:
            added = PrototypeClassifier.from_examples(
                images.flatten(1), labels, per_class=model.head.per_class
            )
            trained = copy.deepcopy(added)
        else:
            for head in added, trained:
                head.add_examples(images.flatten(1), labels)
        train_new_keys(trained, images, labels, model)

        known = copy.deepcopy(whole)
        known.forget(known.ids[torch.as_tensor(known.labels) // 2 > task])
        x, y = split.unseen.images[seen].flatten(1), split.unseen.labels[seen]
        row = [f"0 to {2 * task + 1}"]
        for memory in added.to_memory(), trained.to_memory(), known:
            radii = attack.radii(memory, x, y, model.bounds, count)
            certified, attacked = pixels.cells(radii, size)
            row.append(f"{pixels.percent(radii.proved >= 0)}, **{certified}** ({attacked})")
        rows.append(row)
    columns = "classes so far", "`add_examples`", "with the new keys trained", "trained at once"
    caption = (
        f"{split.caption} Each cell has the clean accuracy, then **the certified accuracy** at "
        f"radius {size} within [0, 1], and in brackets the accuracy "
        f"{pixels.attack_heading(count, len(y))}."
    )
    report.write_table(docs / "classifier.md", "tasks", columns, rows, caption)


def train_new_keys(
    head: PrototypeClassifier, images: Tensor, labels: Tensor, model: CertifiedClassifier
) -> None:
    """Train the last two classes with the loss of `model`, and leave the older keys as they are.

    The older keys, distorted as examples are, stand in for the examples that are gone.
    """
    older = len(head.weight) - 2
    old_keys = head.keys.detach()[: older * head.per_class].clamp(0, 1)
    sources = [(1.0, images, labels)]
    if older:
        sources.append((older / 2, old_keys.view(-1, *images.shape[1:]), head.labels))
    optimiser = torch.optim.Adam(head.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        for weight, x, y in sources:
            rows = torch.randint(len(x), (BATCH,))
            radius = head.radius(model.augment(x[rows]).flatten(1), y[rows])
            (weight * margin_loss(radius, cast(float, model.margin))).backward()
        cast(Tensor, head.weight.grad)[:older] = 0
        optimiser.step()
        schedule.step()
