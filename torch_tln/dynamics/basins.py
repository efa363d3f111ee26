"""Sets of drives whose attractor is known, so that integration can stop there.

With u = relu(y), the drive obeys ẏₖ = c - yₖ - A(Σu - uₖ) + E(uₖ₋₁ + uₖ₊₁), where A = 1 + δ and
E = ε + δ. Let η = 1 - ε. The *centre* is the neuron with the largest drive, P. Its neighbours have
the drives q ≥ a, and q₂, q₃ and a₂ lie next beyond those. All neurons but the centre and its
neighbours are *outsiders*. Each set below flows to the attractor of P and q. A neuron beyond the
end of the chain counts as having the drive -∞.

1. The widened cone, if the chain has a cone: q - a > relu(a₂) / √3, and every outsider is at most
   `outsider_bound(P)`. The cone of the certificate lies inside it, since its faces are straight
   lines below that bound. So does each half polytope, wherever its centre has the largest drive.

   - While P < 0 all neurons are silent, and every c - yₖ decays at one rate. That keeps the
     outsiders below the bound, whose line passes through (c, c).
   - While 0 ≤ P ≤ α, Ṗ ≥ c - (1 + 2η)P, and an outsider has ẏ ≤ A(α - P) - y. At the bound it so
     rises no faster than the bound does, and P reaches α before any outsider wakes.
   - From then on P ≥ α + √3 r, where r is the largest outsider's rate. At equality with r = 0,
     Ṗ ≥ κ - α > 0. With r > 0 the gap grows at least as A(2r - N), where N ≤ 2r is the summed rate
     of the outsiders next to the largest. Meanwhile ṙ ≤ -r, so the outsiders die out.
   - The lead of q lasts, because (q - a)˙ ≥ -(q - a) - E relu(a₂), while a positive a₂ falls at
     least at the rate 1 + √3 A.
   - At q = P, (q - P)˙ = E(relu(q₂) - relu(a)). So q passes P only when a ≤ r, and then all of the
     above holds with their roles swapped, since √3 ≥ 1 + 1 / √3.

   Three neurons remain, with q > a, as in Theorem 4.

   The neuron of q₂ need not be below the bound if q ≥ q₂ and P - q₂ > relu(q₃) / √3. It then
   cannot pass q, and the lead of P over it lasts as that of q does. While r > 0, what it takes from
   the gap P - √3 r is less than what q adds. While r = 0, relu(P) + relu(q) obeys the two bounds of
   the second step in place of P, and keeps the others silent. docs/cone.md has more detail.

2. The rest of the half polytope, if the chain has polytopes: q ≥ α, β ≥ P > q₂, and all others are
   silent. This is Theorem 4 around the neuron of q. The cone misses it where q₂ is above q.

3. A ball, if the chain has no cone: all but P and q are silent, and (P, q) is within
   δx* / (√2 A) of (x*, x*). That distance ρ cannot grow, and a silent neuron has
   ẏ ≤ -y - δx* + √2 Aρ, so it stays silent. This holds for any parameters.

No test forgives any distance. Round-off can move a set's border by a few units in the last place,
but it cannot change which attractor is named, because P and q are found by exact comparisons. The
certificates keep a cue's drive further inside than that.
"""

from __future__ import annotations  # PyTorch 2.8 cannot trace the `|` of an inner signature.

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln.dynamics.chain import Chain


def known_attractor(chain: Chain, y: Tensor) -> Tensor:
    """For drives [B, n], the attractor [B] that each is proved to ball_radius, or -1."""
    centre, wide = y.argmax(1, keepdim=True), pad(y, (3, 3), value=-math.inf)

    def drive(offset: Tensor | int) -> Tensor:
        return wide.gather(1, centre + 3 + offset)

    side = torch.where(drive(1) >= drive(-1), 1, -1)
    a2, a, p, q, q2, q3 = (drive(offset * side) for offset in range(-2, 4))
    place = (torch.arange(y.shape[1], device=y.device) - centre) * side

    def others_below(bound: Tensor | int, first: int, last: int) -> Tensor:
        """Whether no drive exceeds `bound`, but for the places from `first` to `last`."""
        return ((y <= bound) | ((first <= place) & (place <= last))).all(1, keepdim=True)

    if chain.has_cone:
        bound = outsider_bound(chain, p)
        follows = (q2 <= bound) | ((q >= q2) & (p - q2 > q3.relu() / math.sqrt(3)))
        known = others_below(bound, -1, 2) & (q - a > a2.relu() / math.sqrt(3)) & follows
    else:
        distance = ((p - chain.rate).square() + (q - chain.rate).square()).sqrt()
        known = others_below(0, 0, 1) & (distance <= ball_radius(chain))
    if chain.has_polytopes:
        known = known | (others_below(0, 0, 2) & (q >= chain.alpha) & (p <= chain.beta) & (p > q2))
    return torch.where(known, centre + side.clamp(max=0), -1)[:, 0]


def outsider_bound(chain: Chain, p: Tensor) -> Tensor:
    """The largest drive that an outsider may have, when the centre's is P.

    It is (P - α) / √3 above α, and -b(α - P)² from 0 to α, with the chain's curvature b. Below 0
    it goes on as the line through (0, -bα²) and (c, c).
    """
    alpha, b = chain.alpha, chain.curvature
    gap = alpha - p.relu().clamp(max=alpha)
    slope = 1 + b * alpha * alpha / chain.c
    return (p - alpha).relu() / math.sqrt(3) - b * gap * gap - slope * (-p).relu()


def ball_radius(chain: Chain) -> float:
    """δx* / (√2 (1 + δ)), the radius of the ball."""
    return chain.delta * chain.rate / (math.sqrt(2) * (1 + chain.delta))
