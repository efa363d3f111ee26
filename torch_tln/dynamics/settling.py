"""Follow a batch of drives until the attractor of each is known.

The drive obeys dy/dt = -y + θ + W relu(y) by itself, so the state is never needed. Every sample has
its own step size, and leaves the batch once `known_attractor` can name its end.
"""

from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tln._numerics import is_abstract, uncompiled
from torch_tln.dynamics.arrays import ASLEEP, PAD, namespace, padded
from torch_tln.dynamics.basins import known_attractor
from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.stepping import at_rest, stable_step, step, velocity

#: Beyond this many times c, the bias is lost in round-off and the dynamics do not depend on scale.
HUGE = 1e15
#: Steps before the first look for a state at rest, and between two.
PATIENCE = 32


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


def max_steps(chain: Chain, n: int) -> int:
    """A start near zero wakes all n neurons, which is stiff; a small ε or δ is slow."""
    return 3 * n + int(800 / max(0.01, min(1, chain.epsilon, chain.delta)))


def tamed(chain: Chain, rows: Tensor) -> Tensor:
    """Rows scaled down to at most `HUGE` × c, so that no sum overflows."""
    return rows / (rows.abs().amax(-1, keepdim=True) / (HUGE * chain.c)).clamp(min=1)


@uncompiled
def attractor_of(chain: Chain, drive: Tensor) -> Tensor:
    """The attractor [B] of each `tamed` drive [B, n], or -1. This form can be exported."""
    drive = drive.detach()
    return _follow_traceable(chain, drive) if is_abstract(drive) else follow(chain, drive)[0]


def follow(chain: Chain, drive: Tensor) -> tuple[Tensor, Tensor]:
    """The attractor [B] of each `tamed` drive [B, n] or -1, and the last drives where -1."""
    y = padded(drive)
    if y.device.type != "cpu":
        return _follow(chain, y)
    index, last = _follow(chain, y.numpy())
    return torch.from_numpy(index), torch.from_numpy(last)


def _follow(chain: Chain, y: Any) -> tuple[Any, Any]:
    xp = namespace(y)
    index = known_attractor(chain, y)
    rows = xp.where(index < 0)[0]
    if len(rows) == 0:
        return index, y[:0, :-PAD]
    y = y[rows]
    blank = (y[:, :-PAD] == chain.c).all(1)
    if blank.any():
        end, last = _blank_end(chain, y.shape[1] - PAD)
        found = rows * 0 + end
        y[blank] = xp.asarray(last, dtype=y.dtype, device=y.device)
        if not blank.all():
            found[~blank], y[~blank] = _integrate(chain, y[~blank])
    else:
        found, y = _integrate(chain, y)
    index[rows] = found
    return index, y[found < 0][:, :-PAD]


@lru_cache(maxsize=32)
def _blank_end(chain: Chain, n: int) -> tuple[int, tuple[float, ...]]:
    """Where the zero state ends. It is the slowest start, and the same for every blank cue."""
    index, last = _integrate(chain, np.array([[chain.c] * n + [ASLEEP] * PAD]))
    return int(index[0]), tuple(last[0].tolist())


def _integrate(chain: Chain, y: Any) -> tuple[Any, Any]:
    xp = namespace(y)
    rows = xp.arange(len(y), device=y.device)
    index, last = rows * 0 - 1, y * 1
    dy, h = velocity(chain, y), stable_step(chain, y) / 4
    for count in range(1, max_steps(chain, y.shape[1] - PAD) + 1):
        y, dy, h = step(chain, y, dy, h)
        if count >= PATIENCE:
            h = xp.minimum(h, stable_step(chain, y))  # or the state jitters and never rests
        if count % 2 and len(rows) < 64:
            continue  # A look costs half a step, whatever the number of rows.
        found = known_attractor(chain, y)
        moving = found < 0
        if count % PATIENCE == 0:
            moving &= ~at_rest(chain, dy)
            last[rows] = y
        keep = xp.where(moving)[0]
        if len(keep) < len(rows):
            index[rows] = found
            if len(keep) == 0:
                break
            rows, y, dy, h = rows[keep], y[keep], dy[keep], h[keep]
    return index, last


def _follow_traceable(chain: Chain, drive: Tensor) -> Tensor:
    """The same steps as one `torch.while_loop` over the whole batch."""
    limit = max_steps(chain, drive.shape[1])

    def unfinished(count: Tensor, index: Tensor, y: Tensor, dy: Tensor, h: Tensor) -> Tensor:
        return ((index < 0) & ~at_rest(chain, dy)).any() & (count < limit)

    def advance(count: Tensor, index: Tensor, y: Tensor, dy: Tensor, h: Tensor) -> tuple[Any, ...]:
        y, dy, h = step(chain, y, dy, torch.where(at_rest(chain, dy), 0, h))
        h = torch.where(count >= PATIENCE - 1, torch.minimum(h, stable_step(chain, y)), h)
        return count + 1, torch.where(index < 0, known_attractor(chain, y), index), y, dy, h

    y, count = padded(drive), torch.zeros((), dtype=torch.long, device=drive.device)
    carried = count, known_attractor(chain, y), y, velocity(chain, y), stable_step(chain, y) / 4
    if not torch.compiler.is_exporting():
        return advance(*carried)[1]  # Fake tensors have no values; one step shows every device.
    return torch.while_loop(unfinished, advance, carried)[1]
