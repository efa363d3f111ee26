"""The cone, a set of drives that flow to one attractor, and distances to its outside.

Of the attractor's two neurons, the *centre* has the larger drive P and the *partner* has q. The
*rival* is the centre's other neighbour, with drive a, and a₂ is the drive next beyond it. All
neurons but the first three are *outsiders*. The cone is

    yₖ + μ ≤ min(P / √3, λP)  for every outsider k,    and    q - a > relu(a₂) / √3.

The partner's other neighbour is the *follower*, with drive b, and b₂ is the drive next beyond it.
In place of an outsider's bound it may meet q ≥ b and P - b > relu(b₂) / √3.

docs/cone.md has the proof. Either neuron can be the centre, so the cone has two *sides*, each with
its own affine *faces* f, which are positive inside. A side applies where its *split* s = P - q is
not negative. The outside of the cone is so a union of *wedges* {s ≥ 0 and f ≤ 0}.

Tensors with an entry per wedge have the shape [..., 2, 2, n]: side, kind of face, and neuron. An
outsider's two faces are P / √3 - μ - yₖ and λP - μ - yₖ, and the rival's are its *leads* q - a and
q - a - a₂ / √3. The follower's leads, q - b and P - b - b₂ / √3, take the partner's place. The
centre's place is unused.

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


class Line(NamedTuple):
    """The bound yₖ ≤ `slope` P - `offset` on an outsider."""

    slope: float
    offset: float


def outsider_lines(chain: Chain, steep: bool) -> tuple[Line, Line]:
    """The two lines that bound an outsider."""
    if not steep:
        return Line(SLOPE, chain.mu), Line(chain.lam, chain.mu)
    slope = max(chain.lam, chain.mu / chain.alpha)
    return Line(SLOPE, SLOPE * chain.alpha), Line(slope, slope * chain.alpha)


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
        # The neurons in each role, as [..., 2, 1, 1]. A missing one falls on the chain's last.
        self.centre = torch.stack([first, first + 1], -1)[..., None, None]
        self.partner = self.centre.flip(-3)
        away = self.centre - self.partner
        self.rival = (self.centre + away).clamp(0, self.n - 1)
        self.follower = self.rival.flip(-3)
        #: The slopes and offsets of `outsider_lines`, as [2, 1] each.
        self.slopes, self.offsets = like.new_tensor(outsider_lines(chain, steep)).split(1, 1)

        # The leads y[head] - y[tail] - weight y[beyond], as [..., 2, 2, 2]: the rival's, and then
        # the follower's. A missing neuron beyond the tail gets no weight.
        self.leads = torch.cat([self.rival, self.partner], -1).expand(*first.shape, 2, 2, 2)
        self.tail = torch.cat([self.rival, self.follower], -1).expand_as(self.leads)
        self.beyond = (self.tail + torch.cat([away, -away], -1)).clamp(0, self.n - 1)
        self.weight = like.new_tensor([[0], [SLOPE]]) * (self.beyond != self.tail)
        self.by_centre = like.new_tensor([[0, 0], [0, 1]]).bool()
        self.head = torch.where(self.by_centre, self.centre, self.partner)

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

        def with_head(neuron: Tensor) -> Tensor:
            return torch.where(self.by_centre, _at(centre, neuron), _at(partner, neuron))

        slope, weight = self.slopes, self.weight
        outsiders = (slope**2 * _at(square, self.centre) + square).addcmul(-2 * slope, centre)
        leads = _at(square, self.head) + _at(square, self.tail) - 2 * with_head(self.tail)
        cross = _at(beside, self.tail.minimum(self.beyond)) - with_head(self.beyond)
        leads = leads + weight * (2 * cross + weight * _at(square, self.beyond))
        along = centre - partner
        return (
            outsiders.scatter_(-1, self.leads, leads),
            self._combine(along, -1, 0),
            _at(along, self.centre) - _at(along, self.partner),
        )

    def gradients(self, rows: Tensor, cue: Tensor, wedge: Tensor) -> tuple[Tensor, Tensor]:
        """∇f and ∇s [K, d] for the encoder's `rows` A [n, d], in a flat batch of cones.

        `cue` [K] picks a cone of the batch, and `wedge` [K] one of its 4n wedges.
        """
        side, kind, neuron = wedge // (2 * self.n), wedge // self.n % 2, wedge % self.n
        centre, partner, rival = (
            role[cue, side, 0, 0] for role in (self.centre, self.partner, self.rival)
        )
        lead = cue, side, kind, (neuron == partner).long()
        is_lead = (neuron == partner) | (neuron == rival)
        head, tail = self.head[lead].where(is_lead, centre), self.tail[lead].where(is_lead, neuron)
        slope = torch.where(is_lead[:, None], 1, self.slopes[kind])
        weight = (self.weight[lead] * is_lead)[:, None]
        face = (slope * rows[head] - rows[tail]).addcmul(weight, rows[self.beyond[lead]], value=-1)
        return face, rows[centre] - rows[partner]

    def counted(self, distances: Tensor, leads: bool = True) -> Tensor:
        """Distances [..., 2, 2, n] as [..., 4n], with infinity in the places that do not count.

        The follower needs only one of its two options, so on each side the option with the nearer
        wedge is dropped. Without `leads`, it is always taken as an outsider.
        """
        dropped = self.partner
        if leads:
            as_outsider, by_leads = (
                distances.gather(-1, place.expand(*distances.shape[:-1], 1)).amin(-2, keepdim=True)
                for place in (self.follower, self.partner)
            )
            dropped = torch.where(by_leads > as_outsider, self.follower, self.partner)
        unused = torch.cat([self.centre, dropped], -1).expand_as(self.leads)
        return distances.scatter(-1, unused, torch.inf).flatten(-3)

    def _combine(self, y: Tensor, sign: int, offset: Tensor | float) -> Tensor:
        """The faces' sums over y [..., 1 or 2, 1, n], with `sign` in place of each minus."""
        outsiders = (self.slopes * _at(y, self.centre) + offset).add(y, alpha=sign)
        behind = _at(y, self.tail) + self.weight * _at(y, self.beyond)
        return outsiders.scatter_(-1, self.leads, _at(y, self.head) + sign * behind)


def in_cone(chain: Chain, drive: Tensor, attractor: Tensor, steep: bool = False) -> Tensor:
    """Whether each drive [..., n] lies strictly inside the cone of its `attractor` [...]."""
    cone = Cone(chain, attractor, drive, steep)
    holds = (cone.counted(cone.faces(drive)) > 0).unflatten(-1, (2, -1)).all(-1)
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
    chain: Chain,
    drive: Tensor,
    gram: Tensor,
    attractor: Tensor,
    steep: bool = False,
    leads: bool = False,
) -> Tensor:
    """Signed l2 distances [..., L, 4n] from cues to the wedges; the least is the cone's radius.

    The cues have the drives y = A p + b [..., L, n] and should reach `attractor` [..., L]. `gram`
    [..., n, n] is A Aᵀ. An entry is infinite where there is no wedge. Inside a wedge it is the
    negative distance to the face, whose gradient leads into the cone and not just to the other
    side. The gradient holds t constant, which is exact because t is a maximiser.

    The follower counts as an outsider. With `leads`, it takes the better of its two options.
    """
    cone = Cone(chain, attractor, drive, steep)
    f, s = cone.faces(drive), cone.split(drive)
    products = cone.products(Gram.of(gram, attractor.expand(drive.shape[:-1])))
    with torch.no_grad():
        t = best_blend(f, s, *products)
    length = blend_square(t, *products).clamp(min=torch.finfo(f.dtype).tiny).sqrt()
    return cone.counted(f.lerp(-s, t) / length, leads)


def _per_wedge(row: Tensor) -> Tensor:
    return row[..., None, None, :]


def _at(y: Tensor, neuron: Tensor) -> Tensor:
    """The entries of y [..., 1 or 2, 1, n] at `neuron`, in the shape of that."""
    return y.expand(*neuron.shape[:-1], -1).gather(-1, neuron)
