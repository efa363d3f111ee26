"""The inference controller, which steers the state to a target by LQR feedback."""

from __future__ import annotations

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
#: The limit of Newton's iteration for the algebraic gain, which usually takes fewer than ten.
MAX_ITERATIONS = 100


class Auxiliary(NamedTuple):
    """The state of the paper's auxiliary dynamics: D's diagonal [B, n], and A, P, K [B, n, n]."""

    d: Tensor
    a: Tensor
    p: Tensor
    k: Tensor

    @staticmethod
    def zero(target: Tensor) -> Auxiliary:
        """The initial state, for targets [B, n]."""
        zero = target.new_zeros(*target.shape, target.shape[-1])
        return Auxiliary(torch.zeros_like(target), zero, zero, zero)


class Steer(NamedTuple):
    """One planned approach, as `InferenceController.plan` gives it.

    Attributes:
        network: The network that is steered.
        target: The target states [B, n].
        gain: The feedback gain K for each, [B, n, n].
    """

    network: Network
    target: Tensor
    gain: Tensor


@dataclass(eq=False, kw_only=True)
class InferenceController(nn.Module):
    """Steers the state to a target with a linear-quadratic regulator (LQR).

    The state follows ẋ = -x + relu(W x + θ) - r G K (x - x_tar), where K is the LQR gain for
    A = -I + D W and B = r I, and D marks the neurons that are active at the target. The target is
    no equilibrium, so the state comes close to it and no further.

    Args:
        gain: `"algebraic"` solves the Riccati equation, for up to 512 neurons. `"dynamic"`
            integrates the paper's auxiliary dynamics, for up to 64.
        strength: r, the strength of the feedback.
        state_cost: Q, as a multiple of the identity.
        control_cost: R, as a multiple of the identity.
        tau: The time constant of D, A and K in the auxiliary dynamics.
        tau_riccati: That of P. The loop's own speed divides it, by about 100 with these defaults,
            so P still leads K; the paper's 0.01 gives the same gain in ten times the steps.

    Raises:
        ValueError: If `gain` is unknown, or a number is not positive and finite.

    Example:
        >>> import torch
        >>> from torchdiffeq import odeint
        >>> from torch_tln import CSTLN
        >>> from torch_tln.control import InferenceController
        >>> network, controller = CSTLN(5), InferenceController()
        >>> steer = controller.plan(network, network.attractors([3]))
        >>> start, times = network.attractors([0]), torch.tensor([0.0, 1.0])
        >>> end = odeint(lambda t, x: controller(t, x, steer), start, times)[-1]
        >>> network.settle(end).index
        tensor([3])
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

    def require_size(self, n: int) -> None:
        """Refuse a network that is too large for this kind of gain.

        Args:
            n: The number of neurons.

        Raises:
            ValueError: If it is above the limit.
        """
        if n > MAX_NEURONS[self.gain]:
            raise ValueError(
                f'The dense LQR with gain="{self.gain}" is limited to {MAX_NEURONS[self.gain]} '
                f"neurons, not {n}. Use memory.recall, which needs no controller."
            )

    def plan(self, network: Network, target: Tensor) -> Steer:
        """Compute the feedback gain for each target.

        Args:
            network: The network to steer.
            target: The target states [B, n].

        Returns:
            The `steer` to hand to `forward`.

        Raises:
            ValueError: If the network is too large for this kind of gain.
            RuntimeError: If the gain does not converge.
        """
        self.require_size(network.n)
        if self.gain == "algebraic":
            return Steer(network, target, self._riccati(network, target))
        path = Solver(rtol=1e-6, atol=1e-6).solve(
            lambda t, auxiliary: adapt(self, network, target, Auxiliary(*auxiliary)),
            tuple(Auxiliary.zero(target)),
            target.new_tensor([0, warm_up(self)]),
            stable_step=self.tau / 100,
        )
        return Steer(network, target, Auxiliary(*path).k[-1])

    def forward(
        self, t: Tensor | float, x: Tensor, steer: Steer, gate: Tensor | float = 1.0
    ) -> Tensor:
        """Evaluate the vector field of the controlled network.

        Args:
            t: The time, which is ignored.
            x: States [B, n], one for each target.
            steer: What `plan` gave.
            gate: G, as a number or [B, 1].

        Returns:
            dx/dt, [B, n].
        """
        feedback = (steer.gain @ (x - steer.target)[..., None])[..., 0]
        return steer.network(t, x) - self.strength * gate * feedback

    def _riccati(self, network: Network, target: Tensor) -> Tensor:
        """K = R⁻¹ Bᵀ P. It depends on the target's cell alone, so each cell is solved once."""
        cells, which = network.cell(target).cpu().unique(dim=0, return_inverse=True)
        plants = jacobian(network.weight.detach().cpu().double(), cells).numpy()
        # With B, Q and R multiples of the identity, K is this multiple of the X below.
        scale = math.sqrt(self.state_cost / self.control_cost)
        x = np.stack([_solve_riccati(a, self.strength * scale) for a in plants])
        return to_compute_dtype(scale * torch.from_numpy(x), target)[which]


def _solve_riccati(a: np.ndarray, w: float) -> np.ndarray:
    """The stabilising X with AᵀX + X A - w X² + w I = 0, by Roberts's matrix sign function.

    The columns of [I; X] span the stable subspace of the Hamiltonian matrix, on which its sign is
    -1. Newton's iteration finds that sign. SciPy's solver is one LAPACK call, which takes many
    seconds on the largest networks and cannot be interrupted.
    """
    n, identity = len(a), np.eye(len(a))
    sign = np.block([[a, -w * identity], [-w * identity, -a.T]])
    for _ in range(MAX_ITERATIONS):
        inverse = np.linalg.inv(sign)
        scale = math.sqrt(np.linalg.norm(inverse) / np.linalg.norm(sign))
        previous, sign = sign, (scale * sign + inverse / scale) / 2
        # Convergence is quadratic, so the error is about the square of this change.
        if np.linalg.norm(sign - previous) <= 1e-7 * np.linalg.norm(sign):
            stable = sign + np.eye(2 * n)
            return -np.linalg.lstsq(stable[:, n:], stable[:, :n], rcond=None)[0]
    raise RuntimeError("The Riccati equation did not converge. Raise strength or state_cost.")


def warm_up(controller: InferenceController) -> float:
    """How long the controller's gain takes to converge, which is zero for the algebraic one."""
    if controller.gain != "dynamic":
        return 0.0
    speed = controller.strength * math.sqrt(controller.state_cost / controller.control_cost)
    return WARM_UP * max(controller.tau, controller.tau_riccati / speed)


def adapt(
    controller: InferenceController, network: Network, target: Tensor, auxiliary: Auxiliary
) -> Auxiliary:
    """d(D, A, P, K)/dt, with h the drive at the target and A_cl = A - B K:

    τ Ḋ = (1 - D) g_on(h) - D g_off(h),         τ Ȧ = -A + D W - I,
    τ_p Ṗ = A_clᵀ P + P A_cl + Q + Kᵀ R K,      τ K̇ = R⁻¹ Bᵀ P - K.
    """
    d, a, p, k = auxiliary
    h = network.drive(target)
    on, off = (SWITCH * (h - ON)).clamp(0, 1), (-SWITCH * h).clamp(0, 1)
    half = p @ (a - controller.strength * k)
    state_cost = torch.diag(torch.full_like(h[0], controller.state_cost))
    cost = controller.control_cost * k.mT @ k + state_cost
    return Auxiliary(
        ((1 - d) * on - d * off) / controller.tau,
        (jacobian(network.weight, d) - a) / controller.tau,
        (half + half.mT + cost) / controller.tau_riccati,
        (controller.strength / controller.control_cost * p - k) / controller.tau,
    )
