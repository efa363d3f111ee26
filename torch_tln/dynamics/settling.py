"""Follow a batch of drives until the attractor of each is known.

The drive obeys dy/dt = -y + θ + W relu(y) by itself, so the state is never needed. Every sample has
its own step size, and leaves the batch once `known_attractor` can name its end.

What remains after the first look is a few small arrays, where the time goes into dispatch and not
into arithmetic. On the CPU the same functions therefore run on NumPy views of the tensors, whose
operations start in less than half the time.
"""

from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tln._numerics import is_abstract, uncompiled
from torch_tln.dynamics.basins import known_attractor, namespace
from torch_tln.dynamics.chain import Chain

#: Local error allowed per step, relative to c + |y|.
TOLERANCE = 2e-3
#: Beyond this many times c, the bias is lost in round-off and the dynamics do not depend on scale.
HUGE = 1e18
#: Steps between two looks for a state at rest.
PATIENCE = 16


class Status(IntEnum):
    """How a sample ended: on an attractor, on an unstable equilibrium, or still moving."""

    ATTRACTOR = 0
    SADDLE = 1
    UNDECIDED = 2


class Settled(NamedTuple):
    """The final `state` [..., n], its attractor's `index` (or -1), and a `Status` per sample."""

    state: Tensor
    index: Tensor  # type: ignore[assignment]
    status: Tensor

    @property
    def converged(self) -> Tensor:
        return self.index >= 0


def max_steps(n: int) -> int:
    """A start near zero wakes all n neurons, which is stiff in proportion to n."""
    return 2000 + 10 * n


def velocity(chain: Chain, y: Any) -> Any:
    """dy/dt = -y + c + W relu(y)."""
    return chain.couple(y.clip(0)) - y + chain.c


def at_rest(chain: Chain, dy: Any) -> Any:
    xp = namespace(dy)
    noise = 64 * float(xp.finfo(dy.dtype).eps) * (1 + chain.delta)
    return xp.amax(abs(dy), 1) <= chain.c * max(noise, 1e-7 * min(1, chain.delta))


def follow(chain: Chain, drive: Tensor) -> tuple[Tensor, Tensor]:
    """The attractor [B] of each drive [B, n] or -1, and the last drives of those with -1."""
    if drive.device.type != "cpu":
        return _follow(chain, drive)
    with np.errstate(all="ignore"):  # An overflowing trial step is rejected like any other.
        index, last = _follow(chain, drive.numpy())
    return torch.from_numpy(index), torch.from_numpy(last)


def _follow(chain: Chain, drive: Any) -> tuple[Any, Any]:
    xp = namespace(drive)
    index = known_attractor(chain, drive)
    rows = xp.where(index < 0)[0]
    y = drive[rows]
    if len(rows) == 0:
        return index, y
    blank = (y == chain.c).all(1)
    if blank.any():
        end, last = _blank_end(chain, y.shape[1])
        found = index[rows] * 0 + end
        y[blank] = xp.asarray(last, dtype=y.dtype, device=y.device)
        found[~blank], y[~blank] = _integrate(chain, y[~blank])
    else:
        found, y = _integrate(chain, y)
    index[rows] = found
    return index, y[found < 0]


@lru_cache(maxsize=32)
def _blank_end(chain: Chain, n: int) -> tuple[int, tuple[float, ...]]:
    """Where the zero state ends. It is the slowest start, and the same for every blank cue."""
    index, last = _integrate(chain, np.full((1, n), chain.c))
    return int(index[0]), tuple(last[0].tolist())


def _integrate(chain: Chain, start: Any) -> tuple[Any, Any]:
    xp = namespace(start)
    rows = xp.arange(len(start), device=start.device)
    index, last = rows * 0 - 1, start * 1
    y, dy, h = _begin(chain, start)
    for count in range(1, max_steps(start.shape[1]) + 1):
        if len(rows) == 0:
            break
        y, dy, h = _step(chain, y, dy, h)
        found = known_attractor(chain, y)
        moving = found < 0
        if count >= PATIENCE:
            h = xp.minimum(h, _stable_step(chain, y))  # or the state jitters and never rests
            if count % PATIENCE == 0:
                moving &= ~at_rest(chain, dy)
                last[rows] = y
        keep = xp.where(moving)[0]
        if len(keep) < len(rows):
            index[rows] = found
            rows, y, dy, h = rows[keep], y[keep], dy[keep], h[keep]
    return index, last


@uncompiled
def attractor_of(chain: Chain, drive: Tensor) -> Tensor:
    """The attractor [B] of each drive [B, n], or -1. Unlike `follow`, this can be exported."""
    drive = drive.detach()
    return _follow_traceable(chain, drive) if is_abstract(drive) else follow(chain, drive)[0]


def _follow_traceable(chain: Chain, drive: Tensor) -> Tensor:
    """The same steps as one `torch.while_loop` over the whole batch."""
    limit = max_steps(drive.shape[1])

    def unfinished(count: Tensor, index: Tensor, y: Tensor, dy: Tensor, h: Tensor) -> Tensor:
        return ((index < 0) & ~at_rest(chain, dy)).any() & (count < limit)

    def advance(count: Tensor, index: Tensor, y: Tensor, dy: Tensor, h: Tensor) -> tuple[Any, ...]:
        resting = at_rest(chain, dy)[:, None]
        y, dy, h = _step(chain, y, dy, torch.where(resting, 0, h))
        h = torch.where(count >= PATIENCE - 1, torch.minimum(h, _stable_step(chain, y)), h)
        return count + 1, torch.where(index < 0, known_attractor(chain, y), index), y, dy, h

    count = torch.zeros((), dtype=torch.long, device=drive.device)
    carried = (count, known_attractor(chain, drive), *_begin(chain, drive))
    return torch.while_loop(unfinished, advance, carried)[1]


def _begin(chain: Chain, y: Any) -> tuple[Any, Any, Any]:
    size = namespace(y).amax(abs(y), 1)[:, None]
    y = y / (size / (HUGE * chain.c)).clip(1)
    return y, velocity(chain, y), _stable_step(chain, y) / 4


def _stable_step(chain: Chain, y: Any) -> Any:
    """The fastest mode decays at about 1 + (1 + δ) × the number of active neurons."""
    active = namespace(y).sign(y.clip(0)).sum(1)[:, None]
    return 2 / (1 + (1 + chain.delta) * active.clip(1))


def _step(chain: Chain, y: Any, k1: Any, h: Any) -> tuple[Any, Any, Any]:
    """One attempt of the Bogacki-Shampine 3(2) pair; a sample whose error is too large stays."""
    xp = namespace(y)
    k2 = velocity(chain, y + h * 0.5 * k1)
    k3 = velocity(chain, y + h * 0.75 * k2)
    proposal = y + h / 9 * (2 * k1 + 3 * k2 + 4 * k3)
    k4 = velocity(chain, proposal)
    spread = abs(6 * k2 + 8 * k3 - 5 * k1 - 9 * k4) / (chain.c + abs(proposal))
    error = xp.amax(spread, 1)[:, None] * h / (72 * TOLERANCE)
    good = error <= 1
    factor = (0.9 * (error + 1e-6) ** (-1 / 3)).clip(0.2, 4)
    return xp.where(good, proposal, y), xp.where(good, k4, k1), h * factor
