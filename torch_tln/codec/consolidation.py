"""The trainer: Adam on the affine drive y = A p + b, for the largest certified radii."""

import math

import torch
from torch import Tensor

from torch_tln.codec.objectives import Objective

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


def train(
    objective: Objective, steps: int, progress: bool, delay: float = 0.5
) -> tuple[Tensor, Tensor]:
    """Raise a soft minimum of the radii, as shares of their limits. Uses no randomness.

    Gives A [n, d] and b [n] in float64. With `progress`, a bar appears after `delay` seconds.
    """
    from tqdm.auto import tqdm

    optimiser = torch.optim.Adam(objective.groups, betas=(objective.momentum, 0.99), fused=True)
    rates, (first, last) = [group["lr"] for group in objective.groups], objective.sharpness
    bar = tqdm(range(steps), "training", delay=delay) if progress else range(steps)
    with torch.enable_grad():
        for step in bar:
            done = step / steps
            rise = min(1, (step + 1) / (objective.warm_up * steps + 1))
            for group, rate in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = rate * rise * (1 + math.cos(math.pi * done)) / 2
            distances, loss = objective.measure(*objective.map(torch.float32))
            shares = distances.clamp(-1e6, 1e6) / objective.limit[:, None]
            shares = soft_min(shares, first * (last / first) ** done)
            optimiser.zero_grad()
            (loss - soft_min(shares, PATTERN_SHARPNESS)).backward()
            optimiser.step()
    weight, bias = objective.map(torch.float64)
    return objective.span.from_span(weight.detach(), bias.detach())


def soft_min(values: Tensor, sharpness: float) -> Tensor:
    """A soft minimum over the last dimension. Its exponent is clamped, as denormals are slow."""
    least = values.detach().amin(-1, keepdim=True)
    total = (sharpness * (least - values)).clamp(min=-30).exp().sum(-1)
    return least[..., 0] - total.log() / sharpness
