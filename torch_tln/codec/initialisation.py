"""The maps that initialise training for the cones, and the test of whether any map can succeed.

A chain has one neuron more than it has patterns, and an end neuron has no rival to beat. So each
pattern takes as its centre the neuron that lies towards the nearer end, and a neuron in the middle
is *spare*: it is only the partner of the patterns on both sides of it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tln._utils.numerics import to_float64, unit
from torch_tln.codec.span import Span

#: The penalty of a ridge fit, in squared limits.
RIDGE = 0.3
#: At its pattern, a rival is asked to lie this many limits lower than it otherwise would.
RIVAL_DROP = 1.0
#: At its pattern, a partner is asked to lie this many limits above the rival.
PARTNER_LEAD = 1.5
#: For more patterns, the gains of `from_hull` lie too far apart to be of use.
MAX_HULL_PATTERNS = 256
#: A pattern whose gap is below the first share of its limit counts as a mixture. Up to the second,
#: it does if rounding the pattern could have opened that gap.
MIXTURE_GAP = 1e-3, 0.1


class Initialisation(NamedTuple):
    """The drive yₖ = gainₖ (weightₖ·(p - pₐ) + heightₖ) over a span, with a = anchorₖ.

    Each neuron is anchored at the pattern that it serves, and `margin` is the free distance around
    that pattern. Training moves a height in proportion to its margin, so that patterns which lie
    close together are placed as accurately as the others. `fine_tune` says that the map is good
    already, and needs only small steps.
    """

    weight: Tensor
    height: Tensor
    gain: Tensor
    anchor: Tensor
    margin: Tensor
    fine_tune: bool


def from_ridge(span: Span) -> Initialisation:
    """A ridge fit to drives that fall off with the distance from each neuron's own pattern."""
    spare, anchor = _layout(span)
    desired, margin = _desired_drives(span, anchor, spare), span.limit[anchor]
    desired[:, spare] = desired[:, spare].lerp(desired[:, spare + 1], 0.5)
    weight = span.ridge(desired, RIDGE * margin[:, None].square())
    return Initialisation(
        weight, _at(desired, anchor), torch.ones_like(margin), anchor, margin, fine_tune=False
    )


def from_previous(span: Span, weight: Tensor, bias: Tensor) -> Initialisation:
    """The map that serves the first patterns, with new neurons and silence at the new patterns."""
    old, (weight, bias) = len(bias), span.to_span(weight, bias)
    size = weight.norm(dim=1).mean()
    weight, drive = weight / size, torch.addmm(bias, span.points, weight.T) / size
    anchor = torch.arange(-1, len(span), device=drive.device).clamp(min=0)
    # Neuron k serves pattern k - 1, or pattern k if it is driven more strongly there.
    anchor[1 : old - 1] += drive.diagonal()[1 : old - 1] > drive.diagonal(1)[: old - 2]
    desired, margin = _desired_drives(span, anchor, 0), span.limit[anchor]
    height = torch.cat([_at(drive, anchor[:old]), margin[old:]])
    # An old neuron is only pushed down, gently, and only at the new patterns.
    desired[:, :old] = (desired[:, :old] / 2 - drive).clamp(max=0)
    desired[: old - 1, :old] = 0
    change = span.ridge(desired, RIDGE * margin[:, None].square())
    change[:old] += weight
    return Initialisation(change, height, torch.ones_like(margin), anchor, margin, fine_tune=True)


def from_hull(span: Span) -> Initialisation:
    """A map that has every pattern in its cone already, given that none is a mixture of others.

    Each neuron's plane cuts its pattern off from the rest, so it is the only active one there. The
    gains then rise from the spare neuron outwards, until each rival is below its partner.
    """
    spare, anchor = _layout(span)
    own = torch.arange(len(span), device=anchor.device)
    normals = outward_normals(span, own)
    weight, margin = normals[anchor], gaps(span, own, normals)[anchor] / 2
    height = margin.clone()
    weight[spare], height[spare] = weight[spare] / 100, -margin.min()
    drive = span.points @ weight.T
    drive, gain = (drive - _at(drive, anchor) + height).cpu(), [1.0] * len(anchor)
    factor = min(1.5, 1 + 16 / len(span))  # It compounds along the chain.
    for step, patterns in (-1, range(spare - 1, 0, -1)), (1, range(spare, len(span) - 1)):
        for m in patterns:
            centre = m + (step > 0)
            ratio = (drive[m, centre - step] / drive[m, centre + step]).item()
            gain[centre + step] = max(1, factor * gain[centre - step] * ratio)
    return Initialisation(weight, height, margin.new_tensor(gain), anchor, margin, fine_tune=True)


def _layout(span: Span) -> tuple[int, Tensor]:
    """The spare neuron, and each neuron's pattern [n]."""
    spare, neuron = (len(span) + 1) // 2, torch.arange(len(span) + 1, device=span.limit.device)
    return spare, neuron - (neuron >= spare).long()


def _desired_drives(span: Span, anchor: Tensor, spare: int) -> Tensor:
    """Drives [M, n] that are zero at the limit of each neuron's pattern, with slope one."""
    desired = span.limit[anchor] - span.distances[:, anchor]
    inner = torch.arange(1, len(span) - 1, device=anchor.device)
    right = (inner >= spare).long()
    partner, rival = inner + 1 - right, inner - 1 + 3 * right
    desired[inner, rival] -= RIVAL_DROP * span.limit[inner]
    ahead = desired[inner, rival] + PARTNER_LEAD * span.limit[inner]
    desired[inner, partner] = desired[inner, partner].maximum(ahead)
    return desired


def _at(drive: Tensor, anchor: Tensor) -> Tensor:
    """Each neuron's drive at its own pattern, from the drives [M, n]."""
    return drive.gather(0, anchor[None])[0]


def gaps(span: Span, index: Tensor, normals: Tensor) -> Tensor:
    """How far each of points[index] leads all the others along its unit normal [k, r]."""
    heights = normals @ span.points.T
    own = heights.gather(1, index[:, None])[:, 0]
    return own - heights.scatter(1, index[:, None], -torch.inf).amax(1)


def outward_normals(span: Span, index: Tensor) -> Tensor:
    """For each of points[index], a unit normal [k, r] along which it leads, if there is one.

    Of the directions from the other points to this one, it is the shortest convex combination.
    That is one non-negative least-squares problem, with a last equation that keeps the sum of the
    weights away from zero.
    """
    from scipy.optimize import nnls

    points, normals = span.points.cpu(), []
    target = np.append(np.zeros(points.shape[1]), 1)
    for m in index.tolist():
        away = unit(points[m] - torch.cat([points[:m], points[m + 1 :]])).T.numpy()
        system = np.vstack([away, np.ones(away.shape[1])])
        normals.append(torch.from_numpy(away @ nnls(system, target, maxiter=30 * len(points))[0]))
    return unit(torch.stack(normals)).to(span.points.device)


def find_mixture(span: Span, keys: Tensor) -> int | None:
    """The row of a key that is a weighted mean of others, if there is one."""
    rounding = torch.finfo(keys.dtype).eps * to_float64(keys).norm(dim=1) / span.unit
    needed = rounding.clamp(MIXTURE_GAP[0] * span.limit, MIXTURE_GAP[1] * span.limit)
    # After whitening, a key's own direction clears all independent keys and most others.
    own = torch.arange(len(span), device=needed.device)
    doubtful = own[gaps(span, own, unit(span.modes / span.lengths)) <= needed]
    for row in doubtful[span.modes[doubtful].norm(dim=1).argsort(stable=True)][:, None]:
        if gaps(span, row, outward_normals(span, row)) <= needed[row]:
            return int(row)
    return None
