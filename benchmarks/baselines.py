"""The peers. Each recall gives the row of the stored pattern that its output is nearest to."""

import torch
from torch import Tensor
from torchdiffeq import odeint

from torch_tln import AssociativeMemory

BETAS = (1, 3, 10, 30, 100, 1000)


def nearest_neighbour(cues: Tensor, patterns: Tensor) -> Tensor:
    return torch.cdist(cues, patterns).argmin(1)


def classical_hopfield(cues: Tensor, patterns: Tensor) -> Tensor:
    """Hebbian weights on ±1 pixels with each pixel's mean removed, and ten synchronous updates."""
    codes, state = (patterns > 0.5).float() * 2 - 1, (cues > 0.5).float() * 2 - 1
    mean = codes.mean(0)
    weight = ((codes - mean).T @ (codes - mean)).fill_diagonal_(0) / (codes - mean).square().sum(
        1
    ).mean()
    for _ in range(10):
        state = ((state - mean) @ weight + mean).sign()
    return nearest_neighbour(state, codes)


def modern_hopfield(cues: Tensor, patterns: Tensor, truth: Tensor) -> Tensor:
    """One update with normalised keys, at whichever β does best on these very cues."""
    scores = cues @ torch.nn.functional.normalize(patterns).T
    answers = [nearest_neighbour((beta * scores).softmax(1) @ patterns, patterns) for beta in BETAS]
    return max(answers, key=lambda answer: int((answer == truth).sum()))


def dense_solve(
    memory: AssociativeMemory, cues: Tensor, weight: Tensor, rtol: float, atol: float
) -> Tensor:
    """The attractor, or -1, by dopri5 to t = 20 with a dense matrix, in the dtype of the cues.

    `weight` is the encoder's, [d, n].
    """
    w, theta = memory.network.weight.to(cues), memory.network.bias.to(cues)
    times, options = cues.new_tensor([0, 20]), {"dtype": cues.dtype} if cues.is_mps else {}
    end = odeint(
        lambda t, x: torch.addmm(theta, x, w).relu() - x,
        cues @ weight,
        times,
        rtol=rtol,
        atol=atol,
        options=options,
    )[-1]
    least, index = end[:, :-1].minimum(end[:, 1:]).max(1)
    return torch.where(least > 0.5, index, -1)
