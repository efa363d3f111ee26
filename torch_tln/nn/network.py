"""What the default chain makes of an encoder's weights: shares after a time, or a winner.

Weights a [..., L, M] give the start Σ aₘ x*ₘ. The functions here need the keys that a cue sees to
come first, and `valid` [..., 1 or L, M] is one for those. `MaskedChain` sorts them in that way.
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
from torch_tln.dynamics.stepping import clip_scale
from torch_tln.nn.masks import Masks

CHAIN = Chain()
#: The neurons that are integrated one by one: the four that can fire, and one on either side.
WINDOW = 6
#: The solver's step for convex weights, from which the network is not stiff until time 1.
STEP = 0.125


class MaskedChain:
    """A chain for each cue, with the `hidden` keys [..., 1 or L, M] moved to its end.

    A hidden key between two others would leave an attractor that stands for no key.
    """

    def __init__(self, masks: Masks, hidden: Tensor | None, keys: Tensor) -> None:
        self.order = None
        # A causal mask on its own hides only the last keys, so it needs no sorting.
        causal_only = masks.hidden.padding is None and masks.hidden.pairs is None
        if hidden is not None and not causal_only:
            self.order = hidden.to(torch.uint8).argsort(dim=-1, stable=True)
            hidden = hidden.gather(-1, self.order)
        self.valid = torch.ones_like(keys[..., None, :, 0]) if hidden is None else ~hidden
        self.valid = self.valid.to(keys.dtype)

    def shares(self, weights: Tensor, horizon: float, adjoint: bool, convex: bool) -> Tensor:
        """`shares_after` for weights [..., L, M], with both in the keys' own order."""
        shares = shares_after(self._sorted(weights), self.valid, horizon, adjoint, convex)
        if self.order is None:
            return shares
        return torch.zeros_like(shares).scatter(-1, self.order.expand_as(shares), shares)

    def winner(self, weights: Tensor) -> Tensor:
        """The row [..., L] of the key on whose attractor the network settles, or -1.

        The weights may be on another device than the keys, if that is where `to_float64` put them.
        """
        place = _final_attractor(self._sorted(weights), self.valid.to(weights.device))
        place = place.to(self.valid.device)
        if self.order is None:
            return place
        rows = self.order.expand(*place.shape, -1).gather(-1, place.clamp(min=0)[..., None])
        return torch.where(place < 0, place, rows[..., 0])

    def _sorted(self, weights: Tensor) -> Tensor:
        if self.order is None:
            return weights
        return weights.gather(-1, self.order.to(weights.device).expand_as(weights))


@uncompiled
def shares_after(
    weights: Tensor, valid: Tensor, horizon: float, adjoint: bool, convex: bool
) -> Tensor:
    """Shares after `horizon`: xₘ xₘ₊₁, normalised, which is one-hot at an attractor.

    The linear decoder would spread a state that is not yet settled over all earlier values.
    `convex` says that each row of weights is non-negative and sums to one.
    """
    if convex and horizon <= 1:
        pairs = _windowed_pairs(weights, valid, horizon, adjoint)
    else:
        # A start is scaled down if it is so large that a product of two rates would overflow.
        excess = (weights.detach().abs().amax(-1, keepdim=True) / 1e12).clamp(min=1)
        field, start = _PaddedField(valid), CHAIN.targets(weights / excess)
        rates = _solve(field, start, horizon, 2 * field.network.stable_step, adjoint).relu()
        pairs = rates[..., :-1] * rates[..., 1:]
    return pairs * (pairs.sum(-1, keepdim=True) + 1e-9).reciprocal()


def _solve(field: nn.Module, start: Tensor, horizon: float, step: float, adjoint: bool) -> Tensor:
    # The adjoint solves the state backwards, which is unstable, so it restarts at every step.
    points = math.ceil(horizon / step) + 1
    times = torch.linspace(0, horizon, points, dtype=start.dtype, device=start.device)
    return Solver(method="rk4").solve(field, start, times, stable_step=None, adjoint=adjoint)[-1]


def _windowed_pairs(weights: Tensor, valid: Tensor, horizon: float, adjoint: bool) -> Tensor:
    """xₘ xₘ₊₁ for convex weights, from the few neurons that can fire before time 1.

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
    near, used = (part.reshape(-1, WINDOW + 1).T for part in (near, real))
    start = CHAIN.rate * (near[:-1] + near[1:])
    start = torch.cat([start, 2 * CHAIN.rate - start.sum(0, keepdim=True)])
    field = _WindowField(used[1:-2] | used[2:-1], start)
    rates = _solve(field, start, horizon, STEP, True) if adjoint else field.after(horizon, start)
    rates = rates.relu()
    change = rates[:-2] * rates[1:-1] - decay**2 * start[:-2] * start[1:-1]
    change = change.T.reshape(*weights.shape[:-1], WINDOW - 1) * real[..., 1:-1]

    padded = pad(weights * (decay * CHAIN.rate), (1, 1))
    free = padded[..., :-1] + padded[..., 1:]
    pairs = free[..., :-1] * free[..., 1:]
    return pairs.scatter_add(-1, key[..., 1:-1].clamp(0, count - 1), change)


class _WindowField(nn.Module):
    """The vector field for states [WINDOW + 1, N]: the window, and the sum of all other rates.

    `used` [4, N] says which of the window's inner four neurons exist.
    """

    def __init__(self, used: Tensor, like: Tensor) -> None:
        super().__init__()
        # The sum of the other rates inhibits as a distant neuron does, so it counts as the last.
        eye = torch.eye(WINDOW + 1, dtype=like.dtype, device=like.device)
        self.weight = CHAIN.couple(eye)[1:5]
        self.bias = torch.full_like(used, CHAIN.c, dtype=like.dtype).masked_fill(~used, -1e9)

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


class _PaddedField(nn.Module):
    """The chain's vector field, with the neurons beyond a cue's last real key held silent."""

    def __init__(self, valid: Tensor) -> None:
        super().__init__()
        self.network, self.used = CSTLN(valid.shape[-1] + 1), _used_neurons(valid)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x) * self.used


def _used_neurons(valid: Tensor) -> Tensor:
    """[..., M + 1]: one for the neurons that a real key uses."""
    return torch.cat([valid[..., :1], valid], -1)


def _final_attractor(weights: Tensor, valid: Tensor) -> Tensor:
    """The attractor [..., L] that the network ends in, or -1."""
    start = clip_scale(CHAIN, CHAIN.targets(weights.detach().nan_to_num(0, 0, 0)))
    drive = CHAIN.couple(start) + CHAIN.c
    # The neurons that no real key uses get a drive so low that they never fire.
    silenced = -1e9 * (CHAIN.c + drive.abs().amax(-1, keepdim=True))
    drive = torch.where(_used_neurons(valid) > 0, drive, silenced)
    found = attractor_of(CHAIN, drive.reshape(-1, drive.shape[-1])).reshape(drive.shape[:-1])
    return torch.where(found < valid.sum(-1), found, -1)
