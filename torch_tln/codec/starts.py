"""The maps from which training for the cones starts.

A chain has one neuron more than it has patterns, and an end neuron has no rival to beat. So each
pattern takes as its centre the neuron that lies towards the nearer end, and a neuron in the middle
is *spare*: it is only the partner of the patterns on both sides of it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln.codec import hull
from torch_tln.codec.span import Span

#: The penalty of a ridge fit, in squared limits.
RIDGE = 0.3
#: At its pattern, a rival is asked to lie this many limits lower than it otherwise would.
RIVAL_DROP = 1.0
#: ... and the partner this many limits above the rival.
PARTNER_LEAD = 1.5
#: For more patterns, the gains of `supporting` lie too far apart to be of use.
MAX_SUPPORTED = 256


class Start(NamedTuple):
    """The drive yₖ = gainₖ (weightₖ·(p - pₐ) + heightₖ) over a span, with a = anchorₖ.

    Each neuron is anchored at the pattern that it serves, and `reach` is the room around that
    pattern. Training moves a height in proportion to its reach, so that patterns which lie close
    together are placed as accurately as the others. A `near` map needs only small steps.
    """

    weight: Tensor
    height: Tensor
    gain: Tensor
    anchor: Tensor
    reach: Tensor
    near: bool


def fitted(span: Span) -> Start:
    """A ridge fit to drives that fall off with the distance from each neuron's own pattern."""
    spare, anchor = _layout(span)
    wanted, reach = _wanted(span, anchor, spare), span.limit[anchor]
    wanted[:, spare] = wanted[:, spare].lerp(wanted[:, spare + 1], 0.5)
    weight = span.ridge(wanted, RIDGE * reach[:, None].square())
    return Start(weight, _at(wanted, anchor), torch.ones_like(reach), anchor, reach, near=False)


def continued(span: Span, weight: Tensor, bias: Tensor) -> Start:
    """The map that serves the first patterns, with new neurons and silence at the new patterns."""
    old, (weight, bias) = len(bias), span.inward(weight, bias)
    size = weight.norm(dim=1).mean()
    weight, drive = weight / size, torch.addmm(bias, span.points, weight.T) / size
    anchor = torch.arange(-1, len(span), device=drive.device).clamp(min=0)
    # Neuron k serves pattern k - 1, or pattern k if it is driven more strongly there.
    anchor[1 : old - 1] += drive.diagonal()[1 : old - 1] > drive.diagonal(1)[: old - 2]
    wanted, reach = _wanted(span, anchor, 0), span.limit[anchor]
    height = torch.cat([_at(drive, anchor[:old]), reach[old:]])
    # An old neuron is only pushed down, gently, and only at the new patterns.
    wanted[:, :old] = (wanted[:, :old] / 2 - drive).clamp(max=0)
    wanted[: old - 1, :old] = 0
    change = span.ridge(wanted, RIDGE * reach[:, None].square())
    change[:old] += weight
    return Start(change, height, torch.ones_like(reach), anchor, reach, near=True)


def supporting(span: Span) -> Start:
    """A map that has every pattern in its cone already, given that none is a mixture of others.

    Each neuron's plane cuts its pattern off from the rest, so it is the only active one there. The
    gains then rise from the spare neuron outwards, until each rival is below its partner.
    """
    spare, anchor = _layout(span)
    own = torch.arange(len(span), device=anchor.device)
    normals = hull.outward_normals(span, own)
    weight, reach = normals[anchor], hull.gaps(span, own, normals)[anchor] / 2
    height = reach.clone()
    weight[spare], height[spare] = weight[spare] / 100, -reach.min()
    drive = span.points @ weight.T
    drive, gain = (drive - _at(drive, anchor) + height).cpu(), [1.0] * len(anchor)
    factor = min(1.5, 1 + 16 / len(span))  # It compounds along the chain.
    for step, patterns in (-1, range(spare - 1, 0, -1)), (1, range(spare, len(span) - 1)):
        for m in patterns:
            centre = m + (step > 0)
            ratio = (drive[m, centre - step] / drive[m, centre + step]).item()
            gain[centre + step] = max(1, factor * gain[centre - step] * ratio)
    return Start(weight, height, reach.new_tensor(gain), anchor, reach, near=True)


def _layout(span: Span) -> tuple[int, Tensor]:
    """The spare neuron, and each neuron's pattern [n]."""
    spare, neuron = (len(span) + 1) // 2, torch.arange(len(span) + 1, device=span.limit.device)
    return spare, neuron - (neuron >= spare).long()


def _wanted(span: Span, anchor: Tensor, spare: int) -> Tensor:
    """Drives [M, n] that are zero at the limit of each neuron's pattern, with slope one."""
    wanted = span.limit[anchor] - span.apart[:, anchor]
    inner = torch.arange(1, len(span) - 1, device=anchor.device)
    right = (inner >= spare).long()
    partner, rival = inner + 1 - right, inner - 1 + 3 * right
    wanted[inner, rival] -= RIVAL_DROP * span.limit[inner]
    ahead = wanted[inner, rival] + PARTNER_LEAD * span.limit[inner]
    wanted[inner, partner] = wanted[inner, partner].maximum(ahead)
    return wanted


def _at(drive: Tensor, anchor: Tensor) -> Tensor:
    """Each neuron's drive at its own pattern, from the drives [M, n]."""
    return drive.gather(0, anchor[None])[0]
