"""Time, memory and traffic of a sharded memory on one and two single-threaded processes."""

import os
import statistics
import tempfile
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist

from benchmarks import report
from benchmarks.rows import CUES
from benchmarks.scale import resident, trim
from benchmarks.timing import duration, once
from torch_tln.distributed import ShardedMemory

PATTERNS = 600_000
BATCH = 10_000
#: The memory of the estimate, and the number of ranks that it is spread over.
BILLION, RANKS = 10**9, 128


def measure(rank: int, size: int, folder: Path) -> None:
    """Rank 0 stores everything, and the ranks share the cues."""
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", f"file://{folder}/group-{size}", world_size=size, rank=rank)
    images = report.many(PATTERNS, None)[0]
    cues, truth = (part[rank::size] for part in report.noisy(images, 0.3, CUES))
    warm = ShardedMemory(784)
    warm.store(images[:BATCH])
    warm(cues)  # This loads the compiler, whose memory does not depend on the patterns.
    trim()
    before, memory = resident("VmRSS"), ShardedMemory(784)
    for batch in images.split(BATCH):
        memory.store(batch[: 0 if rank else None])
    right = (memory(cues) == images[truth]).all(1)
    trim()
    held, sent = resident("VmRSS") - before, memory._state.peers.sent
    seconds = statistics.median(once(partial(memory, cues)) for _ in range(5))
    traffic = (memory._state.peers.sent - sent) / 5
    torch.save([held, seconds, traffic, report.share(right)], folder / f"{size}-{rank}")
    dist.destroy_process_group()


def write(page: Path) -> None:
    results = {}
    with tempfile.TemporaryDirectory() as name:
        for size in (1, 2):
            torch.multiprocessing.spawn(measure, (size, Path(name)), nprocs=size)
            ranks = torch.tensor([torch.load(f"{name}/{size}-{rank}") for rank in range(size)])
            held, seconds = ranks[:, :2].amax(0).tolist()
            results[size] = (
                held,
                seconds,
                ranks[:, 2].sum().item() / CUES,
                ranks[:, 3].mean().item(),
            )
    one, two = results[1], results[2]

    def ratio(column: int, target: float) -> tuple[str, str]:
        value = two[column] / one[column]
        return f"{value:.2f}", report.verdict(target, value <= target)

    rows = [
        ("memory of the fullest rank", f"{one[0]:,.0f} MB", f"{two[0]:,.0f} MB", *ratio(0, 0.6)),
        (f"time of {CUES:,} cues", duration(one[1]), duration(two[1]), *ratio(1, 0.65)),
        ("bytes sent per cue, by all ranks", f"{one[2]:,.0f}", f"{two[2]:,.0f}", "", ""),
        ("recalled", f"{one[3]:.1%}", f"{two[3]:.1%}", "", ""),
    ]
    # With two ranks, half of the winning values travel. All the rest goes to each other rank.
    value = 784 * 4
    traffic = (two[2] - value / 2) * (RANKS - 1) + value
    share = BILLION / RANKS / (PATTERNS / 2)
    caption = (
        f"The memory holds {PATTERNS:,} shifted copies of the packaged digits, and the cues have "
        "Gaussian noise of σ = 0.3. Each process has one thread, and they talk through gloo on one "
        f"machine. Measured on {report.hardware(torch.device('cpu'))}.\n\n"
        "**An estimate, not a measurement:** scaled in proportion to a billion such patterns on "
        f"{RANKS} ranks, each rank would hold "
        f"{two[0] * share / 1e3:.0f} GB, a cue would cause {traffic / 1e3:.0f} kB of traffic in "
        f"all, and {CUES:,} cues would take {duration(two[1] * share)} with one thread per rank. "
        "That leaves out the delays of a real network."
    )
    head = "", "one process", "two", "two / one", "target"
    report.write_table(page, "sharded", head, rows, caption)
