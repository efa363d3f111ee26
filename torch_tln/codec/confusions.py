"""How often noisy, faint and blended cues go astray, as a loss that needs no samples.

A radius sees only a pattern's nearest face. It ignores how many faces are near, and what happens
beyond the limit, where a cue's nearest pattern may still be clear. There the network nearly follows
a simple rule: the neuron with the largest drive wins, with the more strongly driven of its two
neighbours. Gaussian noise breaks each comparison in that rule with a chance that has a closed form.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln.codec.span import Span

#: A cue counts if its room is at least this share of its pattern's limit, scaled as the cue is.
CLEAR = 0.1


class Cues(NamedTuple):
    """For each pattern m, the cue `own` pₘ + `other` pₘ₊ₛ with s = `shift`, around the chain."""

    weight: float
    own: float
    other: float = 0.0
    shift: int = 0


class Confusions:
    """The loss for some kinds of `cues` under Gaussian noise.

    A cue's *room* is its distance to the nearest wall that lies halfway between its own pattern and
    another. The noise has the σ `noise` [M] around the patterns themselves, and shrinks with the
    room, as the weight does. Cues that are nearer to another pattern, or nearly so, do not count.
    """

    def __init__(self, span: Span, cues: list[Cues], noise: Tensor) -> None:
        weight, own, other, shift = span.points.new_tensor(cues).T[..., None]
        self._others = (torch.arange(len(span), device=own.device) + shift.long()) % len(span)
        self._own, self._other = own.float()[..., None], other.float()[..., None]
        self._blends, self._origin = any(kind.other for kind in cues), span.origin.float()
        squares = span.points.square().sum(1) - 2 * self._mixed(
            span.points @ span.origin, span.points @ span.points.T
        )
        walls = (squares - squares.diagonal(0, 1, 2)[..., None]) / (2 * span.apart)
        walls.diagonal(0, 1, 2).fill_(torch.inf)
        room = walls.amin(-1) / (own * span.limit)
        self._weights = (weight * room.clamp(max=1) * (room > CLEAR) / len(span)).float()
        # The logistic curve of 1.7 z stands in for the normal one of z.
        self._steepness = (-1.7 / (noise * own * room.clamp(CLEAR, 1))).float()[..., None]

    def _mixed(self, blank: Tensor, stored: Tensor) -> Tensor:
        """An affine map at the cues [kinds, M, k], from its values at zero and at the patterns."""
        rise = stored - blank
        mixed = blank.addcmul(self._own, rise)
        return mixed.addcmul(self._other, rise[self._others]) if self._blends else mixed

    def __call__(self, weight: Tensor, bias: Tensor, drive: Tensor, gram: Tensor) -> Tensor:
        """The weighted log(1 + expected number of broken comparisons), given the keys' drive."""
        count, n = drive.shape
        own = torch.arange(count, device=drive.device)
        right = (drive.diagonal(1) > drive.diagonal()).long()
        centre, partner = own + right, own + 1 - right
        rival = (2 * centre - partner).clamp(0, n - 1)  # A missing rival falls on the centre.
        cued = self._mixed(torch.addmv(bias, weight, self._origin), drive)
        square = gram.diagonal()
        least = 1e-6 * square.mean().detach()

        def chances(lead: Tensor, square_length: Tensor) -> Tensor:
            z = lead * self._steepness * square_length.clamp(min=least).rsqrt()
            return z.clamp(min=-30).sigmoid()

        # The partner must lead the rival, and the centre must lead all the other neurons.
        roles = torch.stack([centre, partner, rival], 1)
        top, second, third = cued.gather(-1, roles.expand(len(cued), -1, -1)).split(1, -1)
        pair = square[partner] + square[rival] - 2 * gram[partner, rival]
        apart = (square[centre, None] + square).add(gram.index_select(0, centre), alpha=-2)
        others = chances(top - cued, apart) * torch.ones_like(drive).scatter_(1, roles, 0)
        broken = others.sum(-1) + chances(second - third, pair[:, None])[..., 0] * (rival != centre)
        return (broken.log1p() * self._weights).sum()
