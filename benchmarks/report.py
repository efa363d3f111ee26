"""What the benchmarks share: options, data, and writing into the docs."""

import argparse
import os
import platform
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_tln import AssociativeMemory, FragileMemoryWarning
from torch_tln.data import digits
from torch_tln.dynamics import Chain

DOCS = Path(__file__).parents[1] / "docs"
KINDS = ("pinv", "consolidated", "cone", "nearest")


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--mnist", help="a folder of MNIST files (default: the packaged digits)")
    options.add_argument("--docs", type=Path, default=DOCS, help="the pages to rewrite")
    return options


def load(folder: str | None) -> tuple[Tensor, str]:
    """Flat images, and how to name them in a caption."""
    images = digits(folder).images.flatten(1)
    return images, f"{len(images):,} {'MNIST' if folder else 'packaged'} digits"


def many(count: int, folder: str | None) -> tuple[Tensor, str]:
    """`count` flat images from a folder, or made by shifting and mirroring the packaged digits."""
    if folder is not None:
        images = digits(folder).images.flatten(1)
        if len(images) < count:
            raise ValueError(f"{folder} has {len(images):,} images, and {count:,} are needed.")
        return images[:count], f"images from `{Path(folder).name}`"
    base = digits().images
    shifts = [(x, y) for x in range(-4, 5) for y in range(-4, 5)]
    poses = [(flip, turn, shift) for flip in ([], [1]) for turn in range(4) for shift in shifts]
    parts = [
        base.flip(flip).rot90(turn, (1, 2)).roll(shift, (1, 2)).flatten(1)
        for flip, turn, shift in poses[: -(-count // len(base))]
    ]
    return torch.cat(parts)[:count], "shifted copies of the packaged digits"


def filled(patterns: Tensor, kind: str = "pinv", chain: Chain | None = None) -> AssociativeMemory:
    """A memory of one of the `KINDS`."""
    encoder = "pinv" if kind == "consolidated" else kind
    parameters = asdict(chain or Chain())
    memory = AssociativeMemory(
        patterns.shape[1], encoder=encoder, device=patterns.device, **parameters
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FragileMemoryWarning)
        memory.store(patterns)
    if kind == "consolidated":
        memory.consolidate(progress=False)
    return memory


def sample(images: Tensor, count: int) -> Tensor:
    return images[torch.randperm(len(images))[:count]]


def noisy(patterns: Tensor, sigma: float, count: int) -> tuple[Tensor, Tensor]:
    """`count` cues with Gaussian noise, not clipped, and the pattern behind each."""
    truth = (
        torch.arange(count, device=patterns.device) * max(1, len(patterns) // count) % len(patterns)
    )
    return patterns[truth] + sigma * torch.randn_like(patterns[truth]), truth


def share(hits: Tensor) -> float:
    return hits.float().mean().item()


def verdict(target: object, met: bool) -> str:
    """A cell of the column "target"."""
    return f"{target}: {'met' if met else '**missed**'}"


def hardware(device: torch.device) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    name = model[1] if model else platform.processor() or platform.machine()
    where = f"{name}, {os.cpu_count()} cores, {torch.backends.cpu.get_cpu_capability()}"
    if device.type != "cpu":
        where += f"; {torch.cuda.get_device_name(device) if device.type == 'cuda' else device}"
    return f"{where}; PyTorch {torch.__version__.split('+')[0]}"


def write_table(
    page: Path, name: str, head: Sequence[str], rows: Iterable[Sequence[Any]], caption: str
) -> None:
    """Print a table, and put it between `<!-- name -->` and `<!-- /name -->` on the page.

    A column that is headed "target" is for whoever runs the benchmark, so it is only printed.
    """
    table = [head, ["---"] * len(head), *rows]
    print(f"\n{_block(name, table, caption)}\n")
    published = [
        [cell for title, cell in zip(head, row, strict=True) if title != "target"] for row in table
    ]
    block = _block(name, published, caption)
    text = page.read_text("utf-8") if page.exists() else ""
    text, found = re.subn(f"<!-- {name} -->.*<!-- /{name} -->", lambda _: block, text, flags=re.S)
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(text if found else f"{text}\n{block}\n", "utf-8")


def _block(name: str, table: Iterable[Sequence[Any]], caption: str) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in table]
    return "\n".join([f"<!-- {name} -->", *lines, "", caption, f"<!-- /{name} -->"])


def write_figure(docs: Path, name: str, figure: Figure) -> None:
    (docs / "images").mkdir(parents=True, exist_ok=True)
    figure.savefig(docs / "images" / f"{name}.png", dpi=110)
