"""What the default chain makes of an encoder's weights: shares after a time, or a winner.

Weights a [..., L, M] give the start Σ aₘ x*ₘ. In this module the keys that a cue sees come first,
and `valid` [..., 1 or L, M] is one for them.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_tln._utils.tracing import uncompiled
from torch_tln.dynamics import CSTLN, Chain, Solver
from torch_tln.dynamics.settling import attractor_of

CHAIN = Chain()
#: The neurons that are integrated one by one: the four that can fire, and one on either side.
WINDOW = 6
#: The step for a softmax mixture, which is not stiff during the first unit of time.
STEP = 0.125


@uncompiled
def evolved(weights: Tensor, valid: Tensor, horizon: float, adjoint: bool, mixture: bool) -> Tensor:
    """Shares after `horizon`: xₘ xₘ₊₁, normalised, which is one-hot at an attractor.

    The linear decoder would spread a state that is not yet settled over all earlier values.
    `mixture` says that each row of weights is non-negative and sums to one.
    """
    if mixture and horizon <= 1:
        pairs = _windowed_pairs(weights, valid, horizon, adjoint)
    else:
        # A start so far out that a product of two rates would overflow is drawn in.
        excess = (weights.detach().abs().amax(-1, keepdim=True) / 1e12).clamp(min=1)
        field, start = _Padded(valid), CHAIN.targets(weights / excess)
        rates = _solved(field, start, horizon, 2 * field.network.stable_step, adjoint).relu()
        pairs = rates[..., :-1] * rates[..., 1:]
    return pairs * (pairs.sum(-1, keepdim=True) + 1e-9).reciprocal()


def _solved(field: nn.Module, start: Tensor, horizon: float, step: float, adjoint: bool) -> Tensor:
    # The adjoint solves the state backwards, which is unstable, so it restarts at every step.
    points = math.ceil(horizon / step) + 1
    times = torch.linspace(0, horizon, points, dtype=start.dtype, device=start.device)
    return Solver(method="rk4").solve(field, start, times, stable_step=None, adjoint=adjoint)[-1]


def _windowed_pairs(weights: Tensor, valid: Tensor, horizon: float, adjoint: bool) -> Tensor:
    """xₘ xₘ₊₁ for a mixture, from the few neurons that can fire before time 1.

    No rate falls faster than e⁻ᵗ, and no entry of W is positive, so yₖ(t) ≤ c + e⁻ᵗ (W x(0))ₖ. With
    the default chain that is 1 + e⁻ᵗ (5.36 (aₖ₋₁ + aₖ) + 2.64 (aₖ₋₂ + aₖ₊₁) - 5.45), which stays
    negative up to t = 1 unless these four weights sum to more than 0.51. They then include the
    median key m, at which the running sum of the weights passes a half. So only the neurons m - 1
    to m + 2 can fire. All others decay freely, and act on these four through their sum alone.
    """
    count, decay = weights.shape[-1], math.exp(-horizon)
    median = (0.5 - weights.detach().cumsum(-1)).sign().relu().sum(-1, keepdim=True).long()
    key = median.clamp(0, count) + torch.arange(-3, WINDOW - 2, device=weights.device)
    real = (key >= 0) & (key < valid.sum(-1, keepdim=True))
    near = weights.gather(-1, key.clamp(0, count - 1)) * real
    # From here the window's neurons are rows, and each cue is a column.
    near, alive = (part.reshape(-1, WINDOW + 1).T for part in (near, real))
    start = CHAIN.rate * (near[:-1] + near[1:])
    start = torch.cat([start, 2 * CHAIN.rate - start.sum(0, keepdim=True)])
    field = _Window(alive[1:-2] | alive[2:-1], start)
    rates = _solved(field, start, horizon, STEP, True) if adjoint else field.after(horizon, start)
    rates = rates.relu()
    change = rates[:-2] * rates[1:-1] - decay**2 * start[:-2] * start[1:-1]
    change = change.T.reshape(*weights.shape[:-1], WINDOW - 1) * real[..., 1:-1]

    padded = pad(weights * (decay * CHAIN.rate), (1, 1))
    free = padded[..., :-1] + padded[..., 1:]
    pairs = free[..., :-1] * free[..., 1:]
    return pairs.scatter_add(-1, key[..., 1:-1].clamp(0, count - 1), change)


class _Window(nn.Module):
    """The vector field for states [WINDOW + 1, N]: the window, and the sum of all other rates.

    `alive` [4, N] says which of the window's inner four neurons exist.
    """

    def __init__(self, alive: Tensor, like: Tensor) -> None:
        super().__init__()
        # The sum inhibits as a distant neuron does, so it takes the place of one.
        eye = torch.eye(WINDOW + 1, dtype=like.dtype, device=like.device)
        self.weight = CHAIN.couple(eye)[1:5]
        self.bias = torch.full_like(alive, CHAIN.c, dtype=like.dtype).masked_fill(~alive, -1e9)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return pad(torch.addmm(self.bias, self.weight, x).relu(), (0, 0, 1, 2)) - x

    def after(self, horizon: float, x: Tensor) -> Tensor:
        """What torchdiffeq's `rk4` gives for this field, in a quarter of the operations."""
        steps = math.ceil(horizon / STEP)
        *stages, change = (x.new_tensor(rows) for rows in _stage_maps(horizon / steps))
        drives = [self.weight @ stage for stage in stages]
        for _ in range(steps):
            known = x
            for drive in drives:
                known = torch.cat([known, torch.addmm(self.bias, drive, known).relu()])
            x = torch.addmm(x, change, known)
        return x


@lru_cache
def _stage_maps(step: float) -> list[list[list[float]]]:
    """The states at the four stages of Kutta's 3/8 rule, and the change in the whole step.

    With dx/dt = r - x, each is linear in x and in the outputs r = relu(y) of the stages before it.
    These are the matrices, which act on x and those r stacked.
    """
    size = WINDOW + 1
    basis, maps = np.eye(size + 16), []
    slopes: list[np.ndarray] = []
    for stage, shares in enumerate([(), (1 / 3,), (-1 / 3, 1), (1, -1, 1)]):
        state = basis[:size] + step * sum(a * k for a, k in zip(shares, slopes, strict=True))
        known = size + 4 * stage
        slopes.append(np.pad(basis[known : known + 4], ((1, 2), (0, 0))) - state)
        maps.append(state[:, :known].tolist())
    return [*maps, (step * np.average(slopes, axis=0, weights=(1, 3, 3, 1))).tolist()]


class _Padded(nn.Module):
    """The chain's vector field, with the neurons beyond a cue's last real key held silent."""

    def __init__(self, valid: Tensor) -> None:
        super().__init__()
        self.network, self.alive = CSTLN(valid.shape[-1] + 1), _alive(valid)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x) * self.alive


def _alive(valid: Tensor) -> Tensor:
    """[..., M + 1]: one for the neurons that a real key uses."""
    return torch.cat([valid[..., :1], valid], -1)


def settled(weights: Tensor, valid: Tensor) -> Tensor:
    """The attractor [..., L] that the network ends in, or -1."""
    start = clip_scale(CHAIN, CHAIN.targets(weights.detach().nan_to_num(0, 0, 0)))
    drive = CHAIN.couple(start) + CHAIN.c
    asleep = -1e9 * (CHAIN.c + drive.abs().amax(-1, keepdim=True))
    drive = torch.where(_alive(valid) > 0, drive, asleep)
    found = attractor_of(CHAIN, drive.reshape(-1, drive.shape[-1])).reshape(drive.shape[:-1])
    return torch.where(found < valid.sum(-1), found, -1)
