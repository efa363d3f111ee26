"""Every equilibrium of a small network, found by trying each support."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, to_compute_dtype, to_float64

MAX_NEURONS = 16


class Equilibria(NamedTuple):
    """The K equilibria of a network of n neurons.

    Attributes:
        state: The rates at each equilibrium, [K, n].
        support: Which neurons are active there, boolean [K, n].
        stable: Whether it is asymptotically stable, boolean [K]. It is false as well on the border
            of a cell, where the Jacobian proves nothing.
    """

    state: Tensor
    support: Tensor
    stable: Tensor


def jacobian(weight: Tensor, support: Tensor) -> Tensor:
    """A = -I + D W [..., n, n], with D the diagonal of `support` [..., n]."""
    identity = torch.eye(len(weight), dtype=weight.dtype, device=weight.device)
    return support[..., None] * weight - identity


def find_equilibria(weight: Tensor, bias: Tensor) -> Equilibria:
    """Solve (I - D W) x = D θ for all 2ⁿ supports D, and keep each x that lies in its own cell."""
    n = len(bias)
    w, theta = to_float64(weight.detach()), to_float64(bias.detach())
    bits = torch.arange(n, device=w.device)
    supports = (torch.arange(2**n, device=w.device)[:, None] >> bits) & 1 == 1
    found = [_solve(w, theta, supports[part]) for part in chunks(len(supports), n * n)]
    state, support, stable = map(torch.cat, zip(*found, strict=True))
    return Equilibria(
        to_compute_dtype(state, bias), support.to(bias.device), stable.to(bias.device)
    )


def _solve(w: Tensor, theta: Tensor, support: Tensor) -> Equilibria:
    a, forcing = jacobian(w, support), support * theta
    state, singular = torch.linalg.solve_ex(-a, forcing)
    singular = singular != 0
    if singular.any():
        _refuse_continuum(a[singular], forcing[singular], support[singular])
    drive = state @ w.T + theta
    zero = 1e-12 * (state.abs() @ w.abs().T + theta.abs())
    keep = ~singular & ((drive > zero) == support).all(-1)
    decays = torch.linalg.eigvals(a[keep]).real.amax(-1) < 0
    # On the border of a cell one Jacobian proves nothing, unless the neuron whose drive is zero has
    # no inputs or no outputs, so that it changes no eigenvalue.
    undecided = ((drive.abs() <= zero) & w.any(0) & w.any(1))[keep].any(-1)
    return Equilibria((state * support)[keep], support[keep], decays & ~undecided)


def _refuse_continuum(a: Tensor, forcing: Tensor, support: Tensor) -> None:
    """A singular cell has no equilibrium if its equations conflict, and may have a line if not."""
    residual = a @ (torch.linalg.pinv(a) @ forcing[..., None]) - forcing[..., None]
    solvable = residual.norm(dim=(1, 2)) <= 1e-9 * forcing.norm(dim=1)
    if solvable.any():
        neurons = support[solvable][0].nonzero().flatten().tolist()
        raise ValueError(
            f"The network is degenerate: I - W is singular on neurons {neurons}, so its equilibria "
            "need not be isolated and cannot be listed. Perturb the weight slightly."
        )
