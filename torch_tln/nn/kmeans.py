"""k-means on any device, to give prototypes a place to start from."""

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks

#: Rounds of Lloyd's algorithm. Training moves the centres anyway, so they need not converge.
ROUNDS = 10


def kmeans(points: Tensor, count: int) -> Tensor:
    """`count` centres [count, d] of points [N, d]. Too few points are repeated in turn."""
    if len(points) <= count:
        return points[torch.arange(count, device=points.device) % len(points)]
    mean = points.mean(0)
    points = points - mean
    centres = _seeds(points, count)
    for _ in range(ROUNDS):
        half_square = centres.square().sum(1) / 2
        parts = chunks(len(points), count)
        nearest = torch.cat([(points[p] @ centres.T - half_square).argmax(1) for p in parts])
        sums = torch.zeros_like(centres).index_add_(0, nearest, points)
        sizes = torch.zeros_like(half_square).index_add_(0, nearest, torch.ones_like(points[:, 0]))
        centres = torch.where(sizes[:, None] > 0, sums / sizes[:, None], centres)
    return centres + mean


def _seeds(points: Tensor, count: int) -> Tensor:
    """k-means++ on a sample: a point's chance is its squared distance from the seeds so far."""
    sample = points[torch.randperm(len(points), device=points.device)[: 256 + 4 * count]]
    square, seeds = sample.square().sum(1), [sample[:1]]
    chance = torch.full_like(square, torch.inf)
    for _ in range(count - 1):
        seed = seeds[-1][0]
        chance = chance.minimum(square - 2 * (sample @ seed) + seed @ seed)
        seeds.append(sample[chance.clamp(min=torch.finfo(chance.dtype).eps).multinomial(1)])
    return torch.cat(seeds)
