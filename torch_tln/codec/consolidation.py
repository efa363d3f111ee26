"""The trainer: Adam on the affine drive y = A p + b, for the largest certified radii."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torch_tln.codec.modes import WEAK, split_modes
from torch_tln.codec.span import Span
from torch_tln.dynamics import Chain

#: A step costs O(M³).
MAX_PATTERNS = 2000
#: For the polytopes: in `consolidate`, and after `store` or `forget` on a consolidated memory.
STEPS, REFIT_STEPS = 1000, 200
#: For the cones: in a full training, and for one more pattern.
CONE_STEPS, ONLINE_STEPS = 250, 14

#: How sharp the soft minimum over patterns is. A plain mean would sacrifice single patterns.
PATTERN_SHARPNESS = 10.0


def require_size(count: int, what: str) -> None:
    if count > MAX_PATTERNS:
        raise ValueError(
            f"{what} is limited to {MAX_PATTERNS} patterns, not {count}. "
            'Use encoder="nearest", whose radii are at their limit without training.'
        )


class Goal(ABC):
    """A map in training, and the sets in which it should place the `span`'s points."""

    #: How sharp the soft minimum over a pattern's distances is, at the first step and at the last.
    sharpness: tuple[float, float]
    #: The parameters and their learning rates, as Adam takes them.
    groups: list[dict[str, Any]]
    #: The share of the steps over which the rates rise at first.
    warm_up = 0.0
    #: Adam's β₁.
    momentum = 0.9

    def __init__(self, chain: Chain, span: Span, floor: float = WEAK) -> None:
        self.chain, self.span = chain, span
        self.points, self.limit = span.points.float(), span.limit.float()
        self.own = torch.arange(len(span), device=self.points.device)
        self.weak = split_modes(chain, len(span) + 1, span.points, floor)[0]

    @abstractmethod
    def map(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The weight [n, r] and the bias [n], with no part along the weak modes."""

    @abstractmethod
    def measure(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Signed distances [M, k] whose least is each pattern's radius, and any other loss."""


def train(goal: Goal, steps: int, progress: bool, patience: float = 0.5) -> tuple[Tensor, Tensor]:
    """Raise a soft minimum of the radii, as shares of their limits. Uses no randomness.

    Gives A [n, d] and b [n] in float64. With `progress`, a bar appears after `patience` seconds.
    """
    from tqdm.auto import tqdm

    optimiser = torch.optim.Adam(goal.groups, betas=(goal.momentum, 0.99), fused=True)
    rates, (first, last) = [group["lr"] for group in goal.groups], goal.sharpness
    bar = tqdm(range(steps), "training", delay=patience) if progress else range(steps)
    with torch.enable_grad():
        for step in bar:
            done = step / steps
            rise = min(1, (step + 1) / (goal.warm_up * steps + 1))
            for group, rate in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = rate * rise * (1 + math.cos(math.pi * done)) / 2
            distances, loss = goal.measure(*goal.map(torch.float32))
            shares = distances.clamp(-1e6, 1e6) / goal.limit[:, None]
            shares = soft_min(shares, first * (last / first) ** done)
            optimiser.zero_grad()
            (loss - soft_min(shares, PATTERN_SHARPNESS)).backward()
            optimiser.step()
    weight, bias = goal.map(torch.float64)
    return goal.span.outward(weight.detach(), bias.detach())


def soft_min(values: Tensor, sharpness: float) -> Tensor:
    """Over the last dimension. The exponent is bounded because denormals slow a CPU tenfold."""
    least = values.detach().amin(-1, keepdim=True)
    total = (sharpness * (least - values)).clamp(min=-30).exp().sum(-1)
    return least[..., 0] - total.log() / sharpness
