"""The cone certificate: the distance from a cue to the nearest wedge outside the cone.

`dynamics.cone` defines the wedges {s ≥ 0 and f ≤ 0}. For any t in [0, 1], noise below

    ((1 - t) f - t s) / ‖(1 - t) ∇f - t ∇s‖      (in the dual norm)

keeps the blend (1 - t) f - t s positive, and so the cue out of the wedge. A poor choice of t can
only cost radius, so just this one quotient has to be evaluated with care for round-off.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln._utils.numerics import chunks, dot_error, to_float64, unit
from torch_tln.codec.encoder import Affine
from torch_tln.dynamics import Chain
from torch_tln.dynamics.cone import Cone, Gram, best_blend, blend_square
from torch_tln.dynamics.polytopes import DUAL

#: Bisections along t, in the norms that have no closed form for it.
STEPS = 16
#: More than a squared length can lose to underflow in float64.
UNDERFLOW = 1e-300


def steepest(normal: Tensor, norm: float) -> Tensor:
    """The noise of norm one that moves furthest along `normal` [..., d]."""
    if norm == 1:
        return (
            torch.zeros_like(normal).scatter_(-1, normal.abs().argmax(-1, True), 1) * normal.sign()
        )
    return unit(normal) if norm == 2 else normal.sign()


class Wedges(NamedTuple):
    """The wedges around B cues, each moved towards its cue by the round-off of a recall.

    `face` and `face_norm` are [B, 2, 2, n], and `split` and `split_norm` [B, 2, 1, 1]. The norms
    bound the gradients' dual norms by the triangle inequality. `blend` and `distance`, also
    [B, 2, 2, n], are the best t and the distance in the l2 norm.
    """

    face: Tensor
    split: Tensor
    face_norm: Tensor
    split_norm: Tensor
    blend: Tensor
    distance: Tensor
    cone: Cone


class ConeProof:
    """Certifies cues of one dtype in one norm, for the drive y = p @ weight + bias."""

    def __init__(
        self, chain: Chain, drive: Affine, dtype: torch.dtype, norm: float, steep: bool
    ) -> None:
        self.chain, self.norm, self.steep = chain, norm, steep
        self.rows, self.bias = to_float64(drive.weight).T.contiguous(), to_float64(drive.bias)
        self.magnitudes = self.rows.abs()
        #: The relative round-off of the sums here, and of those together with a recall's.
        self.own_error = dot_error(self.rows.shape[1] + 16, torch.float64)
        self.error = self.own_error + dot_error(self.rows.shape[1], dtype)
        self.square = torch.linalg.vecdot(self.rows, self.rows) + UNDERFLOW
        self.beside = pad(torch.linalg.vecdot(self.rows[:-1], self.rows[1:]), (0, 1))
        self.lengths = self.square.sqrt() if norm == 2 else self._length(self.rows)

    def radii(self, cues: Tensor, attractor: Tensor) -> Tensor:
        """Float64 radii [B] within which the cues [B, d] stay in the cones of `attractor` [B]."""
        radius = self.bias.new_empty(len(cues))
        order = attractor.argsort()  # Cues of one attractor share some of the work.
        for part in chunks(len(cues), 16 * max(self.rows.shape)):
            wedges = self._wedges_of_cues(cues[order[part]], attractor[order[part]])
            radius[order[part].to(radius.device)] = self._least(wedges)[0]
        return radius.nan_to_num(0, torch.inf).clamp(min=0) * (1 - self.own_error)

    def normals(self, cues: Tensor, attractor: Tensor, count: int) -> Tensor:
        """Unit normals [B, `count`, d] that point into the wedges which are nearest in l2."""
        wedges = self._wedges_of_cues(cues, attractor)
        wedge = wedges.cone.counted(wedges.distance).topk(count, largest=False).indices.flatten()
        cue = torch.arange(len(cues), device=wedge.device).repeat_interleave(count)
        of_face, of_split = wedges.cone.gradients(self.rows, cue, wedge)
        normal = of_face.lerp(-of_split, self._blend(wedges, cue, wedge)[:, None])
        return unit(-normal).unflatten(0, (-1, count))

    def nearest(self, drive: Tensor, attractor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The wedge [B] nearest in l1 or l∞ to each exact drive [B, n], its t [B], and a direction.

        The direction [B, d] has norm one and leads straight away from the wedge. The steepest one
        jumps at the best t, so this is the mixture of both sides at which the quotient is level.
        """
        y = to_float64(drive)
        wedges = self._wedges(y, torch.zeros_like(y), attractor)
        (distance, wedge), cue = self._least(wedges), torch.arange(len(y), device=y.device)
        t = self._blend(wedges, cue, wedge)
        of_face, of_split = wedges.cone.gradients(self.rows, cue, wedge)
        sides = [
            steepest(of_face.lerp(-of_split, (t[:, None] + step).clamp(0, 1)), self.norm)
            for step in (-(2.0 ** (2 - STEPS)), 2.0 ** (2 - STEPS))
        ]
        gap = (wedges.face + wedges.split).flatten(1)[cue, wedge]
        before, after = (distance * torch.linalg.vecdot(z, of_face + of_split) - gap for z in sides)
        share = (before / (before - after)).nan_to_num(0).clamp(0, 1)
        return wedge, t, sides[0].lerp(sides[1], share[:, None])

    def _blend(self, wedges: Wedges, cue: Tensor, wedge: Tensor) -> Tensor:
        """The best t [K] for some wedges."""
        t = wedges.blend.flatten(1)[cue, wedge]
        if self.norm == 2:
            return t
        return self._search(wedges, cue, wedge, torch.full_like(t, torch.inf))[1]

    def _wedges_of_cues(self, cues: Tensor, attractor: Tensor) -> Wedges:
        p = to_float64(cues)
        size = torch.addmm(
            self.bias.abs() + torch.finfo(cues.dtype).tiny, p.abs(), self.magnitudes.T
        )
        return self._wedges(torch.addmm(self.bias, p, self.rows.T), self.error * size, attractor)

    def _wedges(self, drive: Tensor, error: Tensor, attractor: Tensor) -> Wedges:
        cone = Cone(self.chain, attractor.to(drive.device), drive, self.steep)
        face_error, split_error = cone.spreads(error, self.error)
        face, split = cone.faces(drive).sub_(face_error), cone.split(drive) + split_error
        face_norm, split_norm = cone.spreads(self.lengths)

        neurons, centre = cone.centre[..., 0, 0].unique(return_inverse=True)
        gram = Gram(self.square, self.beside, (self.rows[neurons] @ self.rows.T)[centre])
        products = cone.products(gram)
        products[0].relu_()  # Round-off can take a square below zero, which would spoil t.
        t = best_blend(face, split, *products)
        norm_bound = face_norm.lerp(split_norm, t)
        # Nearly equal rows cancel in the Gram matrix, whose error is relative to their norms.
        length = (
            blend_square(t, *products)
            .addcmul_(norm_bound, norm_bound, value=self.own_error)
            .sqrt_()
        )
        distance = self._quotient(face.lerp(-split, t), length, norm_bound)
        return Wedges(face, split, face_norm, split_norm, t, distance, cone)

    def _quotient(self, blend: Tensor, length: Tensor, norm_bound: Tensor) -> Tensor:
        """A recall rounds the noise's share of the drive too, which acts like a longer normal."""
        return blend / length.add(norm_bound, alpha=self.error)

    def _length(self, normals: Tensor) -> Tensor:
        """The dual norm of l1 or l∞. `vector_norm` is several times slower in these."""
        return normals.abs().amax(-1) if DUAL[self.norm] == math.inf else normals.abs().sum(-1)

    def _lower_bounds(self, wedges: Wedges) -> Tensor:
        """The larger quotient [B, 2, 2, n] of t = 0 and t = 1. Leads take their `face_norm`."""
        cone = wedges.cone
        neurons, centre = cone.centre[..., 0, 0].unique(return_inverse=True)
        scaled = cone.slopes * self.rows[neurons, None]
        length = torch.cdist(scaled.flatten(0, 1), self.rows, DUAL[self.norm])
        length = length.unflatten(0, (-1, 2))[centre]
        length.scatter_(-1, cone.leads, wedges.face_norm.gather(-1, cone.leads))
        apart = self._length(self.rows[cone.centre] - self.rows[cone.partner])
        to_face = self._quotient(wedges.face, length, wedges.face_norm)
        to_side = self._quotient(-wedges.split, apart, wedges.split_norm)
        return to_face.fmax(to_side).nan_to_num_(0, torch.inf).relu_()

    def _least(self, wedges: Wedges) -> tuple[Tensor, Tensor]:
        """The least distance [B], and the wedge [B] at that distance.

        In l1 and l∞, each round measures more wedges per cue than the last: those that are nearest
        in l2, unless their lower bound is beyond the least distance so far.
        """
        if self.norm == 2:
            return wedges.cone.counted(wedges.distance).min(1)
        cone, bound = wedges.cone, self._lower_bounds(wedges)
        bound = bound.scatter_(-1, cone.centre.expand(-1, -1, 2, -1), torch.inf).flatten(1)
        measured = torch.full_like(wedges.face, torch.inf)
        priority, count = wedges.distance.flatten(1).nan_to_num(0), 2
        radius, nearest = cone.counted(measured).min(1)
        while (open_ := bound < radius[:, None]).any():
            first = priority.where(open_, torch.inf).topk(count, largest=False).indices
            chosen = open_.gather(1, first).nonzero()
            for part in chunks(len(chosen), 16 * self.rows.shape[1]):
                cue, rank = chosen[part].T
                wedge = first[cue, rank]
                distance = self._search(wedges, cue, wedge, radius[cue])[0]
                measured.flatten(1)[cue, wedge] = distance.maximum(bound[cue, wedge])
            bound.scatter_(1, first, torch.inf)
            radius, nearest = cone.counted(measured).min(1)
            count = min(4 * count, bound.shape[1])
        return radius, nearest

    def _search(
        self, wedges: Wedges, cue: Tensor, wedge: Tensor, enough: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Distances [K] to some wedges, and their t. A search stops once it has shown `enough`.

        Where the quotient is positive it has one peak, so the sign of its slope guides a bisection.
        """
        place = cue, *torch.unravel_index(wedge, wedges.face.shape[1:])
        face, split, face_norm, split_norm, t = (
            tensor.expand_as(wedges.face)[place] for tensor in wedges[:5]
        )
        of_face, of_split = wedges.cone.gradients(self.rows, cue, wedge)
        away = of_split.neg_()
        best, best_t = torch.zeros_like(t), t.clone()
        low, high = torch.zeros_like(t), torch.ones_like(t)
        k = torch.arange(len(t), device=t.device)
        for _ in range(STEPS):
            normal = of_face.lerp(away, t[:, None])
            norm_bound = face_norm[k].lerp(split_norm[k], t)
            value = self._quotient(face[k].lerp(-split[k], t), self._length(normal), norm_bound)
            better = value > best[k]
            best[k], best_t[k] = value.where(better, best[k]), t.where(better, best_t[k])
            shortening = torch.linalg.vecdot(steepest(normal, self.norm), of_face - away)
            rises = value.relu() * shortening > face[k] + split[k]
            low, high = t.where(rises, low), high.where(rises, t)
            going = ((best[k] < enough[k]) & (low < high)).nonzero()[:, 0]
            if not len(going):
                break
            if len(going) < len(k):
                k, low, high, of_face, away = (x[going] for x in (k, low, high, of_face, away))
            t = (low + high) / 2
        return best, best_t
