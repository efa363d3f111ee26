"""The `torch-tln` command."""

import argparse
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from torch_tln._inputs import positive_int
from torch_tln.codec import ENCODERS
from torch_tln.data import digits
from torch_tln.memory import AssociativeMemory, FragileMemoryWarning

#: Digits shown in the picture and in the table, at most.
SHOWN = 12


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="torch-tln", description="A certified associative memory."
    )
    summary = "store MNIST digits, corrupt them, and recall them"
    demo = parser.add_subparsers(required=True, dest="command").add_parser(
        "demo", help=summary, description=summary
    )
    add = demo.add_argument
    add("--count", type=int, default=10, help="digits to store (default: 10)")
    add("--noise", type=float, default=0.5, help="standard deviation per pixel (default: 0.5)")
    add("--seed", type=int, default=0, help="chooses the digits and the noise (default: 0)")
    add("--device", default="cpu", help="such as cuda or mps (default: cpu)")
    add("--output", type=Path, default=Path("demo.png"), help="the picture (default: demo.png)")
    add("--encoder", choices=list(ENCODERS), default="pinv", help="(default: pinv)")
    add("--consolidate", action="store_true", help="retrain the encoder for wider radii")
    add("--mask", action="store_true", help="hide the bottom half of each cue")
    add("--capacity", type=int, help="keep only this many of the newest digits")
    add("--forget", type=int, default=0, metavar="N", help="forget the N oldest digits")
    options = parser.parse_args(argv)
    try:
        _demo(options)
    except (ValueError, OSError) as error:
        demo.exit(2, f"torch-tln demo: {error}\n")


def _demo(options: argparse.Namespace) -> None:
    from torch_tln import plot

    images, labels = digits()
    _check(options, len(images))
    generator = torch.Generator().manual_seed(options.seed)
    order = torch.randperm(len(images), generator=generator)[: options.count]
    memory = _fill(options, images[order])

    stored = memory.keys
    noise = options.noise * torch.randn(stored.shape, generator=generator).to(stored)
    mask = (
        (torch.arange(28) < 14)[:, None].expand(28, 28).to(stored.device) if options.mask else None
    )
    noisy = stored + noise if mask is None else torch.where(mask, stored + noise, torch.nan)
    recalled = memory.recall(noisy, mask=mask)
    right, radius = recalled.index == memory.ids, memory.certify(method="cone").radius

    print("  id  digit  certified radius  noise norm  recalled")
    for row, id_ in enumerate(memory.ids[:SHOWN].tolist()):
        label, size, answer = labels[order[id_]], noise[row].norm(), "yes" if right[row] else "no"
        print(f"{id_:4d}  {int(label):5d}  {radius[row]:16.3f}  {size:10.1f}  {answer:>8}")
    if len(memory) > SHOWN:
        print(f" ... and {len(memory) - SHOWN} more; median radius {radius.median():.3f}")
    print("Any noise on a whole digit with an l2 norm below its radius is proved harmless.")
    print("Random noise is far kinder than the worst case, so much larger noise is usually fine.")
    rate = right.float().mean()
    print(f"Recall rate: {rate:.1%} ({int(right.sum())} of {len(memory)}) at noise {options.noise}")
    figure = plot.recall(stored[:SHOWN], noisy[:SHOWN], recalled.value[:SHOWN])
    figure.savefig(options.output, dpi=150, format=options.output.suffix[1:] or "png")
    print(f"Wrote {options.output}")


def _fill(options: argparse.Namespace, images: torch.Tensor) -> AssociativeMemory:
    memory = AssociativeMemory(
        (28, 28), encoder=options.encoder, capacity=options.capacity, device=options.device
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FragileMemoryWarning)
        try:
            memory.store(images)
        except ValueError as error:
            raise ValueError(f"{error} Here: --encoder nearest, or a lower --count.") from error
    memory.forget(memory.ids[: options.forget])
    if options.consolidate:
        memory.consolidate()
    else:
        for warning in caught:
            print(f"{warning.message} Here: --consolidate, or another --encoder.", file=sys.stderr)
    return memory


def _check(options: argparse.Namespace, available: int) -> None:
    if not 1 <= options.count <= available:
        raise ValueError(f"--count must be from 1 to {available}, the number of packaged digits.")
    if not 0 <= options.noise < math.inf:
        raise ValueError("--noise must be a finite number, zero or more.")
    capacity = options.count if options.capacity is None else options.capacity
    kept = min(options.count, positive_int("--capacity", capacity))
    if not 0 <= options.forget < kept:
        raise ValueError(f"--forget must be from 0 to {kept - 1}, to leave a digit to recall.")
    if not options.output.parent.is_dir():
        raise ValueError(f"--output is in {options.output.parent}; create that folder first.")
    try:
        torch.zeros(1, device=options.device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"--device {options.device} cannot be used; try cpu. ({cause})") from error
