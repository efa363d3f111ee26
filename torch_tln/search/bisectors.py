"""The robustness of nearest-neighbour search: how far a cue is from the bisectors between keys.

A cue q stays nearer to a key h than to a *rival* p until it crosses their bisector, at the distance
(|q - p|² - |q - h|²) / (2 ‖p - h‖*), with the dual norm of the noise in the denominator. With
several *own* keys, any of which may win, the minimum over rivals of the maximum over own keys is a
sound radius (Voráček and Hein, arXiv:2207.07208). With one, it is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import (
    CHUNK,
    chunks,
    dot_error,
    safe_norm,
    to_compute_dtype,
    to_float64,
)
from torch_tln.dynamics.polytopes import DUAL
from torch_tln.search.box import distance_in_box
from torch_tln.search.filter import Filter
from torch_tln.search.metric import (
    L2,
    ROUND_OFF,
    Centred,
    Metric,
    mask_rows,
    stretch,
    underflow_length,
)

#: θ in `nearest_listed_bisector`. It is best where it equals a radius over the keys' distance.
THETA = 0.2


class Noise(NamedTuple):
    """The noise that a radius is about.

    Attributes:
        norm: 1, 2 or infinity.
        mask: The observed entries [1 or B, d].
        ratio: With a mask, ρ [1 or B]: the own key must be at most ρ times as far as any rival.
        low, high: If given, the least and the most [B, d] that it adds to each entry, in float64.
    """

    norm: float
    mask: Tensor | None = None
    ratio: Tensor | None = None
    low: Tensor | None = None
    high: Tensor | None = None

    def for_cues(self, cues: slice | Tensor) -> "Noise":
        return Noise(self.norm, *(mask_rows(part, cues) for part in self[1:]))


def nearest_bisector(
    metric: Metric,
    keys: Tensor,
    points: Tensor,
    cues: Tensor,
    own: Tensor,
    rivals: Filter,
    noise: Noise,
) -> Tensor:
    """The float64 radius [B] around the points of cues [B, d], for their `own` keys [B, K, d].

    The `rivals` are among the `keys` [M, d], which have these `points`. They are tried in float64
    in the order of a cheap bound, until the next cannot be nearer.
    """
    radii = []
    for part in chunks(len(cues), max(min(len(keys), CHUNK // 64), 8 * cues.shape[1])):
        some = noise.for_cues(part)
        bound = _lower_bounds(metric, points, cues[part], own[part, 0], some)
        if (hidden := rivals.for_cues(part).hidden(0, len(keys))) is not None:
            bound.masked_fill_(hidden, torch.inf)
        radii.append(_least_distance(metric, keys, cues[part], own[part], bound, some))
    return torch.cat(radii) * (1 - ROUND_OFF)


def nearest_listed_bisector(
    search: Callable[[Tensor], tuple[Tensor, Tensor]],
    keys: Tensor,
    cues: Tensor,
    own: Tensor,
    noise: Noise,
) -> tuple[Tensor, Tensor]:
    """`nearest_bisector` in l2 from one search, and whether that sufficed [B] for each cue.

    `search(points)` gives the rows [B, W] of the nearest rivals or -1, and their distances in the
    cues' dtype. With u = q - h and w = p - h, the radius is |w|/2 - u·w/|w|. For the point
    s = h + u / (1 - θ), that is (1 - θ)(|p - s|² - |h - s|²) / (2|w|) + θ|w|/2, and so at least

        √(θ (1 - θ) (|p - s|² - |h - s|²))

    whatever |w| is. The rivals that matter are therefore the nearest to s.
    """
    q, h = to_float64(cues), to_float64(own[:, 0])
    exact = h + (q - h) / (1 - THETA)
    largest, gamma = torch.finfo(cues.dtype).max / 4, 2 * dot_error(cues.shape[1], cues.dtype)
    shifted = to_compute_dtype(exact.nan_to_num(0).clamp(-largest, largest), cues)
    rows, distances = search(shifted)
    slip = safe_norm(exact - to_float64(shifted)) + 2.0**-48 * (safe_norm(q) + safe_norm(h))
    slip = slip[:, None] + torch.finfo(cues.dtype).tiny ** 0.5
    far = (to_float64(distances) * (1 - gamma) - slip).clamp(min=0)
    near = safe_norm(exact - h)[:, None] * (1 + gamma) + slip
    bound = (THETA * (1 - THETA) * (far - near) * (far + near)).sqrt().nan_to_num(0, 0) * (
        1 - gamma
    )
    bound = bound.where(rows.to(bound.device) >= 0, torch.inf)
    radius = _least_distance(L2, keys, cues, own, bound, noise, rows)
    return radius * (1 - ROUND_OFF), radius <= bound[:, -1]


def _least_distance(
    metric: Metric,
    keys: Tensor,
    cues: Tensor,
    own: Tensor,
    bound: Tensor,
    noise: Noise,
    listed: Tensor | None = None,
) -> Tensor:
    """The columns of `bound` stand for the rows that are `listed` [B, W], or else for all."""
    q, (_, defenders, size) = metric.project(cues, noise.mask)[:, None], own.shape
    radius = q.new_full((len(q),), torch.inf)
    cue, count = torch.arange(len(q), device=bound.device), max(2, defenders)
    if noise.low is not None and noise.high is not None:
        scale = metric.cue_scale(cues)[:, None] * (1 - ROUND_OFF)
        noise, count = noise._replace(low=noise.low / scale, high=noise.high / scale), 2
    while len(cue):
        least, columns = bound.topk(min(count, bound.shape[1]), largest=False)
        rows = columns if listed is None else listed[cue].gather(1, columns).clamp(min=0)
        for part in chunks(len(cue), 4 * (rows.shape[1] + defenders) * size):
            at, some = cue[part].to(q.device), noise.for_cues(cue[part])
            rivals = keys.index_select(0, rows[part].flatten()).unflatten(0, rows[part].shape)
            h, p = (metric.project(x, some.mask) for x in (own.index_select(0, cue[part]), rivals))
            absent = least[part].isinf().to(q.device)
            enough = radius[at, None].masked_fill(absent, 0)
            distances = _distances(metric, q[at], h, p, some, enough)
            distances.masked_fill_(absent, torch.inf)
            radius[at] = radius[at].minimum(distances.amin(1))
        unsure = (to_float64(least[:, -1]) < radius[cue.to(q.device)]).to(cue.device)
        cue, bound = cue[unsure], bound[unsure].scatter_(1, columns[unsure], torch.inf)
        count = min(max(2 * count, 12), 1024)
    return radius


def _lower_bounds(
    metric: Metric, points: Tensor, cues: Tensor, own: Tensor, noise: Noise
) -> Tensor:
    """Finite bounds [B, M] from below on the radius against each key, for `own` keys [B, d]."""
    (norm, mask, ratio, *_), size, dtype = noise, cues.shape[1], cues.dtype
    safety, error = 1 + 2 * dot_error(size, dtype), 2 * metric.point_error(size, dtype)
    near = metric.lengths(cues, own[:, None], mask).to(dtype).to(cues.device) * safety + error
    near_square = near.square() + size * torch.finfo(dtype).tiny
    q, h = metric.embed(cues, mask), metric.embed(own.to(dtype), mask)
    bound = cues.new_empty(len(cues), len(points))
    for tile in chunks(len(points), max(size, 4 * len(cues))):
        p = points[tile].to(dtype)
        lower, apart = metric.square_bounds(q, p, mask)[0], metric.square_bounds(h, p, mask)[1]
        apart.sqrt_()
        if norm != 2:
            apart *= stretch(norm, size)
        if norm != 2 and not (metric.embeds and mask is not None):
            # On the entries that any of the cues observes, the dual norm is no smaller.
            pair = (h, p) if mask is None else (h * mask.any(0), p * mask.any(0))
            apart = apart.minimum(torch.cdist(*pair, DUAL[norm]) + error * stretch(norm, size))
        found = (lower - near_square).div_(apart).mul_(0.5 / safety)
        if ratio is not None:
            rho = ratio.to(dtype).to(cues.device)[:, None]
            lead = rho * lower.sqrt() / safety - near_square.sqrt()
            found = found.where(rho == 1, lead / (4 * stretch(norm, size)))
        bound[:, tile] = found.nan_to_num_(0, 0, 0).clamp_(min=0)
    return bound


def _distances(
    metric: Metric, q: Tensor, own: Tensor, rivals: Tensor, noise: Noise, enough: Tensor
) -> Tensor:
    """The radius [B, T] against each rival, for points q [B, 1, d], [B, K, d] and [B, T, d].

    No work is spent on raising a radius that has reached `enough` [B, T].
    """
    size, gamma = own.shape[2], 2 * dot_error(own.shape[2], own.dtype)
    h, p = own - own[:, :1], rivals - own[:, :1]
    h_square, p_square = h.norm(dim=2).square_()[..., None], p.norm(dim=2).square_()[:, None]
    gaps = metric.bisector_gaps(q, own, rivals, Centred(h, p, h_square, p_square))
    reach = h_square.sqrt() + p_square.sqrt()
    error = 2 * metric.point_error(size, own.dtype) + underflow_length(size)
    if noise.norm == 2:
        square = h_square + p_square - 2 * h @ p.mT + gamma * reach.square()
        apart = square.clamp(min=0).sqrt() + error
    else:
        error = (error + gamma * reach) * stretch(noise.norm, size)
        apart = torch.cdist(h, p, DUAL[noise.norm]) + error
    plain = (gaps / apart).nan_to_num(0, 0, 0).clamp(min=0)
    distances = plain.amax(1)
    if noise.low is not None and noise.high is not None:
        # Where points are rounded, so are the normals, and the radius is at most the cue's norm.
        gaps = gaps - 2 * metric.point_error(size, own.dtype) * size**0.5
        for defender in plain.argsort(1, descending=True).unbind(1):
            gap = gaps.gather(1, defender[:, None])[:, 0]
            cue, rival = ((distances < enough) & (gap > 0)).nonzero(as_tuple=True)
            if len(cue) == 0:
                continue
            normal = rivals[cue, rival] - own[cue, defender[cue, rival]]
            box = noise.low[cue], noise.high[cue], noise.norm
            boxed = distance_in_box(gap[cue, rival], normal, *box).nan_to_num(0, torch.inf)
            distances[cue, rival] = distances[cue, rival].maximum(boxed)
    if noise.mask is None or noise.ratio is None:
        return distances
    # The cues with |q - h| ≤ ρ |q - p| fill a ball (of Apollonius). Seen from h, its centre is
    # -ρ² p / (1 - ρ²) and its radius is ρ |p| / (1 - ρ²).
    rho, entries = noise.ratio[:, None], to_float64(noise.mask.sum(1, keepdim=True))
    scale = rho / (1 - rho.square())
    offset = q - own[:, :1] + (rho * scale)[..., None] * p
    reach = scale * (p_square[:, 0].sqrt().nan_to_num(0, 0) - underflow_length(size)).clamp(min=0)
    return distances.where(rho == 1, metric.room_in_ball(offset, reach, noise.norm, entries))
