"""The distance to a hyperplane for noise that must stay within a box, as pixels must.

Only noise along the signs of the normal helps. So let a = |normal|, and let c be the room on that
side of each entry. Noise η that closes the gap has 0 ≤ η ≤ c and a·η ≥ gap, and for any u with
0 ≤ u ≤ a, Hölder's inequality gives

    gap ≤ u·η + (a - u)·η ≤ ‖u‖* ‖η‖ + (a - u)·c,    so    ‖η‖ ≥ (gap - (a - u)·c) / ‖u‖*,

where ‖·‖* is the dual norm. By duality, the best u makes this an equality. The search for u can
therefore cost only tightness, and the round-off of this one formula is all that needs a bound.
"""

import torch
from torch import Tensor

from torch_tln._utils.numerics import dot_error
from torch_tln._utils.tracing import is_eager
from torch_tln.dynamics.polytopes import DUAL

#: Newton steps in a compiled graph, which cannot stop on convergence. Images need about five.
COMPILED_STEPS = 8


def distance_in_box(gap: Tensor, normal: Tensor, low: Tensor, high: Tensor, norm: float) -> Tensor:
    """A lower bound on the least norm of noise within [low, high] with normal · noise ≥ gap.

    The bound allows for its own round-off, underflow and overflow. It is the exact distance for a
    gap that is smaller by a few times the round-off of a dot product, unless the entries of a
    normal span more than 120 orders of magnitude (15 in float32). It is differentiable in all
    four tensors, which share one dtype, float32 or float64, and broadcast against each other.

    Args:
        gap: [...], not negative.
        normal: [..., d].
        low: [..., d], at most zero and possibly infinite.
        high: [..., d], at least zero and possibly infinite.
        norm: 1, 2 or `math.inf`.

    Returns:
        The distances [...], which are infinite where no noise in the box closes the gap.
    """
    limits, gamma = torch.finfo(normal.dtype), dot_error(normal.shape[-1], normal.dtype)
    room = torch.where(normal > 0, high, -low)
    movable = (room != 0) & (normal != 0)
    slope = torch.where(movable, normal.abs(), 0)

    # Choose the units so that the largest slope and the gap are both one.
    largest = slope.detach().amax(-1)
    stuck = largest == 0
    largest = largest.masked_fill(stuck, 1)
    length = (gap / largest).clamp(max=limits.max)
    unit = length.detach().clamp(min=limits.tiny)
    scaled_gap = length / unit

    # A larger slope or more room only shortens the distance, and no entry needs more room than
    # 1 / floor. Within these limits, no product of two entries leaves the normal range.
    floor = limits.tiny**0.4
    slope = torch.where(movable, (slope / largest[..., None]).clamp(min=floor), 0)
    room = (room / unit[..., None]).clamp(floor, 2 / floor)
    unreachable = (slope * room).sum(-1) * (1 + gamma) < scaled_gap

    # Aiming a little short keeps the target within the box in spite of round-off.
    target = (scaled_gap.detach() * (1 - 5 * gamma)).masked_fill(unreachable, 0)
    dual = _dual_vector(target[..., None], slope, room, norm)
    rest = scaled_gap * (1 - 4 * limits.eps) - ((slope - dual) * room).sum(-1) * (1 + gamma)
    size = torch.linalg.vector_norm(dual, DUAL[norm], dim=-1).clamp(min=floor)
    distance = (rest / (size * (1 + 2 * gamma)) * unit).clamp(max=limits.max)

    # Below the normal range, a result may have been rounded up by any share of itself.
    underflow = length < limits.tiny
    distance = distance.masked_fill(underflow | (distance < limits.tiny), 0)
    return distance.masked_fill((unreachable & ~underflow) | (stuck & (gap > 0)), torch.inf)


def _dual_vector(gap: Tensor, slope: Tensor, room: Tensor, norm: float) -> Tensor:
    """The best u [..., d] for a gap [..., 1] that the box can close."""
    if norm == 1:
        # The noise fills the steepest entries first. The one that it fills last caps the others.
        ranked, order = slope.expand_as(room).sort(descending=True)
        closed = (ranked * room.gather(-1, order)).cumsum(-1)
        last = (closed < gap).sum(-1, keepdim=True).clamp(max=room.shape[-1] - 1)
        return slope.clamp(max=ranked.gather(-1, last))
    if norm == 2:
        # The noise is min(t * slope, room).
        time = _time_to_close(gap, slope.detach().square(), room.detach() / slope.detach())
        return slope.minimum(room / time)
    # The noise is min(t, room).
    return torch.where(room > _time_to_close(gap, slope.detach(), room.detach()), slope, 0)


def _time_to_close(gap: Tensor, rate: Tensor, stop: Tensor) -> Tensor:
    """The t [..., 1] at which Σ rate min(t, stop) reaches the gap.

    The sum is concave and piecewise linear in t. Newton's method therefore stays below the root,
    and passes at least one more stop with every step but its last.
    """
    size, tiny = stop.shape[-1], torch.finfo(stop.dtype).tiny
    eager, tolerance = is_eager(gap, rate, stop), dot_error(size, stop.dtype)
    time = (gap / rate.sum(-1, keepdim=True).clamp(min=tiny)).clamp(min=tiny**0.4)
    for _ in range(size if eager else COMPILED_STEPS):
        missing = gap - (stop.minimum(time) * rate).sum(-1, keepdim=True)
        unfinished = missing > tolerance
        if eager and not unfinished.any():
            break
        speed = (rate * (stop > time)).sum(-1, keepdim=True)
        time = torch.where(unfinished & (speed > 0), time + missing / speed, time)
    return time
