"""Rule out most keys with a low-dimensional product, by a bound and so without risk."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._numerics import chunks, dot_error, lowered, precise, row_argmax

#: Keys per group. A group is ruled out, or compared, as a whole.
GROUP = 128
#: Dimensions of the projection, at most.
RANK = 160
#: The projection must hold this share of the keys' variance to be worth its cost.
USEFUL = 0.7


class Screen(NamedTuple):
    """Centred keys p, split into their projection V p and a remainder of known length.

    By Cauchy-Schwarz, q·p ≤ (V q)·(V p) + |q⊥| |p⊥|. Keys are sorted into `groups` [G, GROUP] of
    similar ones, so that those which a cue cannot rule out lie in few groups. In that order,
    `projected` holds [V p, -|p|² / 2] and `remainder` holds |p⊥|.

    The last group is padded. `members` lists the groups without that, and `offsets` [G, GROUP] is
    -|p|² / 2 with -∞ for the padding.
    """

    axes: Tensor
    groups: Tensor
    members: list[Tensor]
    offsets: Tensor
    projected: Tensor
    remainder: Tensor

    @staticmethod
    def of(keys: Tensor, centre: Tensor, half_square: Tensor) -> "Screen | None":
        """None if the keys are too few, too short or too evenly spread for a screen to pay."""
        count, size = keys.shape
        rank = min(RANK, size // 4, count // 8)
        if rank < 32 or count < 4 * GROUP or _slack(size, rank, centre.dtype) > 0.1:
            return None
        axes = _principal_axes(keys[:: 1 + count // 2048] - centre, rank)
        points = torch.cat([(keys[part] - centre) @ axes.T for part in chunks(count, size)])
        if not points.square().sum() >= USEFUL * 2 * half_square.sum():
            return None
        groups = _group(points[:, :32])
        order = groups.flatten()
        offsets = -half_square[order]
        offsets[count:] = -torch.inf
        members = [*groups[:-1], order[len(order) - GROUP : count]]
        projected = torch.cat([points, -half_square[:, None]], 1)[order]
        remainder = _remainder(2 * half_square, points, size)[order]
        return Screen(axes, groups, members, offsets.view(-1, GROUP), projected, remainder)

    def bounds(self, q: Tensor, length: Tensor, exclude: Tensor | None) -> tuple[Tensor, Tensor]:
        """For centred cues: a bound [G, B] on q·p - |p|²/2 per group, and a likely nearest [B].

        The bound is short of its round-off, which `slack` covers.
        """
        point = q @ self.axes.T
        remainder = _remainder(length.square(), point, q.shape[1])[:, None]
        point = torch.cat([point, torch.ones_like(remainder)], 1)
        rows, order = torch.arange(len(q), device=q.device), self.groups.flatten()
        bounds = q.new_empty(len(self.groups), len(q))
        best, scores = rows * 0, q.new_full((len(q), GROUP), -torch.inf)
        for part in chunks(len(self.groups), GROUP * max(256, len(q))):
            keys = slice(part.start * GROUP, part.stop * GROUP)
            flat = point @ self.projected[keys].T
            if exclude is not None:
                flat.masked_fill_(exclude[:, None] == order[keys], -torch.inf)
            estimate = flat.view(len(q), -1, GROUP)
            top, group = estimate.amax(2).max(1)
            leads = top > scores.amax(1)
            best = torch.where(leads, group + part.start, best)
            row = flat.view(-1, GROUP).index_select(0, rows * estimate.shape[1] + group)
            scores = torch.where(leads[:, None], row, scores)
            flat.addcmul_(remainder, self.remainder[keys])
            bounds[part] = estimate.amax(2).T
        return bounds, self.groups[best, row_argmax(scores)]

    @property
    def slack(self) -> float:
        return _slack(self.axes.shape[1], len(self.axes), self.axes.dtype)


def _slack(size: int, rank: int, dtype: torch.dtype) -> float:
    """κ that bounds the error of a product of two projections by κ |q| |p|.

    Each computed projection is within η = γ √rank of the exact one, relative to the vector's
    length. A product of two is then within 2η + η² + γ, which is below 4η.
    """
    return 4 * dot_error(size, dtype) * math.sqrt(rank)


def _remainder(square: Tensor, point: Tensor, size: int) -> Tensor:
    """An upper bound on the length outside the projection, by Pythagoras."""
    slack = _slack(size, point.shape[1], point.dtype)
    underflow = size * torch.finfo(point.dtype).tiny
    return (square * (1 + slack) + underflow - point.square().sum(1)).clamp(min=0).sqrt()


def _principal_axes(sample: Tensor, rank: int) -> Tensor:
    """Orthonormal rows [rank, d] near the leading directions, by subspace iteration."""
    unit = sample / sample.abs().amax().clamp(min=torch.finfo(sample.dtype).tiny)
    axes = unit[:: len(unit) // rank][:rank].T
    for _ in range(3):
        exact = torch.linalg.qr(precise(unit.T @ (unit @ axes))).Q
        axes = lowered(exact, sample)
    return axes.T.contiguous()


def _group(points: Tensor) -> Tensor:
    """Halve the points again and again, each set along its own widest direction: [G, GROUP].

    The last group is filled up with copies of its last member.
    """
    count = len(points)
    total = -(-count // GROUP)
    order = torch.arange(count, device=points.device)
    position = order // GROUP
    for level in reversed(range((total - 1).bit_length())):
        size = GROUP << (level + 1)
        padding = order[-1:].expand(-count % size)
        sets = points[torch.cat([order, padding])].view(-1, size, points.shape[1])
        real = (torch.arange(sets.shape[0] * size, device=points.device) < count).view(-1, size, 1)
        sets = (sets - (sets * real).sum(1, keepdim=True) / real.sum(1, keepdim=True)) * real
        spread, direction = sets.mT @ sets, sets[:, :1].mT
        for _ in range(8):
            direction = torch.nn.functional.normalize(spread @ direction, dim=1, eps=1e-30)
        ranked = (sets @ direction).flatten()[:count].argsort(stable=True)
        order = order[ranked[(position[ranked] >> (level + 1)).argsort(stable=True)]]
    return torch.cat([order, order[-1:].expand(-count % GROUP)]).view(total, GROUP)
