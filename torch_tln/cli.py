"""The `torch-tln` command."""

from __future__ import annotations

import argparse
import math
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torch_tln import __version__
from torch_tln._utils.validation import positive_int
from torch_tln.codec import ENCODERS
from torch_tln.data import digits
from torch_tln.data.folder import printable, read_pictures, visible_files
from torch_tln.memory import AssociativeMemory, FragileMemoryWarning

#: Images shown in the picture and in the table, at most.
SHOWN = 12

#: Images stored if there is no --count.
COUNT = 10

#: The side, in pixels, to which --images are scaled.
SIDE = 64


def main(argv: Sequence[str] | None = None) -> None:
    """Run the `torch-tln` command.

    Args:
        argv: The arguments after the program's name. By default those of the process.

    Raises:
        SystemExit: With status 2 and a message, if an argument or a file cannot be used.
    """
    parser = argparse.ArgumentParser(
        prog="torch-tln", description="A certified associative memory."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    summary = "store MNIST digits or your own pictures, corrupt them, and recall them"
    demo = parser.add_subparsers(required=True, dest="command").add_parser(
        "demo", help=summary, description=summary
    )
    add = demo.add_argument
    add("--images", type=Path, metavar="FOLDER", help="PNG and JPEG files to use, not the digits")
    add("--count", type=int, help=f"images to store (default: {COUNT}, or all if there are fewer)")
    add("--noise", type=float, default=0.5, help="standard deviation per pixel (default: 0.5)")
    add("--seed", type=int, default=0, help="chooses the images and the noise (default: 0)")
    add("--device", default="cpu", help="such as cuda or mps (default: cpu)")
    add("--output", type=Path, default=Path("demo.png"), help="the picture (default: demo.png)")
    add("--encoder", choices=list(ENCODERS), help="(default: pinv, or nearest if --images need it)")
    add("--consolidate", action="store_true", help="retrain the encoder for wider radii")
    add("--mask", action="store_true", help="hide the bottom half of each cue")
    add("--capacity", type=int, help="keep only this many of the newest images")
    add("--forget", type=int, default=0, metavar="N", help="forget the N oldest images")
    options = parser.parse_args(argv)
    try:
        _demo(options)
    except (ValueError, OSError) as error:
        demo.exit(2, printable(f"torch-tln demo: {error}\n", sys.stderr.encoding))


def _demo(options: argparse.Namespace) -> None:
    from torch_tln import plot

    _check(options)
    generator = torch.Generator().manual_seed(options.seed)
    images, names = (_digits if options.images is None else _pictures)(options, generator)
    memory = _fill(options, images)

    stored = memory.keys
    noise = options.noise * torch.randn(stored.shape, generator=generator).to(stored)
    mask = torch.ones(stored.shape[1:], dtype=torch.bool, device=stored.device)
    if options.mask:
        mask[..., mask.shape[-2] // 2 :, :] = False
    noisy = torch.where(mask, stored + noise, torch.nan)
    recalled = memory.recall(noisy, mask=mask if options.mask else None)
    right, radius = recalled.index == memory.ids, memory.certify(method="cone").radius

    kind, shown = "digit" if options.images is None else "image", _shown(right)
    ids = memory.ids[shown].tolist()
    width = max(len(kind), *(len(names[id_]) for id_ in ids))
    print(f"  id  {kind:>{width}}  certified radius  noise norm  recalled")
    for row, id_ in zip(shown, ids, strict=True):
        size, answer = noise[row].norm(), "yes" if right[row] else "no"
        print(f"{id_:4d}  {names[id_]:>{width}}  {radius[row]:16.3f}  {size:10.1f}  {answer:>8}")
    if len(memory) > SHOWN:
        print(f" ... and {len(memory) - SHOWN} more; median radius {radius.median():.3f}")
    print(f"Any noise on a whole {kind} with an l2 norm below its radius is proved harmless.")
    print("Random noise is far kinder than the worst case, so much larger noise is usually fine.")
    rate = right.float().mean()
    print(f"Recall rate: {rate:.1%} ({int(right.sum())} of {len(memory)}) at noise {options.noise}")
    figure = plot.recall(stored[shown], noisy[shown], recalled.value[shown], wrong=~right[shown])
    figure.savefig(options.output, dpi=150, format=options.output.suffix[1:] or "png")
    print(printable(f"Wrote {options.output}", sys.stdout.encoding))


def _digits(options: argparse.Namespace, generator: torch.Generator) -> tuple[Tensor, list[str]]:
    """Packaged digits in a random order, and their labels."""
    images, labels = digits()
    count = COUNT if options.count is None else options.count
    if count > len(images):
        raise ValueError(f"--count must be from 1 to {len(images)}, the number of packaged digits.")
    order = torch.randperm(len(images), generator=generator)[:count]
    return images[order], [str(label) for label in labels[order].tolist()]


def _pictures(options: argparse.Namespace, generator: torch.Generator) -> tuple[Tensor, list[str]]:
    """Pictures from --images in a random order, and their names. Only those needed are read."""
    folder, output = options.images.expanduser(), options.output.resolve()
    files = [path for path in visible_files(folder) if path.resolve() != output]
    order = torch.randperm(len(files), generator=generator).tolist()
    images, paths, skipped = read_pictures((files[i] for i in order), SIDE, options.count or COUNT)
    for path in sorted(skipped)[:SHOWN]:
        _note(f"Skipped {path.relative_to(folder)}: {skipped[path]}.")
    if len(skipped) > SHOWN:
        _note(f"Skipped {len(skipped) - SHOWN} more.")
    if not paths:
        raise ValueError(f"{folder} has no readable PNG or JPEG. Convert other formats to these.")
    if len(paths) < (options.count or 0):
        raise ValueError(f"--count must be from 1 to {len(paths)}, the pictures in {folder}.")
    return images / 255, [printable(p.relative_to(folder), sys.stdout.encoding) for p in paths]


def _fill(options: argparse.Namespace, images: Tensor) -> AssociativeMemory:
    kept = min(len(images), options.capacity or len(images))
    if not 0 <= options.forget < kept:
        raise ValueError(f"--forget must be from 0 to {kept - 1}, to leave an image to recall.")
    new = partial(
        AssociativeMemory, tuple(images.shape[1:]), capacity=options.capacity, device=options.device
    )
    memory = new(encoder=options.encoder or "pinv")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FragileMemoryWarning)
        try:
            memory.store(images)
        except ValueError as error:
            if options.encoder or options.images is None:
                raise ValueError(f"{error} Here: --encoder nearest, or a lower --count.") from error
            _note("These pictures are not linearly independent, so this uses --encoder nearest.")
            memory = new(encoder="nearest")
            memory.store(images)
    memory.forget(memory.ids[: options.forget])
    if options.consolidate:
        memory.consolidate()
    else:
        for warning in caught:
            _note(f"{warning.message} Here: --consolidate, or another --encoder.")
    return memory


def _shown(right: Tensor) -> list[int]:
    """The rows to show: the first ones, but with up to half of the places for wrong recalls."""
    wrong = (~right).nonzero().flatten()[: SHOWN // 2].tolist()
    others = [row for row in range(min(len(right), SHOWN)) if row not in wrong]
    return sorted([*wrong, *others][:SHOWN])


def _note(text: str) -> None:
    print(printable(text, sys.stderr.encoding), file=sys.stderr)


def _check(options: argparse.Namespace) -> None:
    for name in ("count", "capacity"):
        if getattr(options, name) is not None:
            positive_int(f"--{name}", getattr(options, name))
    if not 0 <= options.noise < math.inf:
        raise ValueError("--noise must be a finite number, zero or more.")
    if not options.output.parent.is_dir():
        raise ValueError(f"--output is in {options.output.parent}; create that folder first.")
    try:
        torch.zeros(1, device=options.device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"--device {options.device} cannot be used; try cpu. ({cause})") from error
