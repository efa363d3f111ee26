"""The robustness of nearest-neighbour search: how far a cue is from the walls between keys.

A cue q stays nearer to a key h than to a *rival* p until it crosses their wall, at the distance
(|q - p|² - |q - h|²) / (2 ‖p - h‖*), with the dual norm of the noise in the denominator. With
several *own* keys, any of which may win, the minimum over rivals of the maximum over own keys is a
sound radius (Voráček and Hein, arXiv:2207.07208). With one, it is exact.
"""

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, dot_error, to_float64
from torch_tln.dynamics.polytopes import DUAL
from torch_tln.search.comparison import Comparison, squares_between
from torch_tln.search.space import Space, lead_needed

#: How many of the nearest keys with a cue's own label may defend it.
DEFENDERS = 8
#: The share of a radius that is given up for the round-off of its last float64 operations.
ROUND_OFF = 1e-9


def voronoi_radius(
    space: Space,
    cues: Tensor,
    own: Tensor,
    norm: float,
    mask: Tensor | None = None,
    classes: Tensor | None = None,
) -> Tensor:
    """The float64 radius [B] within which the nearest key stays keys[own], or of the same class.

    At a stored pattern and in the l2 norm, the first is half the distance to the nearest other one.
    """
    simple = mask is None and classes is None and norm == 2 and not space.cosine
    if simple and len(space.keys) > 1 and torch.equal(cues, space.keys[own].to(cues.dtype)):
        rival = space.search.nearest(cues, own)[:, None]
        return space.squares(cues, rival, None)[:, 0].sqrt() * (0.5 - ROUND_OFF)
    everyone, radii = torch.arange(len(space.keys), device=cues.device), []
    for part, view in space.comparisons(cues, mask):
        rows = own[part, None]
        allied = everyone == rows if classes is None else classes == classes[rows]
        if classes is not None:
            nearest = view.nearest(DEFENDERS, allied)[0]
            rows = nearest.where(nearest >= 0, nearest[:, :1])
        defenders = view.points(everyone.new_ones(len(rows)).cumsum(0) - 1, rows)
        radii.append(nearest_wall(view, defenders, allied, norm))
    return for_the_cues(torch.cat(radii), cues, norm) if space.cosine else torch.cat(radii)


def for_the_cues(radius: Tensor, cues: Tensor, norm: float) -> Tensor:
    """Scale radii [B] around directions to the cues [B, d], short of noise that blanks them."""
    sizes = (torch.linalg.vector_norm(to_float64(cues), order, dim=1) for order in (2, norm))
    return (radius * next(sizes)).nan_to_num(0, torch.inf).minimum(next(sizes) * (1 - ROUND_OFF))


def nearest_wall(view: Comparison, own: Tensor, allied: Tensor, norm: float) -> Tensor:
    """The radius [B] for `own` points [B, K, d], against every key that is not `allied` [B, M].

    Rivals are tried in float64 in the order of a cheap bound, until the next cannot be nearer.
    """
    bound = _lower_bounds(view, own[:, 0], norm).masked_fill_(allied, torch.inf)
    radius = own.new_full((len(own),), torch.inf)
    cue, count = torch.arange(len(own), device=bound.device), 2 * own.shape[1]
    while len(cue):
        least, rows = bound.topk(min(count, bound.shape[1]), largest=False)
        for part in chunks(len(cue), 2 * (rows.shape[1] + own.shape[1]) * own.shape[2]):
            at = cue[part].to(own.device)
            walls = _walls(view, at, own[at], view.points(at, rows[part]), norm)
            walls.masked_fill_(least[part].isinf().to(own.device), torch.inf)
            radius[at] = radius[at].minimum(walls.amin(1))
        unsure = (to_float64(least[:, -1]) < radius[cue.to(own.device)]).to(cue.device)
        cue, bound = cue[unsure], bound[unsure].scatter_(1, rows[unsure], torch.inf)
        count = min(2 * count, 1024)
    return radius * (1 - ROUND_OFF)


def room_in_ball(offset: Tensor, reach: Tensor, norm: float, observed: Tensor | int) -> Tensor:
    """The largest noise that keeps |offset + noise|₂ ≤ `reach`, for offsets [..., d].

    The noise acts on a number of `observed` entries. In l1 the worst noise goes into the largest
    entry, and in l∞ into all alike; either gives a quadratic equation.
    """
    length = offset.norm(dim=-1)
    room = (reach * (1 - ROUND_OFF) - length).clamp(min=0)
    if norm != 2:
        gap, pull = room * (room + 2 * length), torch.linalg.vector_norm(offset, DUAL[norm], dim=-1)
        spread = 1 if norm == 1 else observed
        room = room.where(room.isinf(), gap / ((pull.square() + spread * gap).sqrt() + pull))
    return room.nan_to_num(0, torch.inf)


def room_in_angle(angle: Tensor, norm: float, observed: Tensor | int) -> Tensor:
    """The noise that cannot turn a vector of length one by more than `angle`."""
    return angle.clamp(0, torch.pi / 2).sin() / _stretch(norm, observed)


def _stretch(norm: float, observed: Tensor | int) -> Tensor | float:
    """The largest l2 length of noise whose norm is one."""
    return observed**0.5 if norm == torch.inf else 1.0


def _slack(view: Comparison, norm: float) -> float:
    """What rounding the directions of two keys, the cue and the noisy cue can take from a lead."""
    if not view.cosine:
        return 0.0
    return 2.1 * torch.finfo(view.dtype).eps * (3 if norm == 2 else 2 + view.keys.shape[1] ** 0.5)


def _lower_bounds(view: Comparison, own: Tensor, norm: float) -> Tensor:
    """Finite bounds [B, M] from below on what `_walls` gives for the points `own` [B, d] alone."""
    lower, keys, size = view.bounds[0], view.keys, own.shape[1]
    near = squares_between(view.cues, own[:, None], view.cosine).to(view.dtype).to(keys.device)
    safety = 1 + 2 * dot_error(size, view.dtype)
    near = near * safety + size * torch.finfo(view.dtype).tiny
    apart = view.bounds_from(own)[1].sqrt_()
    if norm != 2:
        apart *= _stretch(norm, size)
    if norm != 2 and not (view.cosine and view.mask is not None):
        seen = keys.new_ones(1, size) if view.mask is None else view.mask.any(0)
        start = own.to(view.dtype).to(keys.device)
        if view.mask is not None:  # The walls of the entries that any cue sees are no further.
            start = start * seen
        for tile in chunks(len(keys), size):
            wide = torch.cdist(start, keys[tile].to(view.dtype) * seen, DUAL[norm])
            apart[:, tile] = apart[:, tile].minimum(wide)
    bound = (lower - (near + 4 * _slack(view, norm))).div_(apart).mul_(0.5 / safety)
    if view.mask is not None:
        ratio = lead_needed(view.mask, view.cosine).to(view.dtype).to(keys.device)[:, None]
        lead = (ratio * lower.sqrt() / safety - near.sqrt()) / (4 * _stretch(norm, size))
        bound = bound.where(ratio == 1, lead)
    return bound.nan_to_num_(0, 0, 0).clamp_(min=0)


def _walls(view: Comparison, cue: Tensor, own: Tensor, rivals: Tensor, norm: float) -> Tensor:
    """For `own` points [R, K, d] and `rivals` [R, T, d], the radius [R, T] against each rival."""
    origin, gamma = own[:, :1], 2 * dot_error(own.shape[2], own.dtype)
    q, h, p = view.cues[cue, None], own - origin, rivals.sub_(origin)
    h_square, p_square = torch.linalg.vecdot(h, h)[:, :, None], torch.linalg.vecdot(p, p)[:, None]
    reach, shifted = h_square.sqrt() + p_square.sqrt(), q if view.cosine else q - origin
    lead = h @ shifted.mT - shifted @ p.mT - _slack(view, norm)
    if not view.cosine:
        lead += (p_square - h_square) / 2
    lead -= gamma * reach * (reach + 2 * shifted.norm(dim=2, keepdim=True))
    if norm == 2:
        apart = (h_square + p_square - 2 * h @ p.mT + gamma * reach.square()).sqrt()
    else:
        apart = torch.cdist(h, p, DUAL[norm]) + gamma * reach
    walls = (lead / apart).nan_to_num(0, 0, 0).clamp(min=0).amax(1)
    mask = view.mask_of(cue)
    if mask is None:
        return walls
    ratio = lead_needed(mask, view.cosine)[:, None]
    clear = _clear_lead(q - origin, p, ratio, norm, to_float64(mask.sum(1, keepdim=True)), view)
    return walls.where(ratio == 1, clear)


def _clear_lead(
    q: Tensor, p: Tensor, ratio: Tensor, norm: float, observed: Tensor, view: Comparison
) -> Tensor:
    """The radius [R, T] within which |q| ≤ ρ |q - p|: the test for few entries, with h at zero.

    Those cues fill a ball (of Apollonius) around -ρ² p / (1 - ρ²), of radius ρ |p| / (1 - ρ²).
    """
    scale = ratio / (1 - ratio.square())
    offset, reach = q + (ratio * scale)[..., None] * p, scale * p.norm(dim=2)
    if not view.cosine:
        return room_in_ball(offset, reach, norm, observed)
    chord = room_in_ball(offset, reach, 2, observed) - _slack(view, 2)
    return room_in_angle(2 * (chord / 2).clamp(0, 1).asin(), norm, observed)
