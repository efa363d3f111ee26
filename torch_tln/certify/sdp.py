"""Theorem 1: an ellipsoid inside a basin, and the noise that an affine encoder maps into it.

With z = x - x* and v = W z, the dynamics are ż = -z + φ(v). While |vₖ| ≤ hₖ, φₖ lies in a sector
[lo, hi], so φ = lo v + (hi - lo) ψ with ψ (v - ψ) ≥ 0, and ż = A z + B ψ. The program is posed in
Q = P⁻¹, where the domain and the radius are both linear in the unknowns and in the data.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tln._utils.numerics import dot_error, to_float64
from torch_tln._utils.validation import Data, as_tensor, one_of, require_finite
from torch_tln.codec import Encoder
from torch_tln.dynamics import CSTLN, Network
from torch_tln.dynamics.cstln import bumps
from torch_tln.dynamics.polytopes import DUAL

#: A solve costs about n⁶ and each pattern needs several.
MAX_NEURONS = 16
#: The domain's size is searched from 1, where the network is linear on it, up to this.
WIDEST = 3.0
SEARCH_STEPS = 6
DOMAINS = ("slab", "ellipsoid")
#: The solver must leave this much room in each strict inequality, for its own tolerance.
MARGIN = 1e-3
#: Keeps Q invertible in the directions that no noise reaches.
FLOOR = 3e-3


class Ellipsoid(NamedTuple):
    """States x with (x - centre)ᵀ matrix (x - centre) ≤ 1, which provably converge to the centre.

    The tensors are float64, on the CPU.

    Attributes:
        centre: The equilibrium [n].
        matrix: The positive definite P [n, n], or None if nothing was proved.
        radius: Noise of an l2 norm up to this is encoded into the ellipsoid. It is zero if nothing
            was proved.
        reason: Why nothing was proved, or None.
    """

    centre: Tensor
    matrix: Tensor | None
    radius: float
    reason: str | None


def certify_equilibrium(
    network: Network, equilibrium: Data, *, encoder_weight: Data | None = None, domain: str = "slab"
) -> Ellipsoid:
    """Prove an ellipsoid to be in the basin of a stable equilibrium (Theorem 1).

    The ellipsoid is chosen to hold the largest ball of noise η, where η leads to the state
    x* + η @ `encoder_weight`.

    Args:
        network: A `TLN` or `CSTLN` of at most 16 neurons.
        equilibrium: The stable equilibrium x* [n], as `network.equilibria()` gives it.
        encoder_weight: The linear map [d, n] from noise to states. Without one, the ball is one of
            states.
        domain: Where the rectifier is bounded: `"slab"` limits each neuron's drive on its own, and
            `"ellipsoid"` is the paper's ball, which proves less.

    Returns:
        The `Ellipsoid`. If the solver finds no proof, its `reason` says why.

    Raises:
        ValueError: If the network is too large, a shape is wrong, or the state is no stable
            equilibrium inside a cell.

    Example:
        >>> from torch_tln import TLN, certify_equilibrium
        >>> rivals = TLN([[0, -2], [-2, 0]], 1)
        >>> 0.3 < certify_equilibrium(rivals, [1.0, 0.0]).radius < 0.5**0.5
        True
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
    gamma = dot_error(p.shape[1], cues.dtype)
    error = gamma * (p.abs() @ weight.abs() + bias.abs())
    # The noise's share of the target is rounded too, by at most this much per unit of noise.
    noise_error = gamma * torch.linalg.vector_norm(weight, DUAL[norm], dim=0)
    radius = p.new_zeros(len(p))
    reasons = dict.fromkeys((attractor < 0).nonzero()[:, 0].tolist(), "it reaches no attractor")
    for index in attractor[attractor >= 0].unique().tolist():
        own = attractor == index
        ellipsoid, _ = basins.search(basins.attractor(index), gram)
        if ellipsoid.matrix is not None:
            offset, matrix = targets[own] - ellipsoid.centre, ellipsoid.matrix
            used = torch.linalg.vecdot(offset @ matrix, offset).sqrt()
            lengths, exact = matrix.diagonal().sqrt(), _in_norm(ellipsoid, weight, norm)
            used += error[own] @ lengths
            radius[own] = (1 - used).clamp(min=0) * exact / (1 + exact * noise_error @ lengths)
        reason = ellipsoid.reason or "its target lies outside the ellipsoid"
        reasons |= dict.fromkeys((own & (radius == 0)).nonzero()[:, 0].tolist(), reason)
    return radius, reasons


def _in_norm(ellipsoid: Ellipsoid, weight: Tensor, norm: float) -> float:
    """An l1 ball reaches furthest at a corner; an l∞ ball is inside an l2 ball √d times as wide."""
    if norm == 1:
        corner = torch.linalg.vecdot(weight @ ellipsoid.matrix, weight).max()  # type: ignore[operator]
        return (1 - 1e-6) * corner.rsqrt().item()
    return ellipsoid.radius / (1 if norm == 2 else math.sqrt(weight.any(1).sum().clamp(min=1)))


class Sector(NamedTuple):
    """ż = `a` z + diag(`b`) ψ(`c` z), on the domain |wₖᵀz| ≤ `half_width` and |z| ≤ `ball`."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    half_width: np.ndarray
    ball: float

    @staticmethod
    def of(weight: np.ndarray, rest: np.ndarray, half_width: np.ndarray, ball: float) -> Sector:
        """[min(1, y*/h), 1] for an active neuron, and [0, max(0, 1 + y*/h)] for a silent one."""
        linear = np.abs(rest) / np.maximum(half_width, np.abs(rest))
        low, width = np.where(rest > 0, linear, 0), 1 - linear
        a = low[:, None] * weight - np.eye(len(rest))
        return Sector(a, width, (width > 0)[:, None] * weight, half_width, ball)


class Program:
    """Maximise r² subject to r² W_EᵀW_E ⪯ Q, for one weight matrix and any sector.

    Its `parameters` are a, b, c, the squared bounds of the domain, and W_EᵀW_E. The bounds are
    hₖ² for slabs, and n copies of α² for the ellipsoid zᵀz ≤ α². `cap` bounds the unknowns,
    which are free in directions that no condition sees.
    """

    def __init__(self, weight: np.ndarray, domain: str, cap: float) -> None:
        import cvxpy as cp

        n = len(weight)
        self.parameters = [cp.Parameter(shape) for shape in ((n, n), n, (n, n), n, (n, n))]
        self.variables = [cp.Variable(), cp.Variable((n, n), symmetric=True), cp.Variable(n)]
        a, b, c, bounds, gram = self.parameters
        square, q, m = self.variables
        cross = cp.diag(cp.multiply(b, m)) + q @ c.T
        decay = cp.bmat(
            [[a @ q + q @ a.T + MARGIN * q, cross], [cross.T, (MARGIN - 2) * cp.diag(m)]]
        )
        if domain == "slab":
            inside = cp.sum(cp.multiply(weight @ q, weight), axis=1) <= bounds
        else:
            inside = q << cp.diag(bounds)
        self.holds_noise = q >> square * gram + FLOOR * np.eye(n)
        constraints = [decay << 0, inside, self.holds_noise]
        constraints += [m >= 10 * FLOOR, m <= cap, cp.trace(q) <= n * cap]
        self.problem = cp.Problem(cp.Maximize(square), constraints)

    def solve(self, *values: np.ndarray) -> tuple[Any, Any]:
        """Q and the inverse multipliers, unchecked; None if the solver found none."""
        import cvxpy as cp

        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.value = value
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")  # `verify` checks.
                self.problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None, None
        return self.variables[1].value, self.variables[2].value


class Unproved(Exception):
    """A solution that is no proof, and why."""


def verify(weight: np.ndarray, sector: Sector, q: Any, m: Any) -> np.ndarray:
    """P = Q⁻¹ whose unit ellipsoid is proved to be in the basin. Trusts nothing from the solver.

    Checked in float64: P ≻ 0, Λ = 1/m > 0, and [[AᵀP + PA, PB + CᵀΛ], [·, -2Λ]] ≺ 0. That
    inequality is homogeneous, so P is then scaled until the ellipsoid just fits the domain.
    """
    if q is None or not (np.isfinite(q).all() and np.isfinite(m).all()):
        raise Unproved("the solver found no solution")
    spectrum = np.linalg.eigvalsh((q + q.T) / 2)
    if not (spectrum[0] > 1e-10 * spectrum[-1] > 0 and (m > 0).all()):
        raise Unproved("the solver's P or its multipliers are not clearly positive")
    p = np.linalg.inv(q)
    p = (p + p.T) / 2
    cross = p * sector.b + sector.c.T / m
    decay = np.block([[sector.a.T @ p + p @ sector.a, cross], [cross.T, np.diag(-2 / m)]])
    round_off = 8 * len(decay) * np.finfo(float).eps
    size = np.linalg.norm(p) * (1 + np.linalg.norm(sector.a)) + np.linalg.norm(decay)
    if not np.linalg.eigvalsh(decay)[-1] < -round_off * size:
        raise Unproved("the solver's P violates the Lyapunov inequality when rechecked")
    coupled = weight.any(1)
    extent = (weight * np.linalg.solve(p, weight.T).T).sum(1)[coupled] / sector.half_width[
        coupled
    ] ** 2
    widest = extent.max(initial=spectrum[-1] / sector.ball**2) or 1
    return p * widest * (1 + 1e-9 + round_off * spectrum[-1] / spectrum[0])


class Basins:
    """One network in float64, with the program that all its equilibria share.

    The dynamics do not change when x and θ are scaled together, so each problem is posed in units
    of the largest ball on which they are linear.
    """

    def __init__(self, network: Network, domain: str, cap: float = 1e4) -> None:
        if network.n > MAX_NEURONS:
            raise ValueError(
                f"The SDP is limited to {MAX_NEURONS} neurons ({MAX_NEURONS - 1} patterns), not "
                f'{network.n}. Use method="cone" or method="lp", which work on chains of any size.'
            )
        self.network, self.domain = network, domain
        if isinstance(network, CSTLN):  # A chain's exact weights are known, whatever its dtype.
            self.weight = network.chain.couple(np.eye(network.n))
            self.bias = np.full(network.n, network.chain.c)
        else:
            self.weight = _host("The weights", network.weight)
            self.bias = _host("The biases", network.bias)
        self.program = Program(self.weight, domain, cap)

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
            half_width = np.abs(rest).clip(size * np.abs(rest).min())
            return Sector.of(self.weight, rest, half_width, math.inf), half_width**2, unit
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
                return size  # The domain is too wide, so lead the search to smaller ones.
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
