"""The learning controller, which pushes the state one attractor along the chain."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_tln._utils.validation import positive
from torch_tln.dynamics import CSTLN

#: Points of the noise path per time constant.
RESOLUTION = 4


class Push(NamedTuple):
    """One planned transition, as `LearningController.plan` gives it.

    Attributes:
        network: The chain.
        pair: One at the two active neurons and zero elsewhere, [n].
        profile: k, the noise's weight on each neuron, [n].
        noise: The path of the process a, at `RESOLUTION` points per time constant.
    """

    network: CSTLN
    pair: Tensor
    profile: Tensor
    noise: Tensor


@dataclass(eq=False, kw_only=True)
class LearningController(nn.Module):
    """Pushes the state one attractor along the chain.

    The state follows ẋ = -x + relu(W x + θ + r G (W_inh x + ξ)), with ξ = κ tanh(a) k.
    The inhibition sets the two active neurons against each other, and the noise picks the winner.
    A push may fail, so the caller must check where the state ends.

    Args:
        strength: r, the strength of the whole control.
        inhibition: c_inh, the extra inhibition between the two active neurons.
        noise_scale: κ, the largest size of the noise, in units of the chain's c.
        noise_mean: The mean of the Ornstein-Uhlenbeck process a, whose variance is one. The
            paper's is 0, which moves forward in about half of the trials.
        tau_noise: Its time constant.
        length: The profile k falls off by e over this many neurons.
        centre: Where k peaks: 1 at the leading neuron, or 0.5 between the two, as in the paper.

    Raises:
        ValueError: If a parameter is not finite, or one that must be positive is not.

    Example:
        >>> import torch
        >>> from torch_tln import CSTLN
        >>> from torch_tln.control import LearningController
        >>> network, controller = CSTLN(5), LearningController()
        >>> push = controller.plan(network, attractor=1, span=10.0)
        >>> controller(torch.tensor(0.0), network.attractors(1), push).shape
        torch.Size([5])
    """

    strength: float = 1.0
    inhibition: float = 2.0
    noise_scale: float = 0.2
    noise_mean: float = 3.0
    tau_noise: float = 1.0
    length: float = 1.0
    centre: float = 1.0

    def __post_init__(self) -> None:
        super().__init__()
        for name in ("strength", "inhibition", "noise_scale", "tau_noise", "length"):
            positive(name, getattr(self, name))
        for name in ("noise_mean", "centre"):
            if not math.isfinite(getattr(self, name)):
                raise ValueError(f"{name} must be finite, not {getattr(self, name)}.")

    def plan(
        self,
        network: CSTLN,
        attractor: int,
        span: float,
        *,
        generator: torch.Generator | None = None,
    ) -> Push:
        """Prepare one push. Its noise is drawn beforehand, as an adaptive solver revisits times.

        Args:
            network: The chain.
            attractor: Where the state is. The push aims at the next attractor.
            span: The last time for which noise is drawn.
            generator: The source of the noise. By default PyTorch's global one.

        Returns:
            The `push` to hand to `forward`.

        Raises:
            ValueError: If `tau_noise` is so short that the noise would take over 100,000 points.
        """
        like = network.bias
        offset = torch.arange(network.n, device=like.device).to(like.dtype) - attractor
        pair = ((offset == 0) | (offset == 1)).to(like.dtype)
        profile = (-(offset - self.centre).abs() / self.length).exp()
        return Push(network, pair, profile, self._path(span, generator).to(like))

    def _path(self, span: float, generator: torch.Generator | None) -> Tensor:
        """The stationary process, by its exact update aₖ = ρ aₖ₋₁ + sqrt(1 - ρ²) ζₖ."""
        from scipy.signal import lfilter

        count = math.ceil(span * RESOLUTION / self.tau_noise) + 2
        if count > 100_000:
            raise ValueError(f"tau_noise={self.tau_noise} is too short to integrate. Raise it.")
        device = "cpu" if generator is None else generator.device
        white = torch.randn(count, generator=generator, device=device, dtype=torch.float32).cpu()
        rho = math.exp(-1 / RESOLUTION)
        white[1:] *= math.sqrt(1 - rho * rho)
        return torch.from_numpy(lfilter([1], [1, -rho], white.numpy())).float() + self.noise_mean

    def forward(self, t: Tensor, x: Tensor, push: Push, gate: Tensor | float = 1.0) -> Tensor:
        """Evaluate the vector field of the controlled network.

        Args:
            t: The time, as a tensor with one entry.
            x: States [..., n].
            push: What `plan` gave.
            gate: G, as a number or [..., 1].

        Returns:
            dx/dt, [..., n].
        """
        place = (t * (RESOLUTION / self.tau_noise)).clamp(0, len(push.noise) - 2).reshape(1)
        knot = place.long()
        a = push.noise[knot].lerp(push.noise[knot + 1], place.frac().to(x.dtype))
        partner = push.pair * ((push.pair * x).sum(-1, keepdim=True) - x)
        # The noise is in units of c, so that the push scales with the network's rates.
        noise = self.noise_scale * push.network.chain.c * a.tanh() * push.profile
        control = noise - self.inhibition * partner
        return (push.network.drive(x) + self.strength * gate * control).relu() - x
