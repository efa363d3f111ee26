"""Sets of drives whose attractor is known, so that integration can stop there.

Written for NumPy arrays and tensors alike; see `settling` for why.

With u = relu(y), the drive obeys ẏ = -y + c + W u. Take a centre neuron with drive P, its
neighbours' drives b > a, the drives b₂ and a₂ next beyond those, and let R be the sum of u outside
the three. Given Theorem 2's conditions, these sets flow to the attractor of the centre and b:

1. P - R ≥ α and a₂ ≤ 0, and either b ≤ β, or b ≤ P and b₂ ≤ 0.

   While P ≥ α, every outside neuron has ẏ ≤ -y: a silent one stays silent, and R dies out.
   While R > 0, (P - R)˙ ≥ δ(P - R), so P stays above α; at R = 0 and P = α, Ṗ ≥ 0 as in Theorem 2.
   b cannot pass β, as ḃ ≤ c - b - (1 - ε)α, nor P while b₂ ≤ 0, as (P - b)˙ = (ε + δ)u(a) there.
   And (b - a)˙ = -(b - a) + (1 + δ)(u(b) - u(a)) + (ε + δ)u(b₂) keeps b above a.
   With R = 0 and b ≤ β this is the paper's half polytope.

2. P < α is the largest drive, and every outside drive is at most c - c(κ - P)/(κ - α), where
   κ = c - 2(1 - ε)α.

   Until P reaches α, Ṗ ≥ κ - P, while an outside neuron has ẏ ≤ c - y. So P arrives before any
   of them wakes, and the state is then in set 1.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tln.dynamics.chain import Chain


def namespace(array: Any) -> Any:
    return torch if isinstance(array, Tensor) else np


def known_attractor(chain: Chain, y: Any) -> Any:
    """For drives [B, n], the attractor [B] that each is proved to reach, and -1 where none is."""
    xp, n = namespace(y), y.shape[1]
    rows = xp.arange(y.shape[0], device=y.device)
    peak = y.argmax(1)
    wanted = xp.arange(-3, 4, device=y.device)[:, None] + peak
    columns = xp.minimum(xp.maximum(wanted, peak * 0), peak * 0 + (n - 1))
    window = xp.where(columns == wanted, y[rows, columns], -math.inf)
    leftward = window[2] > window[4]
    window = xp.where(leftward, xp.flip(window, (0,)), window)
    a2, a, top, b, b2, b3 = (window[k] for k in range(1, 7))

    alpha, c = chain.alpha, chain.c
    kappa = c - 2 * (1 - chain.epsilon) * alpha
    floor = top * 0
    if chain.has_polytopes:
        floor = xp.minimum(floor, (top - alpha) * (c / (kappa - alpha)))
    excess = xp.maximum(y, floor[:, None]) - floor[:, None]
    excess[rows, columns[2:5]] = 0
    outside = excess.sum(1)

    if chain.has_polytopes:
        at_peak = (outside <= (top - alpha).clip(0)) & (a2 <= 0) & (b > a)
        at_peak &= (b <= chain.beta) | (b2 <= 0)
        beside = (b - (outside - b2.clip(0) + a.clip(0)) >= alpha) & (b3 <= 0)
        known = at_peak | (beside & (top <= chain.beta) & (top > b2))
    else:
        known = (outside <= 0) & (a <= 0) & _close(chain, top, b)
    return xp.where(known, xp.where(leftward, peak - 1, peak), -1)


def _close(chain: Chain, first: Any, second: Any) -> Any:
    """Whether two neighbours are so near x* that they converge while the others stay silent.

    Their distance ρ from (x*, x*) cannot grow, and a silent neuron has
    ẏ ≤ -y - δx* + √2 (1 + δ)ρ. This holds for any parameters.
    """
    reach = chain.rate * chain.delta / (math.sqrt(2) * (1 + chain.delta))
    return (first - chain.rate) ** 2 + (second - chain.rate) ** 2 <= reach**2
