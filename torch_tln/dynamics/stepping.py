"""One adaptive step of the drive's own equation, with a step size per sample.

All drives here are `padded`, [B, n + PAD], and step sizes are [B].
"""

from typing import Any

from torch_tln.dynamics.arrays import (
    PAD,
    chosen,
    doubled_relu,
    namespace,
    neighbour_sums,
    row_maxima,
    row_sums,
)
from torch_tln.dynamics.chain import Chain

#: Local error allowed per step, relative to c + |y|. At four times this, a fragile memory's
#: recall differs from an exact solve for nearly one noisy cue in a thousand.
TOLERANCE = 0.003


def velocity(chain: Chain, y: Any) -> Any:
    """dy/dt = -y + c + W relu(y): `Chain.couple` in as few passes as possible."""
    u, own = doubled_relu(y), (1 + chain.delta) / 2
    dy = neighbour_sums(u)
    dy *= (chain.epsilon + chain.delta) / 2
    u *= own
    dy += (chain.c - row_sums(u))[:, None]
    dy += u
    dy -= y
    dy[:, -PAD:] *= 0
    return dy


def stable_step(chain: Chain, y: Any) -> Any:
    """The fastest mode decays at about 1 + (1 + δ) × the number of active neurons."""
    active = row_sums(namespace(y).sign(doubled_relu(y)))
    return 2 / (1 + (1 + chain.delta) * active.clip(1))


def step(chain: Chain, y: Any, k1: Any, h: Any) -> tuple[Any, Any, Any]:
    """One attempt of Bogacki and Shampine's third-order rule; a sample with a large error stays.

    The error is the distance to the midpoint rule plus that to the trapezoid rule. The method's
    own estimate overlooks too many of the rectifier's kinks.
    """
    size = h[:, None]
    k2 = velocity(chain, y + size * 0.5 * k1)
    k3 = velocity(chain, y + size * 0.75 * k2)
    slope = (k1 * 0.5 + k2 * 0.75 + k3) * (4 / 9)
    proposal = y + size * slope
    k4 = velocity(chain, proposal)
    spread = (abs(slope - k2) + abs(slope - (k1 + k4) * 0.5)) / (abs(proposal) + chain.c)
    error = row_maxima(spread) * h / TOLERANCE
    good = error <= 1
    growth = 0.9 / (error + 0.01) ** (1 / 3)
    return chosen(good, proposal, y), chosen(good, k4, k1), h * growth


def at_rest(chain: Chain, dy: Any) -> Any:
    noise = 64 * float(namespace(dy).finfo(dy.dtype).eps) * (1 + chain.delta)
    return row_maxima(abs(dy)) <= chain.c * max(noise, 1e-7 * min(1, chain.delta))
