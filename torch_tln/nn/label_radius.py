"""The signed radius within which the nearest key keeps a label, as a training objective.

A cue is nearer to an own key a than to a rival b by the signed distance to their bisector,
(|cue - b|² - |cue - a|²) / (2 |b - a|). The radius is the minimum of this over the rivals, of its
maximum over the own keys (Voráček and Hein, arXiv:2207.07208). Only one pair of keys attains it, so
that pair is found without gradients, and the backward pass touches nothing else.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_tln._utils.numerics import no_autocast
from torch_tln.search.box import distance_in_box

#: How many of the nearest own keys, and of the nearest rivals, are paired with each other.
OWN, RIVALS = 3, 12
#: How many of those rivals, the ones with the nearest bisectors, are measured within a box.
RIVALS_IN_BOX = 3


class Room(NamedTuple):
    """How far each entry of the cues [B, d] may move: `low` ≤ 0 ≤ `high`."""

    low: Tensor
    high: Tensor


def label_radius(cues: Tensor, keys: Tensor, group: Tensor, room: Room | None) -> Tensor:
    """The l2 radii [B] of cues [B, d], whose own keys are keys[group] of keys [G, K, d]."""
    if len(keys) == 1:
        # The product keeps the result in the graph, with a gradient of zero.
        return 0 * (cues - keys[0, 0]).sum(1) + torch.inf
    flat = keys.flatten(0, 1)
    with torch.no_grad():
        own, rival = _nearest_pairs(cues, keys, group, 1 if room is None else RIVALS_IN_BOX)
        if room is not None:
            worst = _to_bisectors(cues, flat, own, rival, room).argmin(1, keepdim=True)
            own, rival = own.gather(1, worst), rival.gather(1, worst)
    return _to_bisectors(cues, flat, own, rival, room)[:, 0]


def margin_loss(radius: Tensor, margin: float) -> Tensor:
    """The mean of a smooth relu(1 - radius / margin), with half its slope below a third of margin.

    Examples that are wrong or nearly so are unlikely ever to be certified, so they pull less.
    """
    share = radius / margin
    return (softplus(1 - share, beta=10) - softplus(1 / 3 - share, beta=10) / 2).mean()


def _nearest_pairs(cues: Tensor, keys: Tensor, group: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The rows [B, count] of the best own key and the rival, for each cue's nearest bisectors."""
    groups, per_group, _ = keys.shape
    centre = keys.mean((0, 1))
    cues, keys = cues - centre, keys.flatten(0, 1) - centre
    square = torch.linalg.vector_norm(keys, dim=1).square()
    # This product is most of the work. It only makes a shortlist, so it may follow autocast.
    scores = (cues @ keys.T).to(keys.dtype).sub_(square, alpha=0.5)
    own = group[:, None] * per_group + torch.arange(per_group, device=group.device)
    best_own = own.gather(1, scores.gather(1, own).topk(min(OWN, per_group)).indices)
    rivals = min(RIVALS, (groups - 1) * per_group)
    own, rival = best_own, scores.scatter_(1, own, -torch.inf).topk(rivals).indices

    with no_autocast(cues.device):
        mine = torch.cat([_rows(keys, own), cues[:, None]], 1)
        products = mine @ _rows(keys, rival).mT
        own_score = (mine[:, :-1] * cues[:, None]).sum(2) - square[own] / 2
        gap = own_score[:, :, None] - (products[:, -1] - square[rival] / 2)[:, None]
        apart = square[own][:, :, None] + square[rival][:, None] - 2 * products[:, :-1]
    distance, defender = (gap / apart.clamp(min=torch.finfo(gap.dtype).tiny).sqrt()).max(1)
    nearest = distance.topk(min(count, rivals), largest=False).indices
    return own.gather(1, defender.gather(1, nearest)), rival.gather(1, nearest)


def _to_bisectors(
    cues: Tensor, keys: Tensor, own: Tensor, rival: Tensor, room: Room | None
) -> Tensor:
    """The signed distances [B, P] to the bisectors of the keys `own` and `rival` [B, P]."""
    start, end = _rows(keys, torch.stack([own, rival]))
    normal = end - start
    gap = (normal * (start - cues[:, None] + normal / 2)).sum(2)
    length = torch.linalg.vector_norm(normal, dim=2)
    # Equal keys have no bisector. Their radius is zero, and its gradient moves them apart.
    plain = gap / length.masked_fill(length == 0, 1)
    if room is None:
        return plain
    boxed = distance_in_box(gap.clamp(min=0), normal, room.low[:, None], room.high[:, None], 2)
    return torch.where(gap > 0, boxed, plain)


def _rows(keys: Tensor, index: Tensor) -> Tensor:
    """keys[index], which `index_select` copies and differentiates several times faster."""
    return keys.index_select(0, index.flatten()).unflatten(0, index.shape)
