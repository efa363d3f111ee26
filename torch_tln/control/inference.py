"""The inference controller, which steers the state to a target by LQR feedback."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import to_compute_dtype
from torch_tln._utils.validation import one_of, positive
from torch_tln.dynamics import Network, Solver
from torch_tln.dynamics.equilibria import jacobian

#: Every cue needs a dense [n, n] gain, at a cost of n³ for each solve or step.
MAX_NEURONS = {"algebraic": 512, "dynamic": 64}
#: The auxiliary dynamics have converged after this many time constants, and are then held.
WARM_UP = 24
#: A neuron's D starts to rise above this drive, and does so at full speed a thousandth later.
ON, SWITCH = 1e-6, 1e3

Auxiliary = tuple[Tensor, Tensor, Tensor, Tensor]


class Steer(NamedTuple):
    """One planned approach: `target` [B, n] and its `gain` K [B, n, n]."""

    network: Network
    target: Tensor
    gain: Tensor


@dataclass(eq=False, kw_only=True)
class InferenceController(nn.Module):
    """ẋ = -x + relu(W x + θ) - r G K (x - x_tar), with K the LQR gain for A = -I + D W, B = r I.

    The target is no equilibrium, so the state comes close to it and no further.

    Args:
        gain: `"algebraic"` solves the Riccati equation; `"dynamic"` integrates the paper's
            auxiliary dynamics.
        strength: r.
        state_cost, control_cost: Q and R, as multiples of the identity.
        tau: The time constant of D, A and K in the auxiliary dynamics.
        tau_riccati: That of P. The loop's own speed divides it, by about 100 with these defaults,
            so P still leads K; the paper's 0.01 gives the same gain in ten times the steps.
    """

    gain: str = "algebraic"
    strength: float = 5.0
    state_cost: float = 100.0
    control_cost: float = 1.0
    tau: float = 0.01
    tau_riccati: float = 0.1

    def __post_init__(self) -> None:
        super().__init__()
        one_of("gain", self.gain, MAX_NEURONS)
        for name in ("strength", "state_cost", "control_cost", "tau", "tau_riccati"):
            positive(name, getattr(self, name))

    @property
    def warm_up(self) -> float:
        """How long the gain is still moving."""
        speed = self.strength * math.sqrt(self.state_cost / self.control_cost)
        return WARM_UP * max(self.tau, self.tau_riccati / speed) if self.gain == "dynamic" else 0.0

    def require_size(self, n: int) -> None:
        if n > MAX_NEURONS[self.gain]:
            raise ValueError(
                f'The dense LQR with gain="{self.gain}" is limited to {MAX_NEURONS[self.gain]} '
                f"neurons, not {n}. Use memory.recall, which needs no controller."
            )

    def plan(self, network: Network, target: Tensor) -> Steer:
        """The final gain for each of the targets [B, n]."""
        self.require_size(network.n)
        if self.gain == "algebraic":
            return Steer(network, target, self._riccati(network, target))
        path = Solver(rtol=1e-6, atol=1e-6).solve(
            lambda t, auxiliary: self.adapt(network, target, auxiliary),
            self.unadapted(target),
            target.new_tensor([0, self.warm_up]),
            stable_step=self.tau / 100,
        )
        return Steer(network, target, path[3][-1])

    def forward(
        self, t: Tensor | float, x: Tensor, steer: Steer, gate: Tensor | float = 1.0
    ) -> Tensor:
        """dx/dt for x [B, n], with `gate` a number or [B, 1]."""
        feedback = (steer.gain @ (x - steer.target)[..., None])[..., 0]
        return steer.network(t, x) - self.strength * gate * feedback

    def unadapted(self, target: Tensor) -> Auxiliary:
        """(D, A, P, K) at zero, with D as its diagonal [B, n] and the others [B, n, n]."""
        zero = target.new_zeros(*target.shape, target.shape[-1])
        return torch.zeros_like(target), zero, zero, zero

    def adapt(self, network: Network, target: Tensor, auxiliary: Auxiliary) -> Auxiliary:
        """d(D, A, P, K)/dt, with h the drive at the target and A_cl = A - B K:

        τ Ḋ = (1 - D) g_on(h) - D g_off(h),         τ Ȧ = -A + D W - I,
        τ_p Ṗ = A_clᵀ P + P A_cl + Q + Kᵀ R K,      τ K̇ = R⁻¹ Bᵀ P - K.
        """
        d, a, p, k = auxiliary
        h = network.drive(target)
        on, off = (SWITCH * (h - ON)).clamp(0, 1), (-SWITCH * h).clamp(0, 1)
        half = p @ (a - self.strength * k)
        cost = self.control_cost * k.mT @ k + torch.diag(torch.full_like(h[0], self.state_cost))
        return (
            ((1 - d) * on - d * off) / self.tau,
            (jacobian(network.weight, d) - a) / self.tau,
            (half + half.mT + cost) / self.tau_riccati,
            (self.strength / self.control_cost * p - k) / self.tau,
        )

    def _riccati(self, network: Network, target: Tensor) -> Tensor:
        """K = R⁻¹ Bᵀ P. It depends on the target's cell alone, so each cell is solved once."""
        from scipy.linalg import solve_continuous_are

        cells, which = network.cell(target).cpu().unique(dim=0, return_inverse=True)
        b, q, r = (
            np.eye(network.n) * x for x in (self.strength, self.state_cost, self.control_cost)
        )
        plants = jacobian(network.weight.detach().cpu().double(), cells).numpy()
        p = torch.from_numpy(np.stack([solve_continuous_are(a, b, q, r) for a in plants]))
        return to_compute_dtype(self.strength / self.control_cost * p, target)[which]
