"""The cone, a set of drives that flow to one attractor, and distances to its outside.

Of the attractor's two neurons, the *centre* has the larger drive P and the *partner* has q. The
*rival* is the centre's other neighbour, with drive a, and a₂ is the drive next beyond it. All
neurons but the first three are *outsiders*. The cone is

    yₖ + μ ≤ min(P / √3, λP)  for every outsider k,    and    q - a > relu(a₂) / √3.

docs/cone.md has the proof. Either neuron can be the centre, so the cone has two *sides*, each with
its own affine *faces* f, which are positive inside. A side applies where its *split* s = P - q is
not negative. The outside of the cone is so a union of *wedges* {s ≥ 0 and f ≤ 0}.

Tensors with an entry per wedge have the shape [..., 2, 2, n]: side, kind of face, and neuron. An
outsider's two faces are P / √3 - μ - yₖ and λP - μ - yₖ, and the rival's are q - a and
q - a - a₂ / √3. The attractor's own neurons have no face.

As δ falls towards 2(1 - ε), μ grows until the cone no longer holds the attractor. The *steep* cone
always does. It differs only in the outsiders' bound: yₖ ≤ min((P - α) / √3, max(λ, μ / α)(P - α)).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln.dynamics.chain import Chain

SLOPE = 1 / math.sqrt(3)


def ceiling(chain: Chain, steep: bool) -> tuple[tuple[float, float], tuple[float, float]]:
    """The two lines that bound an outsider, yₖ ≤ slope P - offset, as (slope, offset)."""
    if not steep:
        return (SLOPE, chain.mu), (chain.lam, chain.mu)
    slope = max(chain.lam, chain.mu / chain.alpha)
    return (SLOPE, SLOPE * chain.alpha), (slope, slope * chain.alpha)


def useful_shapes(chain: Chain) -> tuple[bool, ...]:
    """The values of `steep` that are worth trying. While μ ≤ α the two cones differ little."""
    return (False, True) if chain.mu > chain.alpha else (False,)


class Gram(NamedTuple):
    """The entries that the cone needs of G = A Aᵀ, for the drive y = A p + b.

    `square` [..., n] holds Gₖₖ, `beside` [..., n] holds Gₖ,ₖ₊₁, and `rows` [..., 2, n] holds the
    rows of the attractor's two neurons.
    """

    square: Tensor
    beside: Tensor
    rows: Tensor

    @staticmethod
    def of(gram: Tensor, attractor: Tensor) -> "Gram":
        """From the whole matrix [..., n, n], for the attractors [..., L]."""
        pair = torch.stack([attractor, attractor + 1], -1).flatten(-2)
        lead, n = torch.broadcast_shapes(gram.shape[:-2], pair.shape[:-1]), gram.shape[-1]
        rows = gram.expand(*lead, n, n).gather(-2, pair[..., None].expand(*lead, -1, n))
        square, beside = gram.diagonal(0, -2, -1), pad(gram.diagonal(1, -2, -1), (0, 1))
        return Gram(square[..., None, :], beside[..., None, :], rows.unflatten(-2, (-1, 2)))


class Cone:
    """The cones of the attractors [...], for drives of the shape and dtype of `like` [..., n]."""

    def __init__(self, chain: Chain, attractor: Tensor, like: Tensor, steep: bool = False) -> None:
        self.n = like.shape[-1]
        first = attractor.expand(like.shape[:-1])
        # The neurons in each role, as [..., 2, 1, 1]. A missing rival falls on the centre, which
        # has no face, and a missing neuron beyond the rival gets no weight.
        self.centre = torch.stack([first, first + 1], -1)[..., None, None]
        self.partner = self.centre.flip(-3)
        away = self.centre - self.partner
        self.rival = (self.centre + away).clamp(0, self.n - 1)
        self.beyond = (self.rival + away).clamp(0, self.n - 1)
        #: The outsiders' `ceiling` [2, 1], and the weight [..., 2, 2, 1] of -a₂ for the rival.
        self.slopes, self.offsets = like.new_tensor(ceiling(chain, steep)).split(1, 1)
        self.beyond_weights = like.new_tensor([[0], [SLOPE]]) * (self.beyond != self.rival)

    def split(self, drive: Tensor) -> Tensor:
        """s = P - q [..., 2, 1, 1], for drives [..., n]."""
        y = _per_wedge(drive)
        return _at(y, self.centre) - _at(y, self.partner)

    def faces(self, drive: Tensor) -> Tensor:
        """f [..., 2, 2, n], for drives [..., n]."""
        return self._combine(_per_wedge(drive), -1, -self.offsets)

    def spreads(self, size: Tensor, share: float = 0) -> tuple[Tensor, Tensor]:
        """How far f and s can move, if drives move by `size` [..., n] and offsets by a `share`."""
        y = _per_wedge(size)
        return self._combine(y, 1, share * self.offsets), _at(y, self.centre) + _at(y, self.partner)

    def products(self, gram: Gram) -> tuple[Tensor, Tensor, Tensor]:
        """∇f·∇f and ∇f·∇s [..., 2, 2, n], and ∇s·∇s [..., 2, 1, 1], with gradients in the cue."""
        square, beside = _per_wedge(gram.square), _per_wedge(gram.beside)
        centre = gram.rows[..., None, :]
        partner = centre.flip(-3)
        slope, weight = self.slopes, self.beyond_weights
        outsiders = (slope**2 * _at(square, self.centre) + square).addcmul(-2 * slope, centre)
        lead = _at(square, self.partner) + _at(square, self.rival) - 2 * _at(partner, self.rival)
        cross = _at(beside, self.rival.minimum(self.beyond)) - _at(partner, self.beyond)
        rival = lead + weight * (2 * cross + weight * _at(square, self.beyond))
        along = centre - partner
        return (
            outsiders.scatter_(-1, self.rival.expand_as(rival), rival),
            self._combine(along, -1, 0),
            _at(along, self.centre) - _at(along, self.partner),
        )

    def gradients(self, rows: Tensor, cue: Tensor, wedge: Tensor) -> tuple[Tensor, Tensor]:
        """∇f and ∇s [K, d] for the encoder's `rows` A [n, d], in a flat batch of cones.

        `cue` [K] picks a cone of the batch, and `wedge` [K] one of its 4n wedges.
        """
        side, kind, neuron = wedge // (2 * self.n), wedge // self.n % 2, wedge % self.n
        centre, partner, rival, beyond = (
            role[cue, side, 0, 0] for role in (self.centre, self.partner, self.rival, self.beyond)
        )
        is_rival = (neuron == rival)[:, None]
        ahead, beside = rows[centre], rows[partner]
        lead = beside.addcmul(self.beyond_weights[cue, side, kind], rows[beyond], value=-1)
        return torch.where(is_rival, lead, self.slopes[kind] * ahead) - rows[neuron], ahead - beside

    def without_own(self, distances: Tensor) -> Tensor:
        """Distances [..., 2, 2, n] as [..., 4n], with infinity where a neuron has no face."""
        own = torch.cat([self.centre, self.partner], -1).expand(*distances.shape[:-1], 2)
        return distances.scatter(-1, own, torch.inf).flatten(-3)

    def _combine(self, y: Tensor, sign: int, offset: Tensor | float) -> Tensor:
        """The faces' sums over y [..., 1 or 2, 1, n], with `sign` in place of each minus."""
        outsiders = (self.slopes * _at(y, self.centre) + offset).add(y, alpha=sign)
        behind = _at(y, self.rival) + self.beyond_weights * _at(y, self.beyond)
        rival = _at(y, self.partner) + sign * behind
        return outsiders.scatter_(-1, self.rival.expand_as(rival), rival)


def in_cone(chain: Chain, drive: Tensor, attractor: Tensor, steep: bool = False) -> Tensor:
    """Whether each drive [..., n] lies strictly inside the cone of its `attractor` [...]."""
    cone = Cone(chain, attractor, drive, steep)
    holds = (cone.without_own(cone.faces(drive)) > 0).unflatten(-1, (2, -1)).all(-1)
    return (holds & (cone.split(drive)[..., 0, 0] >= 0)).any(-1)


def best_blend(f: Tensor, s: Tensor, ff: Tensor, fs: Tensor, ss: Tensor) -> Tensor:
    """The t in [0, 1] that maximises ((1 - t) f - t s) / |(1 - t) ∇f - t ∇s| in the l2 norm.

    The *blend* (1 - t) f - t s is positive nowhere in the wedge, so each t bounds the distance to
    the wedge from below, and the best one gives that distance. Inside the wedge, t is zero.
    `ff`, `fs` and `ss` are the products of the gradients.
    """
    of_face = (ss * f).addcmul_(fs, s, value=-1)
    of_split = (fs * f).addcmul_(ff, s, value=-1).relu_()
    return torch.where(of_face > 0, of_split.div_(of_face + of_split), (s < 0).to(f.dtype))


def blend_square(t: Tensor, ff: Tensor, fs: Tensor, ss: Tensor) -> Tensor:
    """|(1 - t) ∇f - t ∇s|², from the products of the gradients."""
    rest = 1 - t
    return (rest.square() * ff).addcmul(rest * t, fs, value=-2).addcmul(t.square(), ss)


def wedge_distances(
    chain: Chain, drive: Tensor, gram: Tensor, attractor: Tensor, steep: bool = False
) -> Tensor:
    """Signed l2 distances [..., L, 4n] from cues to the wedges; the least is the cone's radius.

    The cues have the drives y = A p + b [..., L, n] and should reach `attractor` [..., L]. `gram`
    [..., n, n] is A Aᵀ. An entry is infinite where there is no wedge. Inside a wedge it is the
    negative distance to the face, whose gradient leads into the cone and not just to the other
    side. The gradient holds t constant, which is exact because t is a maximiser.
    """
    cone = Cone(chain, attractor, drive, steep)
    f, s = cone.faces(drive), cone.split(drive)
    products = cone.products(Gram.of(gram, attractor.expand(drive.shape[:-1])))
    with torch.no_grad():
        t = best_blend(f, s, *products)
    length = blend_square(t, *products).clamp(min=torch.finfo(f.dtype).tiny).sqrt()
    return cone.without_own(f.lerp(-s, t) / length)


def _per_wedge(row: Tensor) -> Tensor:
    return row[..., None, None, :]


def _at(y: Tensor, neuron: Tensor) -> Tensor:
    """The entries [..., 2, 1, 1] of y [..., 1 or 2, 1, n] at each side's `neuron`."""
    return y.expand(*neuron.shape[:-1], -1).gather(-1, neuron)
