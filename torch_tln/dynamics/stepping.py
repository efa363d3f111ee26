"""Settling in plain PyTorch: the reference for the kernels, and the form that can be exported.

The drive obeys dy/dt = -y + θ + W relu(y) by itself, so the state is never needed. Every sample has
its own step size, and stops once `known_attractor` can name its attractor. Drives are [B, n].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.torch_compat import is_exporting
from torch_tln._utils.tracing import is_abstract
from torch_tln.dynamics.basins import known_attractor
from torch_tln.dynamics.chain import Chain
from torch_tln.kernels.constants import CHECK_INTERVAL, MOVING, NOT_FINITE, RESTING

#: Local error allowed per step, relative to c + |y|. At four times this, a fragile memory's
#: recall differs from an exact solve for nearly one noisy cue in a thousand.
TOLERANCE = 0.003
#: Beyond this many times c, the bias is lost in round-off and the dynamics do not depend on scale.
MAX_DRIVE = 1e15


class Stopped(NamedTuple):
    """Each sample's `outcome` [B], as `kernels.constants` codes it, and its last `drive` [B, n]."""

    outcome: Tensor
    drive: Tensor


def integrate(chain: Chain, drive: Tensor) -> Stopped:
    """Step each drive until its outcome is known, or for `max_steps`."""
    if is_abstract(drive):
        return _integrate_abstract(chain, drive)
    outcomes, last, dy, h = _start(chain, drive)
    rows, outcome, y = torch.arange(len(drive), device=drive.device), outcomes, last
    count = rows.new_zeros(())
    for _ in range(max_steps(chain, drive.shape[1])):
        (moving,) = torch.where(outcome == MOVING)
        if len(moving) == 0:
            break
        rows, count = rows[moving], count + 1
        outcome, y, dy, h = _advance(
            chain, count, outcome[moving], y[moving], dy[moving], h[moving]
        )
        outcomes[rows], last[rows] = outcome, y
    return Stopped(outcomes, last)


def _integrate_abstract(chain: Chain, drive: Tensor) -> Stopped:
    """The same for drives whose values cannot be read, by one `torch.while_loop`."""
    limit = max_steps(chain, drive.shape[1])

    def unfinished(count: Tensor, outcome: Tensor, y: Tensor, dy: Tensor, h: Tensor) -> Tensor:
        return (outcome == MOVING).any() & (count < limit)

    def advance(
        count: Tensor, outcome: Tensor, y: Tensor, dy: Tensor, h: Tensor
    ) -> tuple[Tensor, ...]:
        return count + 1, *_advance(chain, count + 1, outcome, y, dy, h)

    carried = torch.zeros((), dtype=torch.long, device=drive.device), *_start(chain, drive)
    if is_exporting():
        _, outcome, y, _, _ = torch.while_loop(unfinished, advance, carried)
    else:  # Fake tensors have no values, so one step gives the right shapes and devices.
        _, outcome, y, _, _ = advance(*carried)
    return Stopped(outcome, y)


def _start(chain: Chain, drive: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The outcomes before any step, the clipped drives, their velocities, and the step sizes."""
    y = clip_scale(chain, drive)
    outcome = torch.where(drive.isfinite().all(1), known_attractor(chain, y), NOT_FINITE)
    return outcome, y, velocity(chain, y), stable_step(chain, y) / 4


def _advance(
    chain: Chain, count: Tensor, outcome: Tensor, y: Tensor, dy: Tensor, h: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Take step number `count` and update the outcomes. A sample that has one does not move."""
    y, dy, h = step(chain, y, dy, torch.where(outcome == MOVING, h, 0))
    # With longer steps than the stable one, a state at a saddle jitters and never rests.
    h = torch.where(count >= CHECK_INTERVAL, h.minimum(stable_step(chain, y)), h)
    outcome = torch.where(outcome == MOVING, known_attractor(chain, y), outcome)
    rests = (outcome == MOVING) & (count % CHECK_INTERVAL == 0) & at_rest(chain, dy)
    return torch.where(rests, RESTING, outcome), y, dy, h


def velocity(chain: Chain, y: Tensor) -> Tensor:
    """dy/dt = -y + c + W relu(y)."""
    return chain.couple(y.relu()) + chain.c - y


def step(chain: Chain, y: Tensor, k1: Tensor, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One try of Bogacki and Shampine's third-order rule, of size h [B] from y with velocity k₁.

    It gives the next drive, velocity and size. A sample whose error is too large stays where it is.
    The error is the distance to the midpoint rule plus that to the trapezoid rule, because the
    method's own estimate overlooks too many of the rectifier's kinks.
    """
    size = h[:, None]
    k2 = velocity(chain, y + 0.5 * size * k1)
    k3 = velocity(chain, y + 0.75 * size * k2)
    slope = (2 * k1 + 3 * k2 + 4 * k3) / 9
    proposal = y + size * slope
    k4 = velocity(chain, proposal)
    spread = ((slope - k2).abs() + (slope - (k1 + k4) / 2).abs()) / (proposal.abs() + chain.c)
    error = spread.amax(1) * h / TOLERANCE
    good = (error <= 1)[:, None]
    growth = 0.9 / (error + 0.01) ** (1 / 3)
    return torch.where(good, proposal, y), torch.where(good, k4, k1), h * growth


def stable_step(chain: Chain, y: Tensor) -> Tensor:
    """Euler's longest stable step: 2 over the fastest decay rate, 1 + (1 + δ) × active neurons."""
    active = (y > 0).to(y.dtype).sum(1).clamp(min=1)
    return 2 / (1 + (1 + chain.delta) * active)


def at_rest(chain: Chain, dy: Tensor) -> Tensor:
    return dy.abs().amax(1) <= resting_speed(chain, dy.dtype)


def resting_speed(chain: Chain, dtype: torch.dtype) -> float:
    """The speed that counts as rest. It is never below the round-off of a velocity."""
    noise = 64 * torch.finfo(dtype).eps * (1 + chain.delta)
    # PyTorch 2.8 cannot export the built-in `max` and `min` inside a loop.
    return chain.c * float(torch.sym_max(noise, 1e-7 * torch.sym_min(1.0, chain.delta)))


def max_steps(chain: Chain, n: int) -> int:
    """The step limit. It grows with n, as a start near zero is stiff, and with 1 / ε and 1 / δ."""
    return 3 * n + int(800 / max(0.01, min(1, chain.epsilon, chain.delta)))


def clip_scale(chain: Chain, rows: Tensor) -> Tensor:
    """Rows scaled down to at most `MAX_DRIVE` × c, so that no sum overflows."""
    return rows / (rows.abs().amax(-1, keepdim=True) / (MAX_DRIVE * chain.c)).clamp(min=1)
