"""Learn classes of pictures one after another on frozen ResNet-18 features, with no training.

The folder has a subfolder of PNG and JPEG files for each class. Every fourth picture of a class is
kept back to test on. With no folder, the script makes a small one from the packaged digits.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import timm
import torch
from torch import Tensor

from torch_tln import AssociativeMemory
from torch_tln.data import digits
from torch_tln.data.folder import printable, read_pictures, visible_files

MODEL = "hf-hub:timm/resnet18.a1_in1k"


def write_digits(folder: Path) -> Path:
    images, labels = digits()
    for digit, name in enumerate(["zero", "one", "two", "three", "four"]):
        (folder / name).mkdir()
        for number, image in enumerate(images[labels == digit][:24]):
            plt.imsave(folder / name / f"{number:02}.png", image.numpy(), cmap="gray")
    return folder


def classes(folder: Path, size: int) -> Iterator[tuple[str, Tensor]]:
    """The name and the pictures [N, 3, size, size] of each subfolder that has some."""
    files: dict[str, list[Path]] = {}
    for path in visible_files(folder):
        if path.parent != folder:
            files.setdefault(path.relative_to(folder).parts[0], []).append(path)
    for name, paths in files.items():
        images, _, skipped = read_pictures(paths, size)
        for path, reason in skipped.items():
            print(printable(f"Skipped {path}: {reason}.", sys.stderr.encoding), file=sys.stderr)
        if len(images):
            yield printable(name), images


def learn(folder: Path, size: int, output: Path) -> None:
    network = timm.create_model(MODEL, pretrained=True, num_classes=0).eval().requires_grad_(False)
    config = timm.data.resolve_model_data_config(network)
    mean, std = (torch.tensor(config[key])[:, None, None] for key in ("mean", "std"))
    memory = AssociativeMemory(512, encoder="nearest", metric="cosine")
    stored: dict[int, Tensor] = {}
    tests: list[tuple[Tensor, Tensor, str]] = []  # The features, picture and class of each.
    right: list[bool] = []

    print("stored  right on all classes so far  after learning")
    for name, images in classes(folder, size):
        features = torch.cat([network((part / 255 - mean) / std) for part in images.split(32)])
        unseen = torch.arange(len(images)) % 4 == 1
        # A picture that is also in an earlier class keeps that label.
        new = ~unseen & (memory.search(features, 1).distance[:, 0] > 1e-6)
        ids = memory.store(features[new], labels=name)
        stored.update(zip(ids.tolist(), images[new], strict=True))
        tests += [(features[row], images[row], name) for row in unseen.nonzero()[:, 0]]
        answers = memory.classify([test[0] for test in tests])
        right = [answer == test[2] for answer, test in zip(answers, tests, strict=True)]
        score = f"{sum(right)} of {len(right)}"
        print(printable(f"{len(memory):6}  {score:>27}  {name}", sys.stdout.encoding))
    if not tests:
        raise ValueError(f"{folder} needs a subfolder for each class, with two pictures or more.")

    # The picture has up to two mistakes, and answers from all along the stream.
    mistakes = [row for row, good in enumerate(right) if not good][:2]
    rows = sorted({*mistakes, *range(0, len(tests), -(-len(tests) // 5))})
    draw(memory, stored, [tests[row] for row in rows], output)
    print(printable(f"Wrote {output}", sys.stdout.encoding))


def draw(
    memory: AssociativeMemory,
    stored: dict[int, Tensor],
    tests: list[tuple[Tensor, Tensor, str]],
    output: Path,
) -> None:
    """A row for each test: its picture and answer, then its nearest neighbours and distances."""
    size = 8, 1.3 * len(tests)
    figure, grid = plt.subplots(len(tests), 6, figsize=size, squeeze=False, layout="constrained")
    for axes, (cue, picture, truth) in zip(grid, tests, strict=True):
        answer, near = memory.classify(cue), memory.search(cue, min(5, len(memory)))
        verdict = (answer, "green") if answer == truth else (f"{answer} (is {truth})", "red")
        cells = [(picture, *verdict)]
        for id_, distance, label in zip(*near, memory.lookup(near.index).label, strict=True):
            cells.append((stored[int(id_)], f"{label} {distance:.3f}", "black"))
        for ax, (image, title, colour) in zip(axes, cells, strict=False):
            ax.imshow(image.movedim(0, -1).numpy())
            ax.set_title(title, color=colour, fontsize=9, parse_math=False)
        for ax in axes:
            ax.set_axis_off()
    figure.suptitle("Unseen pictures and their answers (left), and the nearest stored pictures")
    figure.savefig(output, dpi=90)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="has a subfolder for each class")
    parser.add_argument("--output", type=Path, default=Path("neighbours.png"), help="the picture")
    options = parser.parse_args(argv)
    try:
        if options.folder is not None:
            learn(options.folder.expanduser(), 224, options.output)
        else:
            with tempfile.TemporaryDirectory() as scratch:
                learn(write_digits(Path(scratch)), 64, options.output)
    except (ValueError, OSError) as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
