"""The exact robustness of nearest-neighbour search: the distance to a Voronoi cell's wall."""

import torch
from torch import Tensor

from torch_tln._numerics import chunks, dot_error, precise
from torch_tln.dynamics.polytopes import DUAL
from torch_tln.search.neighbours import Neighbours
from torch_tln.search.ranking import TILE

#: A matrix product's result is used if its error bound is below this share of it.
SHARP = 1e-9


def voronoi_radius(search: Neighbours, cues: Tensor, own: Tensor, norm: float) -> Tensor:
    """min over keys p of (|q - p|² - |q - h|²) / (2 ‖p - h‖*), with h = keys[own]: [B] float64.

    At a stored pattern and in the l2 norm, that is half the distance to the nearest other one.
    """
    keys, size = search.keys, cues.shape[1]
    radii = []
    for part in chunks(len(cues), max(TILE, size)):
        q, h = precise(cues[part]), precise(keys[own[part]])
        if len(keys) > 1 and norm == 2 and torch.equal(q, h):
            radius = (precise(keys[search.nearest(cues[part], own[part])]) - h).norm(dim=1) / 2
        else:
            radius = q.new_full((len(q),), torch.inf)
            for tile in chunks(len(keys), 4 * max(len(q), size)):
                walls = _walls(q, h, precise(keys[tile]), norm)
                rows = torch.arange(*tile.indices(len(keys)), device=q.device)
                itself = own[part, None].to(q.device) == rows
                radius = radius.minimum(walls.masked_fill_(itself, torch.inf).amin(1))
        radii.append(radius)
    return torch.cat(radii).nan_to_num(0, torch.inf).clamp(min=0) * (1 - 4 * SHARP)


def _walls(q: Tensor, h: Tensor, p: Tensor, norm: float) -> Tensor:
    """Distances [B, T] to the walls between each cue's key h and a tile of keys p."""
    gamma = 2 * dot_error(q.shape[1], q.dtype)
    qc, hc, pc = q - p[0], h - p[0], p - p[0]
    square = pc.square().sum(1)
    excess = square - 2 * qc @ pc.T + (hc * (2 * qc - hc)).sum(1, keepdim=True)
    reach = square.sqrt() + hc.norm(dim=1, keepdim=True)
    blurred = gamma * reach * (reach + 2 * qc.norm(dim=1, keepdim=True)) >= SHARP * excess.abs()
    if norm == 2:
        apart = square - 2 * hc @ pc.T + hc.square().sum(1, keepdim=True)
        blurred |= gamma * reach.square() >= SHARP * apart
        walls = excess / (2 * apart.sqrt())
    else:
        walls = excess / (2 * torch.cdist(h, p, DUAL[norm]))

    pairs = blurred.nonzero()
    for part in chunks(len(pairs), 4 * q.shape[1]):
        cue, key = pairs[part].T
        step, there, here = p[key] - h[cue], p[key] - q[cue], h[cue] - q[cue]
        error = gamma * (step.abs() * (there.abs() + here.abs())).sum(1)
        length = torch.linalg.vector_norm(step, DUAL[norm], dim=1)
        walls[cue, key] = ((step * (there + here)).sum(1) - error) / (2 * length)
    return walls
