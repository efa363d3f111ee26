"""Time and peak memory of the nearest encoder as it grows. Reads the peak from Linux's /proc."""

import ctypes
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from tqdm.auto import tqdm

from benchmarks import report
from benchmarks.timing import duration, once

CUES = 10_000
#: Patterns, and the size of each image.
CASES = ((60_000, (28, 28)), (600_000, (28, 28)), (60_000, (70, 112)))


def resident(field: str) -> float:
    """Megabytes."""
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6


def trim() -> None:
    """Give freed memory back, which would otherwise stay resident and hide growth."""
    ctypes.CDLL(None).malloc_trim(0)


def measure(count: int, size: tuple[int, int]) -> tuple[float, float, float]:
    """Seconds, extra megabytes and recall rate of a first recall, which builds the prefilter."""
    torch.manual_seed(0)
    images = report.many(count, None)[0].view(-1, 1, 28, 28)
    images = torch.nn.functional.interpolate(images, size, mode="bilinear").flatten(1)
    memory, (cues, truth) = report.filled(images, "nearest"), report.noisy(images, 0.3, CUES)
    answers = []
    trim()
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = resident("VmRSS")
    seconds = once(lambda: answers.append(memory.recall(cues).value))
    extra = resident("VmHWM") - before - answers[0].nbytes / 1e6
    return seconds, extra, report.share((answers[0] == images[truth]).all(1))


def write(page: Path) -> None:
    rows = []
    for count, size in tqdm(CASES, "scale"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, extra, rate = fresh.submit(measure, count, size).result()
        rows.append(
            (
                f"{count:,}",
                f"{size[0] * size[1]:,}",
                duration(seconds),
                f"{extra:.0f} MB",
                f"{rate:.1%}",
            )
        )
    caption = (
        f"Each row is a new process's first `recall` of {CUES:,} cues at σ = 0.3, with the nearest "
        "encoder. The patterns are shifted, mirrored and resized copies of the packaged digits. "
        "Memory is the peak beyond the patterns, the cues and the answers."
    )
    report.write_table(page, "scale", ("M", "d", "time", "memory", "recalled"), rows, caption)
