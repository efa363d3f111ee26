"""Search for a counterexample to the cone, and to the radii that rest on it.

The dynamics, the faces and the worst directions are written out here a second time, with dense
matrices, so that a mistake in the package cannot hide itself.
"""

import math
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path
from typing import NamedTuple, Self

import numba
import numpy as np
import torch
from scipy.integrate import RK45
from torch import Tensor
from tqdm.auto import tqdm, trange

from benchmarks import report
from torch_tln import AssociativeMemory
from torch_tln.dynamics import Chain, cone

#: How far inside the boundary a start lies, as a share of its size.
MARGIN = 1e-6
#: The dense solve's relative tolerance, and the time at which it gives up.
TOLERANCE, HORIZON = 1e-8, 3000.0
NORMS = (1, 2, math.inf)
#: The size of the whole search: chains, starts on each, and attacks per kind of memory.
CHAINS, STARTS = 5000, 200
ATTACKS = {"pinv": 500_000, "consolidated": 200_000, "cone": 300_000}


class Constants(NamedTuple):
    """The set yₖ ≤ min(slope P - offset, lam P - mu) and q - a > lead relu(a₂).

    The follower may instead meet q ≥ b and P - b > follow relu(b₂).
    """

    slope: float
    offset: float
    lam: float
    mu: float
    lead: float
    follow: float

    @classmethod
    def of(cls, chain: Chain, steep: bool, **factors: float) -> Self:
        """The package's constants, each times its factor if it has one."""
        first, second = cone.outsider_lines(chain, steep)
        exact = cls(*first, *second, cone.SLOPE, cone.SLOPE)._asdict()
        return cls(**{name: value * factors.get(name, 1) for name, value in exact.items()})


#: Ways to weaken the theorem, each of which the search has to notice.
WEAKENED = {
    "a quarter of μ": {"offset": 0.25, "mu": 0.25},
    "half of λ": {"lam": 0.5},
    "P / √3 half as large again": {"slope": 1.5},
    "a quarter of a₂ / √3": {"lead": 0.25},
    "no b₂ / √3": {"follow": 0.0},
}


def random_chain(rng: np.random.Generator) -> Chain:
    """A chain whose δ lies from 0.02 to 30 above the cone's limit. Many have no polytope."""
    epsilon = rng.uniform(0.05, 0.99)
    delta = 2 * (1 - epsilon) + float(_spread(rng, 0.02, 30))
    return Chain(epsilon, delta, float(_spread(rng, 0.1, 10)))


def boundary_starts(
    rng: np.random.Generator, chain: Chain, constants: Constants, n: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Drives [count, n] just inside the set, and their attractors [count].

    Each lies on one face or on many at once, with its centre's drive negative, below α or above.
    In half of them the follower is an outsider, and in the others it is bound by its leads.
    """

    def gaps(touching: float | np.ndarray, *shape: int) -> np.ndarray:
        return size * _spread(rng, 1e-3, 10, shape) * (rng.random(shape) >= touching)

    attractor, side = rng.integers(n - 1, size=(count, 1)), rng.integers(2, size=(count, 1))
    far = _spread(rng, 0.01, 300, (count, 1)) * chain.c
    near = rng.uniform(0, chain.alpha, (count, 1))
    top = np.choose(rng.integers(4, size=(count, 1)), [-far, near, chain.alpha + far, far])
    size = chain.c + np.abs(top)
    # Places count from the centre towards its partner, so the rival is at -1.
    place = (np.arange(n) - attractor - side) * (1 - 2 * side)

    ceiling = np.minimum(
        constants.slope * top - constants.offset, constants.lam * top - constants.mu
    )
    below = gaps(rng.choice([0.2, 0.5, 1], (count, 1)), count, n)
    chosen = np.where((place > 1) | (place < 0), rng.random((count, n)), -1).argmax(1)
    below[np.arange(count), chosen] = 0
    drive = ceiling - below - MARGIN * size
    partner = top - gaps(0.3, count, 1)
    beyond = (drive.clip(min=0) * (place == -2)).sum(1, keepdims=True)
    rival = partner - constants.lead * beyond - below - MARGIN * size
    beyond = (drive.clip(min=0) * (place == 3)).sum(1, keepdims=True)
    follower = np.minimum(partner, top - constants.follow * beyond) - below - MARGIN * size
    roles = [place == 0, place == 1, place == -1, (place == 2) & (rng.random((count, 1)) < 0.5)]
    return np.select(roles, [top, partner, rival, follower], drive), attractor[:, 0]


def dense_ends(chain: Chain, drives: np.ndarray) -> np.ndarray:
    """The attractor [B] on which each drive [B, n] ends under ẏ = -y + c + W relu(y), or -1."""
    gap = np.abs(np.subtract.outer(*[np.arange(drives.shape[1])] * 2))
    weight = np.select([gap == 0, gap == 1], [0, chain.epsilon - 1], -1 - chain.delta)
    stages = np.zeros((7, 7))
    stages[:6, :5], stages[6, :6] = RK45.A, RK45.B
    return _solve(drives / chain.c, weight, 1 / (2 - chain.epsilon), stages, RK45.E)


@numba.njit
def _solve(
    starts: np.ndarray, weight: np.ndarray, rate: float, stages: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Dormand and Prince's method for c = 1. Each start has its own steps, unlike in a batch."""
    count, n = starts.shape
    ends, slopes, trial = np.full(count, -1), np.zeros((7, n)), np.zeros(n)
    for row in range(count):
        y, time, step = starts[row].copy(), 0.0, 1e-3
        while time < HORIZON and ends[row] < 0:
            for stage in range(7):
                for k in range(n):
                    trial[k] = y[k]
                    for earlier in range(stage):
                        trial[k] += step * stages[stage, earlier] * slopes[earlier, k]
                    slopes[stage, k] = 1 - trial[k]
                for j in range(n):
                    if trial[j] > 0:
                        for k in range(n):
                            slopes[stage, k] += weight[j, k] * trial[j]
            excess = 1e-6
            for k in range(n):
                error = 0.0
                for stage in range(7):
                    error += step * errors[stage] * slopes[stage, k]
                excess = max(excess, abs(error) / (TOLERANCE * (1 + abs(y[k]))))
            if excess <= 1:
                y, trial, time = trial, y, time + step
                ends[row] = _arrived(y, rate)
            step *= min(4, max(0.2, 0.8 * excess**-0.2))
    return ends


@numba.njit
def _arrived(y: np.ndarray, rate: float) -> int:
    """The attractor whose two neurons are within 0.5% of their rate while all others are silent."""
    first, active = -1, 0
    for k in range(len(y) - 1, -1, -1):
        if y[k] > 0:
            if abs(y[k] - rate) > 0.005 * rate or first > k + 1:
                return -1
            first, active = k, active + 1
    return first if active == 2 else -1


def wrong_ends(seed: int, chains: int, count: int, **factors: float) -> int:
    """How many of `count` boundary starts on each of `chains` random chains end elsewhere."""
    rng, wrong = np.random.default_rng(seed), 0
    for number in range(chains):
        chain, n = random_chain(rng), int(_spread(rng, 2, 41))
        constants = Constants.of(chain, number % 3 == 2, **factors)  # Every third cone is steep.
        drive, attractor = boundary_starts(rng, chain, constants, n, count)
        wrong += int((dense_ends(chain, drive) != attractor).sum())
    return wrong


def dense_wedges(
    chain: Chain, n: int, attractor: int, steep: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """F [K, n], o [K] and S [K, n] of the wedges {S y ≥ 0 and F y + o ≤ 0}, and their groups [K].

    Groups 1 and 2 are the follower's two options on the first side, and 3 and 4 on the second.
    """
    slope, offset, lam, mu, lead, follow = Constants.of(chain, steep)
    y, rows = torch.eye(n, dtype=torch.float64), []
    for side, (centre, partner) in enumerate(permutations([attractor, attractor + 1])):
        away = centre - partner
        rival, follower = centre + away, partner - away
        faces = [
            (gain * y[centre] - y[k], -shift, (1 + 2 * side) * (k == follower))
            for k in set(range(n)) - {centre, partner, rival}
            for gain, shift in ((slope, offset), (lam, mu))
        ]
        if 0 <= rival < n:
            beyond = y[rival + away] if 0 <= rival + away < n else 0
            faces += [(y[partner] - y[rival] - weight * beyond, 0, 0) for weight in (0, lead)]
        if 0 <= follower < n:
            beyond = y[follower - away] if 0 <= follower - away < n else 0
            leads = y[partner] - y[follower], y[centre] - y[follower] - follow * beyond
            faces += [(face, 0, 2 + 2 * side) for face in leads]
        rows += [(*face, y[centre] - y[partner]) for face in faces]
    normals, shifts, groups, splits = zip(*rows, strict=True)
    offsets = torch.tensor(shifts, dtype=torch.float64)
    return torch.stack(normals), offsets, torch.stack(splits), torch.tensor(groups)


def least(distances: Tensor, groups: Tensor) -> float:
    """The least of the distances [K] to the wedges, with the better option for each follower."""
    nearest = [min(distances[groups == group].tolist(), default=math.inf) for group in range(5)]
    return min(nearest[0], max(nearest[1:3]), max(nearest[3:]))


def worst_noise(
    memory: AssociativeMemory, cue: Tensor, attractor: int, size: float, norm: float
) -> Tensor:
    """For each wedge, the noise [K, d] of norm `size` that makes max(f, -s) least.

    By duality it moves straight against some blend of the two gradients, at which f = -s unless
    one of them is the larger throughout. Where the direction jumps there, it mixes both sides.
    """
    weight, bias = (part.double() for part in memory.encoder.drive())
    chain = memory.network.chain
    cones = [dense_wedges(chain, len(bias), attractor, s) for s in cone.useful_shapes(chain)]
    faces, offsets, splits, _ = map(torch.cat, zip(*cones, strict=True))
    gap = ((faces + splits) @ (cue.double() @ weight + bias) + offsets)[:, None].to(cue.dtype)
    of_face, of_split = ((rows @ weight.T).to(cue.dtype) for rows in (faces, splits))
    both = of_face + of_split

    def push(t: Tensor) -> tuple[Tensor, Tensor]:
        """The noise against the blend t, and f + s after it."""
        normal = of_face.addcmul(t, both, value=-1)
        if norm == 1:
            top = normal.abs().argmax(1, keepdim=True)
            step = torch.zeros_like(normal).scatter_(1, top, normal.gather(1, top).sign())
        else:
            step = torch.nn.functional.normalize(normal, eps=1e-30) if norm == 2 else normal.sign()
        return step.mul_(-size), gap + (step * both).sum(1, keepdim=True)

    low, high = torch.zeros_like(gap), torch.ones_like(gap)
    for _ in range(12):
        middle = (low + high) / 2
        rises = push(middle)[1] < 0
        low, high = middle.where(rises, low), high.where(rises, middle)
    (first, before), (second, after) = push(low), push(high)
    share = torch.where(before >= 0, 0, torch.where(after <= 0, 1, before / (before - after)))
    return first.lerp(second, share)


def attack(
    memory: AssociativeMemory, cues: Tensor, norm: float, reach: float = 0.999
) -> tuple[int, int]:
    """Attack every wedge at `reach` times each cue's radius. Counts the recalls and failures."""
    proof, tried, failed = memory.certify(cues, method="cone", norm=norm), 0, 0
    for cue, radius, index in zip(cues, proof.radius.tolist(), proof.index, strict=True):
        if radius > 0:
            attractor = int(torch.searchsorted(memory.ids, index))
            attacked = cue + worst_noise(memory, cue, attractor, reach * radius, norm)
            # Rounding the cue is noise too, and may carry it beyond the radius.
            sizes = torch.linalg.vector_norm(attacked.double() - cue, norm, 1)
            recalled = memory.recall(attacked[sizes < radius * reach / 0.999]).index
            tried, failed = tried + len(recalled), failed + int((recalled != index).sum())
    return tried, failed


def random_memories(
    seed: int, images: Tensor, kind: str, largest: int
) -> Iterator[tuple[AssociativeMemory, Tensor]]:
    """Memories of one kind on random chains, each with clean and noisy cues.

    They hold digits, normal patterns, patterns far from the origin, and a close pair, in turn.
    """
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    while True:
        for data in "digits", "normal", "shifted", "close":
            count = int(_spread(rng, 2, largest + 1))
            keys = report.sample(images, count) if data == "digits" else torch.randn(count, 64)
            keys = keys + 30 * (data == "shifted")
            if data == "close":
                keys[0] = keys[-1] + 0.05 * keys[0]
            chain = random_chain(rng)
            while kind == "consolidated" and not chain.has_polytopes:
                chain = random_chain(rng)
            memory = report.filled(keys, kind, chain)
            sigma = torch.logspace(-2, -0.5, 2 * count)[:, None]
            yield (
                memory,
                torch.cat(
                    [keys, keys.repeat(2, 1) + sigma * torch.randn(2 * count, keys.shape[1])]
                ),
            )


def attacks(seed: int, images: Tensor, kind: str, count: int) -> tuple[int, int]:
    """Attack memories of one kind in all norms until `count` recalls are made, as `attack` does."""
    memories, tried, failed = random_memories(seed, images, kind, largest=60), 0, 0
    while tried < count:
        memory, cues = next(memories)
        for norm in NORMS:
            recalls, failures = attack(memory, cues, norm)
            tried, failed = tried + recalls, failed + failures
    return tried, failed


def search(images: Tensor, source: str, page: Path) -> None:
    """Write the table of the whole search, and stop the run if it found a counterexample."""
    starts = CHAINS * STARTS
    wrong = sum(wrong_ends(seed, CHAINS // 20, STARTS) for seed in trange(20, desc="boundary"))
    rows = [("starts on the boundary", starts, wrong)]
    rows += [
        (f"attacks at 0.999 of the radius: {kind}", *attacks(0, images, kind, count))
        for kind, count in tqdm(ATTACKS.items(), "attacks")
    ]
    controls = [
        (f"control: starts with {name}", 100 * STARTS, wrong_ends(0, 100, STARTS, **factors))
        for name, factors in WEAKENED.items()
    ]
    report.write_table(
        page,
        "soundness",
        ("", "tried", "ended wrongly"),
        [(name, f"{tried:,}", f"{failed:,}") for name, tried, failed in rows + controls],
        f"The starts are on {CHAINS:,} random chains. The attacked memories hold random patterns, "
        f"or some of the {source}.",
    )
    if broken := [name for name, _, failed in rows if failed]:
        raise SystemExit(f"COUNTEREXAMPLE to the cone certificate, among the {'; '.join(broken)}.")
    if blind := [name for name, _, failed in controls if not failed]:
        raise SystemExit(f"The search is too weak: it found nothing in the {'; '.join(blind)}.")


def _spread(
    rng: np.random.Generator, low: float, high: float, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Numbers whose logarithms are uniform."""
    return np.exp(rng.uniform(math.log(low), math.log(high), shape))
