"""Sets of drives whose attractor is known, so that integration can stop there.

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

3. P ≥ b ≥ α + √2 r, where r ≥ 0 bounds every drive but these two.

   Write A = 1 + δ, which exceeds E = ε + δ, and S = Σu. Where the lower of the two, z, equals
   α + √2 yₖ for a neuron with yₖ = r > 0, with N the sum of u over k's neighbours,
   (z - √2 yₖ)˙ ≥ (√2 - 1)(A S - c) + E (Σu over z's neighbours - √2 N). S holds the pair, r and
   k's other neighbours, and A α = c. That makes this at least zero whether k is next to z, next to
   its partner (the case that needs √2) or further away. Meanwhile ṙ ≤ -r, so the rest dies out.
"""

import math
from typing import Any

from torch_tln.dynamics.arrays import PAD, doubled_relu, excess_over, namespace
from torch_tln.dynamics.chain import Chain


def known_attractor(chain: Chain, y: Any) -> Any:
    """For `padded` drives [B, n + PAD], the attractor [B] that each is proved to reach, or -1."""
    xp, (count, width) = namespace(y), y.shape
    peak = y.argmax(1)
    flat, at = y.reshape(-1), xp.arange(count, device=y.device) * width + peak
    towards = 1 - 2 * (flat[at - 1] > flat[at + 1])
    window = xp.arange(-2, PAD + 1, device=y.device)[:, None] * towards + at
    drives = flat[window]
    a2, a, top, b, b2, b3 = (drives[k] for k in range(6))

    alpha, kappa = chain.alpha, chain.c - 2 * (1 - chain.epsilon) * chain.alpha
    lead = doubled_relu(top - alpha) / 2
    floor = (top - alpha - lead) * (chain.c / (kappa - alpha) if chain.has_polytopes else 0)
    outside, highest = excess_over(y, floor, window[1:4])

    if chain.has_polytopes:
        at_peak = (outside <= lead) & (a2 <= 0) & (b > a) & ((b <= chain.beta) | (b2 <= 0))
        around = outside + (doubled_relu(a) - doubled_relu(b2)) / 2
        beside = (b - around >= alpha) & (b3 <= 0) & (top <= chain.beta) & (top > b2)
        known = at_peak | beside | (b >= alpha + 1.42 * xp.maximum(highest, a))
    else:
        known = (outside <= 0) & (a <= 0) & _close(chain, top, b)
    return xp.where(known, peak + (towards - 1) // 2, -1)


def _close(chain: Chain, first: Any, second: Any) -> Any:
    """Whether two neighbours are so near x* that they converge while the others stay silent.

    Their distance ρ from (x*, x*) cannot grow, and a silent neuron has
    ẏ ≤ -y - δx* + √2 (1 + δ)ρ. This holds for any parameters.
    """
    reach = chain.rate * chain.delta / (math.sqrt(2) * (1 + chain.delta))
    return (first - chain.rate) ** 2 + (second - chain.rate) ** 2 <= reach**2
