"""Theorem 1: an ellipsoid inside a basin, and the noise that an affine encoder maps into it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tln._utils.numerics import dot_error, to_float64
from torch_tln._utils.validation import Data, as_tensor, one_of, require_finite
from torch_tln.certify.lyapunov import DOMAINS, Program, Sector, Unproved, verify
from torch_tln.codec import Encoder
from torch_tln.dynamics import CSTLN, Network
from torch_tln.dynamics.cstln import bumps

#: A solve costs about n⁶ and each pattern needs several.
MAX_NEURONS = 16
#: The domain's size is searched from 1, where the network is linear on it, up to this.
WIDEST = 3.0
SEARCH_STEPS = 6


class Ellipsoid(NamedTuple):
    """States x with (x - `centre`)ᵀ `matrix` (x - `centre`) ≤ 1 provably converge to the centre.

    Noise of l2 norm up to `radius` is encoded into it. The tensors are float64, on the CPU. If
    nothing was proved, `matrix` is None, `radius` is zero and `reason` says why.
    """

    centre: Tensor
    matrix: Tensor | None
    radius: float
    reason: str | None


def certify_equilibrium(
    network: Network, equilibrium: Data, *, encoder_weight: Data | None = None, domain: str = "slab"
) -> Ellipsoid:
    """Prove an ellipsoid to be in the basin of a stable equilibrium [n] of any network.

    The ellipsoid is chosen to hold the largest ball of noise η, taken to the state
    x* + η @ `encoder_weight` [d, n]. Without a weight, that is the largest ball of states.
    """
    one_of("domain", domain, DOMAINS)
    basin = Basins(network, domain)
    centre = _host("The equilibrium's rates", equilibrium)
    weight = np.eye(network.n)
    if encoder_weight is not None:
        weight = _host("The entries of encoder_weight", encoder_weight)
    if centre.shape != (network.n,) or weight.shape[1:] != (network.n,):
        raise ValueError(
            f"equilibrium must have shape ({network.n},) and encoder_weight (d, {network.n}), not "
            f"{centre.shape} and {weight.shape}."
        )
    return basin.search(centre, weight.T @ weight)[0]


def encoder_radii(
    encoder: Encoder, cues: Tensor, attractor: Tensor, norm: float, domain: str
) -> tuple[Tensor, dict[int, str]]:
    """Float64 radii [B] around cues [B, d], and the reason for each that is zero.

    The theorem assumes that the target is x*. One that is z₀ away leaves the share
    1 - sqrt(z₀ᵀ P z₀) of the radius.
    """
    basins = Basins(encoder.network, domain)
    weight, bias = (part.cpu() for part in encoder.affine())
    p, attractor, gram = to_float64(cues).cpu(), attractor.cpu(), (weight.T @ weight).numpy()
    targets = p @ weight + bias
    error = dot_error(p.shape[1], cues.dtype) * (p.abs() @ weight.abs() + bias.abs())
    radius = p.new_zeros(len(p))
    reasons = dict.fromkeys((attractor < 0).nonzero()[:, 0].tolist(), "it reaches no attractor")
    for index in attractor[attractor >= 0].unique().tolist():
        own = attractor == index
        ellipsoid, _ = basins.search(basins.attractor(index), gram)
        if ellipsoid.matrix is not None:
            offset, matrix = targets[own] - ellipsoid.centre, ellipsoid.matrix
            used = torch.linalg.vecdot(offset @ matrix, offset).sqrt()
            used += error[own] @ matrix.diagonal().sqrt()
            radius[own] = (1 - used).clamp(min=0) * _in_norm(ellipsoid, weight, norm)
        reason = ellipsoid.reason or "its target lies outside the ellipsoid"
        reasons |= dict.fromkeys((own & (radius == 0)).nonzero()[:, 0].tolist(), reason)
    return radius, reasons


def _in_norm(ellipsoid: Ellipsoid, weight: Tensor, norm: float) -> float:
    """An l1 ball reaches furthest at a corner; an l∞ ball is inside an l2 ball √d times as wide."""
    if norm == 1:
        corner = torch.linalg.vecdot(weight @ ellipsoid.matrix, weight).max()  # type: ignore[operator]
        return (1 - 1e-6) * corner.rsqrt().item()
    return ellipsoid.radius / (1 if norm == 2 else math.sqrt(weight.any(1).sum().clamp(min=1)))


class Basins:
    """One network in float64, with the program that all its equilibria share.

    The dynamics do not change when x and θ are scaled together, so each problem is posed in units
    of the largest ball on which they are linear.
    """

    def __init__(self, network: Network, domain: str, ceiling: float = 1e4) -> None:
        if network.n > MAX_NEURONS:
            raise ValueError(
                f"The SDP is limited to {MAX_NEURONS} neurons ({MAX_NEURONS - 1} patterns), not "
                f'{network.n}. Use method="cone" or method="lp", which work on chains of any size.'
            )
        self.network, self.domain = network, domain
        if isinstance(network, CSTLN):  # Its exact weights, not their rounding to its dtype.
            self.weight = network.chain.couple(np.eye(network.n))
            self.bias = np.full(network.n, network.chain.c)
        else:
            self.weight = _host("The weights", network.weight)
            self.bias = _host("The biases", network.bias)
        self.program = Program(self.weight, domain, ceiling)

    def attractor(self, index: int) -> np.ndarray:
        assert isinstance(self.network, CSTLN)
        first, rates = torch.tensor(index, device="cpu"), (self.network.chain.rate,) * 2
        return bumps(first, rates, self.network.n, torch.float64).numpy()

    def resting(self, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exact equilibrium x* that `guess` rounds, and its drive y*."""
        active = self.weight @ guess + self.bias > 0
        jacobian = active[:, None] * self.weight - np.eye(len(guess))
        centre = np.linalg.lstsq(-jacobian, active * self.bias)[0] * active
        rest = self.weight @ centre + self.bias
        size = np.abs(rest).max()
        if np.abs(guess - rest.clip(0)).max() > 1e-3 * size or (active != (rest > 0)).any():
            raise ValueError("This state is no equilibrium. Take one from network.equilibria().")
        if np.linalg.eigvals(jacobian).real.max() >= 0 or np.abs(rest).min() <= 1e-6 * size:
            raise ValueError(
                "This equilibrium is unstable, or lies on the boundary of its cell, so no "
                "ellipsoid can be proved around it. Choose a stable one."
            )
        return centre, rest

    def pose(self, rest: np.ndarray, size: float) -> tuple[Sector, np.ndarray, float]:
        """The sector, the program's bounds, and the unit of both, for a domain of this size."""
        rows = np.linalg.norm(self.weight, axis=1)
        unit = 1 / float((rows / np.abs(rest)).max() or 1)
        rest = rest / unit
        if self.domain == "slab":
            # The narrowest slabs are the ones that bind, so they widen first.
            reach = np.abs(rest).clip(size * np.abs(rest).min())
            return Sector.of(self.weight, rest, reach, math.inf), reach**2, unit
        return Sector.of(self.weight, rest, size * rows, size), np.full(len(rest), size**2), unit

    def search(self, guess: np.ndarray, gram: np.ndarray) -> tuple[Ellipsoid, float]:
        """The best verified ellipsoid and its domain's size. `gram` is W_EᵀW_E."""
        from scipy.optimize import minimize_scalar

        centre, rest = self.resting(guess)
        if not gram.any():
            raise ValueError("The encoder's weight is zero, so no noise reaches the network.")
        found: dict[float, Ellipsoid] = {}

        def loss(size: float) -> float:
            sector, bounds, unit = self.pose(rest, size)
            solution = self.program.solve(*sector[:3], bounds, gram / np.trace(gram))
            try:
                matrix = verify(self.weight, sector, *solution) / unit**2
            except Unproved as flaw:
                found[size] = Ellipsoid(torch.from_numpy(centre), None, 0.0, str(flaw))
                return size  # too wide: slope back to the feasible sizes
            radius = noise_radius(matrix, gram)
            found[size] = Ellipsoid(
                torch.from_numpy(centre), torch.from_numpy(matrix), radius, None
            )
            return -radius

        loss(1)
        minimize_scalar(loss, bounds=(1, WIDEST), options={"maxiter": SEARCH_STEPS})
        best = max(found, key=lambda size: found[size].radius)
        return found[best], best


def noise_radius(matrix: np.ndarray, gram: np.ndarray) -> float:
    """The largest r with W_E P W_Eᵀ ⪯ I / r², rounded down."""
    factor = np.linalg.cholesky(matrix)
    round_off = 1e-12 * np.linalg.norm(matrix) * np.linalg.norm(gram)
    return float((np.linalg.eigvalsh(factor.T @ gram @ factor)[-1] + round_off) ** -0.5)


def _host(name: str, data: Data) -> np.ndarray:
    tensor = as_tensor(name, data).detach().cpu().double()
    require_finite(name, tensor)
    return tensor.numpy()
