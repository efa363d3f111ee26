"""Theorem 1 as a semidefinite program, and the check that turns its solution into a proof.

With z = x - x* and v = W z, the dynamics are ż = -z + φ(v). While |vₖ| ≤ hₖ, φₖ lies in a sector
[lo, hi], so φ = lo v + (hi - lo) ψ with ψ (v - ψ) ≥ 0, and ż = A z + B ψ. The program is posed in
Q = P⁻¹, where the domain and the radius are both linear in the unknowns and in the data.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

DOMAINS = ("slab", "ellipsoid")
#: The solver must leave this much room in each strict inequality, for its own tolerance.
MARGIN = 1e-3
#: Keeps Q invertible in the directions that no noise reaches.
FLOOR = 3e-3


class Sector(NamedTuple):
    """ż = `a` z + diag(`b`) ψ(`c` z), on the domain |wₖᵀz| ≤ `reach` and |z| ≤ `ball`."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    reach: np.ndarray
    ball: float

    @staticmethod
    def of(weight: np.ndarray, rest: np.ndarray, reach: np.ndarray, ball: float) -> "Sector":
        """[min(1, y*/h), 1] for an active neuron, and [0, max(0, 1 + y*/h)] for a silent one."""
        linear = np.abs(rest) / np.maximum(reach, np.abs(rest))
        low, width = np.where(rest > 0, linear, 0), 1 - linear
        a = low[:, None] * weight - np.eye(len(rest))
        return Sector(a, width, (width > 0)[:, None] * weight, reach, ball)


class Program:
    """Maximise r² subject to r² W_EᵀW_E ⪯ Q, for one weight matrix and any sector.

    Its `parameters` are a, b, c, the squared bounds of the domain, and W_EᵀW_E. The bounds are
    hₖ² for slabs, and n copies of α² for the ellipsoid zᵀz ≤ α². `ceiling` caps the unknowns,
    which are free in directions that no condition sees.
    """

    def __init__(self, weight: np.ndarray, domain: str, ceiling: float) -> None:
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
        constraints += [m >= 10 * FLOOR, m <= ceiling, cp.trace(q) <= n * ceiling]
        self.problem = cp.Problem(cp.Maximize(square), constraints)

    def solve(self, *values: np.ndarray) -> tuple[Any, Any]:
        """Q and the inverse multipliers, unchecked; None if the solver found none."""
        import cvxpy as cp

        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.value = value
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")  # `verify` decides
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
    extent = (weight * np.linalg.solve(p, weight.T).T).sum(1)[coupled] / sector.reach[coupled] ** 2
    widest = extent.max(initial=spectrum[-1] / sector.ball**2) or 1
    return p * widest * (1 + 1e-9 + round_off * spectrum[-1] / spectrum[0])
