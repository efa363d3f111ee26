"""How cues and keys are compared.

A metric maps vectors to *points*, such that a nearer key has a nearer point in the l2 norm. One
search therefore serves all metrics. `Metric` itself is l2, whose points are the vectors. To add a
metric, subclass it and list it in `METRICS`.

A `mask` [1 or B, d] is true for the entries that each cue observes. Only those are compared.
"""

from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import (
    chunks,
    concatenate,
    dot_error,
    safe_norm,
    to_compute_dtype,
    to_float64,
    unit,
)
from torch_tln._utils.tracing import is_abstract
from torch_tln.dynamics.polytopes import DUAL

#: The share of a radius that is given up for the round-off of its last float64 operations.
ROUND_OFF = 1e-9


class Scores(NamedTuple):
    """The squared distance between two points is `cue_squares` - 2 `value` [..., B, T].

    The round-off of a value is small against `cue_squares` + `key_squares`, which broadcast to it.
    """

    value: Tensor
    cue_squares: Tensor
    key_squares: Tensor


class Centred(NamedTuple):
    """A cue's `own` keys [B, K, d] and its `rivals` [B, T, d], taken from its first own key.

    Their squared lengths are `own_squares` [B, K, 1] and `rival_squares` [B, 1, T].
    """

    own: Tensor
    rivals: Tensor
    own_squares: Tensor
    rival_squares: Tensor


class Metric:
    """The l2 distance."""

    name = "l2"
    #: Whether the points differ from the vectors, so that a table must hold them beside its keys.
    embeds = False
    #: How many dimensions the points have fewer than the vectors.
    lost_dimensions = 0

    def validate(self, keys: Tensor) -> None:
        """Refuse keys [M, d] that this metric cannot hold."""

    def is_defined(self, vectors: Tensor) -> Tensor | None:
        """Which vectors [..., d] have a point; None if all do."""
        return None

    def project(self, vectors: Tensor, mask: Tensor | None) -> Tensor:
        """The float64 points of vectors [B, ..., d], with zeros in the hidden entries."""
        return observed(to_float64(vectors), mask)

    def embed(self, vectors: Tensor, mask: Tensor | None = None) -> Tensor:
        """The points of vectors [B, d], rounded to the dtype that a search computes in."""
        if not self.embeds:
            return vectors
        parts = [
            to_compute_dtype(self.project(vectors[part], mask_rows(mask, part)), vectors)
            for part in chunks(*vectors.shape, whole=is_abstract(vectors), device=vectors.device)
        ]
        return concatenate(parts)

    def point_error(self, size: int, dtype: torch.dtype) -> float:
        """How far a point of `size` entries in this dtype may lie from the exact one."""
        return 0.0

    def score_error(self, size: int, dtype: torch.dtype) -> float:
        """How much that can change half a squared distance."""
        return 0.0

    def lengths(self, cues: Tensor, keys: Tensor, mask: Tensor | None) -> Tensor:
        """The float64 distances [B, T] between the points of cues [B, d] and keys [B, T, d]."""
        return gap_lengths(self.project(keys, mask), self.project(cues, mask), cues.dtype)

    def length_error(self, size: int, dtype: torch.dtype) -> tuple[float, float]:
        """The round-off of `lengths` is at most the first times their value, plus the second."""
        return dot_error(size, dtype), 2 * self.point_error(size, dtype) + torch.finfo(dtype).tiny

    def measure(self, lengths: Tensor) -> Tensor:
        """The distances that users see, from those between points."""
        return lengths

    def exact_rank(self, product: int, square: int) -> int | Fraction:
        """A number that rises with a key's distance, from cue·key and key·key in one unit."""
        return square - 2 * product

    def scores(self, cues: Tensor, keys: Tensor, mask: Tensor | None, centre: Tensor) -> Scores:
        """q·p - |p|²/2 for the points of cues [..., B, d] and of keys [..., T, d].

        Both are taken from a `centre` near the keys, since the round-off grows with their lengths.
        """
        q, p = observed(cues - centre, mask), keys - centre
        squares = _squares(p, mask)
        return Scores(_products(q, p) - squares / 2, (q * q).sum(-1, keepdim=True), squares)

    def square_bounds(
        self, cues: Tensor, keys: Tensor, mask: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Bounds [B, T] from below and above on the squared distances, in the cues' dtype.

        It takes the points of cues [B, d] and of keys [T, d]. An overflow gives 0 and infinity.
        """
        size, dtype = cues.shape[1], cues.dtype
        keys, gamma = keys.to(dtype), 3 * dot_error(size, dtype)
        value, cue_squares, key_squares = self.scores(cues, keys, mask, median_row(keys))
        least = 12 * size * torch.finfo(dtype).tiny + 2 * self.score_error(size, dtype)
        square = torch.add(cue_squares, value, alpha=-2, out=value)
        error = torch.add(cue_squares * gamma + least, key_squares, alpha=gamma)
        lower, upper = square - error, square.add_(error)
        return lower.nan_to_num_(0, 0, 0), upper.nan_to_num_(*[torch.inf] * 3)

    def bisector_gaps(self, cues: Tensor, own: Tensor, rivals: Tensor, centred: Centred) -> Tensor:
        """(|q - p|² - |q - h|²) / 2 [B, K, T] from below, for float64 points.

        Those are of the cues q [B, 1, d], their `own` keys h [B, K, d] and `rivals` p [B, T, d].
        """
        size, q, (h, p, h_square, p_square) = own.shape[2], cues - own[:, :1], centred
        reach = h_square.sqrt() + p_square.sqrt() + underflow_length(size)
        error = 2 * dot_error(size, q.dtype) * reach * (reach + 2 * q.norm(dim=2, keepdim=True))
        error += 4 * size * torch.finfo(q.dtype).tiny
        return h @ q.mT - q @ p.mT + (p_square - h_square) / 2 - error

    def room_in_ball(
        self, offset: Tensor, reach: Tensor, norm: float, entries: Tensor | int
    ) -> Tensor:
        """The largest noise that keeps a point within `reach` [...] of a centre.

        The point lies at `offset` [..., d] from that centre, and the noise acts on a number of
        `entries`. In l1 the worst noise goes into the largest entry, and in l∞ into all alike.
        Either gives a quadratic equation, which is solved in units of the reach.
        """
        offset = offset / reach[..., None]
        length = offset.norm(dim=-1)
        room = (1 - ROUND_OFF - length).clamp(min=0)
        if norm != 2:
            gap = room * (room + 2 * length)
            slope = torch.linalg.vector_norm(offset, DUAL[norm], dim=-1)
            room = gap / ((slope.square() + stretch(norm, entries) ** 2 * gap).sqrt() + slope)
        return (room * reach - torch.finfo(reach.dtype).tiny).nan_to_num(0, torch.inf).clamp(min=0)

    def room_within(
        self, cues: Tensor, keys: Tensor, limit: Tensor, norm: float, mask: Tensor | None
    ) -> Tensor:
        """The float64 radius [B] within which cues [B, d] stay within `limit` of their keys."""
        offset = self.project(cues, mask) - self.project(keys, mask)
        reach = _safe_limit(limit, cues).to(offset.device).expand(len(offset))
        return self.room_in_ball(offset, reach, norm, count_observed(cues, mask))

    def cue_scale(self, cues: Tensor) -> Tensor:
        """The noise [B] on cues [B, d] that one unit of a radius around their points stands for."""
        return torch.ones_like(to_float64(cues[:, 0]))

    def to_cue_radius(self, radius: Tensor, cues: Tensor, norm: float) -> Tensor:
        """Turn float64 radii [B] around the points of cues [B, d] into radii around the cues."""
        return radius


class Cosine(Metric):
    """1 - cos. The points are the vectors scaled to length one, after any entries are hidden.

    Their squared distance is 2 (1 - cos). A key with no length left is at right angles to any cue.
    """

    name = "cosine"
    embeds = True
    lost_dimensions = 1

    def validate(self, keys: Tensor) -> None:
        if not is_abstract(keys) and not keys.any(1).all():
            raise ValueError(
                f"A pattern that is all zeros in {keys.dtype} has no direction, so the cosine "
                'metric cannot hold it. Leave it out, or use metric="l2".'
            )

    def is_defined(self, vectors: Tensor) -> Tensor:
        return (vectors != 0).any(-1)

    def project(self, vectors: Tensor, mask: Tensor | None) -> Tensor:
        wide = super().project(vectors, mask)
        if vectors.dtype == torch.float64 or is_abstract(vectors):
            return unit(wide)
        # In float64, the squares of narrower numbers neither overflow nor underflow.
        return wide / wide.norm(dim=-1, keepdim=True).clamp(min=torch.finfo(wide.dtype).tiny)

    def point_error(self, size: int, dtype: torch.dtype) -> float:
        return torch.finfo(dtype).eps / 2 + dot_error(size, torch.float64)

    def score_error(self, size: int, dtype: torch.dtype) -> float:
        """Two points are at most 2 apart, and each of them moves."""
        return 4.1 * self.point_error(size, dtype)

    def lengths(self, cues: Tensor, keys: Tensor, mask: Tensor | None) -> Tensor:
        points = self.project(keys, mask)
        length = (points - self.project(cues, mask)[:, None]).norm(dim=2)
        return length.where(self.is_defined(points), 2**0.5)

    def measure(self, lengths: Tensor) -> Tensor:
        return lengths.square() / 2

    def exact_rank(self, product: int, square: int) -> int | Fraction:
        return Fraction(-product * abs(product), square or 1)

    def scores(self, cues: Tensor, keys: Tensor, mask: Tensor | None, centre: Tensor) -> Scores:
        if mask is None:
            return super().scores(cues, keys, None, centre)
        squares = _squares(keys, mask)
        cosines = _products(cues, keys) / squares.where(squares > 0, 1).sqrt()
        # If the observed part of a key is so short that it may have underflowed, nothing is known.
        known = squares > torch.finfo(torch.float32).tiny ** 0.5
        sizes = torch.full_like(squares, 2).where(known, torch.inf)
        return Scores(cosines - 0.5, torch.ones_like(cues[..., :1]), sizes)

    def bisector_gaps(self, cues: Tensor, own: Tensor, rivals: Tensor, centred: Centred) -> Tensor:
        """q·(h - p), which also holds for a key with no length left."""
        return own @ cues.mT - cues @ rivals.mT - 3 * self.score_error(own.shape[2], own.dtype)

    def room_in_ball(
        self, offset: Tensor, reach: Tensor, norm: float, entries: Tensor | int
    ) -> Tensor:
        # The centre and the reach come from rounded points, whose errors grow as they do.
        error = 64 * self.point_error(offset.shape[-1], offset.dtype) * (1 + reach)
        chord = super().room_in_ball(offset, reach, 2, entries) - error
        return _room_in_angle(_angle(chord), norm, entries)

    def room_within(
        self, cues: Tensor, keys: Tensor, limit: Tensor, norm: float, mask: Tensor | None
    ) -> Tensor:
        error, points = 8 * self.point_error(cues.shape[1], cues.dtype), self.project(keys, mask)
        allowed = (2 * _safe_limit(limit, cues).to(points.device)).sqrt() - error
        used = _angle((self.project(cues, mask) - points).norm(dim=1) + error)
        spare = _angle(allowed) - used.where(self.is_defined(points), torch.pi)
        room = _room_in_angle(spare, norm, count_observed(cues, mask))
        return self.to_cue_radius(room.where(allowed <= 2, torch.inf), cues, norm)

    def cue_scale(self, cues: Tensor) -> Tensor:
        return safe_norm(to_float64(cues))

    def to_cue_radius(self, radius: Tensor, cues: Tensor, norm: float) -> Tensor:
        """The radius also stops short of the noise that would make the cue blank."""
        scaled = (radius * self.cue_scale(cues)).nan_to_num(0, torch.inf)
        radius = scaled.minimum(safe_norm(to_float64(cues), norm)) * (1 - ROUND_OFF)
        return (radius - torch.finfo(radius.dtype).tiny).nan_to_num(0, 0).clamp(min=0)


L2 = Metric()
#: The metrics that can be asked for, and are saved, by name.
METRICS = {metric.name: metric for metric in (L2, Cosine())}


def gap_lengths(points: Tensor, cues: Tensor, dtype: torch.dtype) -> Tensor:
    """The distances [B, T] from `cues` [B, d] to `points` [B, T, d], both widened from `dtype`."""
    gaps = points - cues[:, None]
    return safe_norm(gaps) if dtype == torch.float64 else gaps.norm(dim=2)


def distances_to_rows(cues: Tensor, points: Tensor, rows: Tensor) -> Tensor:
    """The l2 distances [B, W] from cues [B, d] to the `rows` [B, W] of points, in the cues' dtype.

    The row -1 is infinitely far. All chunks share one buffer, since fresh pages cost several times
    more than the arithmetic.
    """
    (count, width), size = rows.shape, cues.shape[1]
    parts = list(chunks(count, 8 * width * size, device=cues.device))
    buffer, found = points.new_empty(rows[parts[0]].numel(), size), cues.new_empty(rows.shape)
    present = rows.clamp(min=0)
    for part in parts:
        wanted = present[part].flatten()
        some = torch.index_select(points, 0, wanted, out=buffer[: len(wanted)])
        gaps = some.view(-1, width, size).to(cues.dtype).sub_(cues[part, None])
        torch.linalg.vector_norm(gaps, dim=2, out=found[part])
    return found.masked_fill_(rows < 0, torch.inf)


def observed(vectors: Tensor, mask: Tensor | None) -> Tensor:
    """Vectors [B, ..., d] with zeros where the mask hides an entry."""
    if mask is None:
        return vectors
    return vectors.where(mask.to(vectors.device)[:, *[None] * (vectors.ndim - 2)], 0)


def mask_rows(mask: Tensor | None, cues: slice | Tensor) -> Tensor | None:
    """The rows of a mask that belong to some of the cues."""
    if mask is None or (isinstance(cues, slice) and cues == slice(None)) or len(mask) == 1:
        return mask
    return mask[cues if isinstance(cues, slice) else cues.to(mask.device)]


def count_observed(cues: Tensor, mask: Tensor | None) -> Tensor | int:
    return cues.shape[1] if mask is None else to_float64(mask.sum(1))


def stretch(norm: float, entries: Tensor | int) -> Tensor | float:
    """The largest l2 length of noise on so many entries whose `norm` is one."""
    return entries**0.5 if norm == torch.inf else 1.0


def underflow_length(size: int) -> float:
    """More than a float64 length of `size` entries can lose when their squares underflow."""
    return (4 * size * torch.finfo(torch.float64).tiny) ** 0.5


def median_row(rows: Tensor, sample: int = 15) -> Tensor:
    """The median [d] of a sample of rows. `torch.median` has no deterministic form on CUDA."""
    some = rows[:: 1 + len(rows) // sample]
    return some.sort(dim=0).values[len(some) // 2]


def _products(cues: Tensor, keys: Tensor) -> Tensor:
    """ONNX Runtime 1.22 would fuse a transpose with a product, and has no float64 kernel for it."""
    return torch.einsum("...bd,...td->...bt", cues, keys)


def _squares(keys: Tensor, mask: Tensor | None) -> Tensor:
    """|p|² [..., 1 or B, T] on the observed entries."""
    if mask is None:
        return (keys * keys).sum(-1)[..., None, :]
    return _products(mask.to(keys.device).to(keys.dtype), keys * keys)


def _safe_limit(limit: Tensor, cues: Tensor) -> Tensor:
    """A true distance up to this is still at most `limit` when measured in the cues' dtype."""
    share = 1 - 2 * dot_error(cues.shape[1], cues.dtype)
    info = torch.finfo(cues.dtype)
    limit = limit.where(limit.isinf(), limit.clamp(max=info.max))
    return (limit * share - info.tiny).clamp(min=0)


def _angle(chord: Tensor) -> Tensor:
    return 2 * (chord / 2).clamp(0, 1).asin()


def _room_in_angle(angle: Tensor, norm: float, entries: Tensor | int) -> Tensor:
    """The noise that cannot turn a vector of length one by more than `angle`."""
    return angle.clamp(0, torch.pi / 2).sin() / stretch(norm, entries)
