"""Search for the smallest noise that really changes a recall."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, to_compute_dtype, to_float64, unit
from torch_tln._utils.validation import one_of
from torch_tln.certify.wedges import ConeProof, steepest
from torch_tln.codec import Encoder
from torch_tln.codec.encoder import Affine
from torch_tln.dynamics.cone import useful_shapes
from torch_tln.dynamics.polytopes import DUAL

#: How many other attractors or wedges of the cone are aimed at, per kind of direction.
RIVALS = 6
#: Rounds of trying mixtures near the best direction so far.
ROUNDS = 12


class Failure(NamedTuple):
    """The smallest noise that a search found to change a recall.

    The true threshold lies between a certificate's radius and this one.

    Attributes:
        radius: The norm of the noise, [...]. It is infinite where no failure was found.
        noise: The noise to add to each cue, [..., *shape]. It is zero where none was found.
    """

    radius: Tensor
    noise: Tensor


def find_failure(encoder: Encoder, cues: Tensor, attractor: Tensor, norm: float) -> Failure:
    """Bisect along promising directions, then improve the best by a seeded random search."""
    one_of("norm", norm, DUAL)
    if len(encoder.keys) < 2 or len(cues) == 0:
        return Failure(torch.full_like(cues[:, 0], torch.inf), torch.zeros_like(cues))
    keys = encoder.keys.to(cues.dtype)
    chain, own = encoder.network.chain, attractor.clamp(min=0)
    try:
        drive = encoder.drive()
    except (NotImplementedError, ValueError):
        drive = None
    readouts = _readouts(keys, drive)
    proof = None
    if drive is not None and chain.has_cone:
        proof = ConeProof(chain, drive, cues.dtype, norm, useful_shapes(chain)[-1])
    found = []
    for part in chunks(len(cues), max(4 * RIVALS * cues.shape[1], 4 * len(keys))):
        directions = [_normals(cues[part], own[part], *readout) for readout in readouts]
        if proof is not None:
            normals = proof.normals(cues[part], own[part], min(RIVALS, 4 * (len(keys) - 1)))
            directions.append(to_compute_dtype(normals, cues))
        found.append(_attack(encoder, cues[part], attractor[part], torch.cat(directions, 1), norm))
    noise = torch.cat(found)
    radius = to_compute_dtype(torch.linalg.vector_norm(to_float64(noise), norm, dim=1), cues)
    broken = encoder.locate(cues + noise) != attractor
    return Failure(torch.where(broken, radius, torch.inf), noise * broken[:, None])


def _readouts(keys: Tensor, drive: Affine | None) -> list[tuple[Tensor, Tensor]]:
    """Linear scores `(weight [M, d], bias [M])` whose winner hints at the attractor.

    They are nearness to each key and, for an affine encoder, the drive of each attractor's first
    neuron and of both its neurons.
    """
    centre = keys.mean(0)
    readouts = [(keys - centre, ((centre - keys) * (keys + centre)).sum(1) / 2)]
    if drive is None:
        return readouts
    weight, bias = to_compute_dtype(drive.weight.T, keys), to_compute_dtype(drive.bias, keys)
    return [*readouts, (weight[:-1], bias[:-1]), (weight[:-1] + weight[1:], bias[:-1] + bias[1:])]


def _normals(cues: Tensor, own: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Unit normals [B, K, d] of the nearest planes where a rival's score equals the cue's own."""
    scores = torch.addmm(bias, cues, weight.T)
    distance = (scores.gather(1, own[:, None]) - scores) / torch.cdist(weight[own], weight)
    distance = distance.nan_to_num(0).scatter_(1, own[:, None], torch.inf)
    rivals = distance.topk(min(RIVALS, len(weight) - 1), largest=False).indices
    return unit(weight[rivals] - weight[own, None])


def _attack(
    encoder: Encoder, cues: Tensor, attractor: Tensor, basis: Tensor, norm: float
) -> Tensor:
    """The least failing noise [B, d] found along the unit normals `basis` [B, K, d] or between."""
    own, rows = attractor.clamp(min=0), torch.arange(len(cues), device=cues.device)

    def fails(normals: Tensor, size: Tensor) -> Tensor:
        noisy = cues[:, None] + size[:, None, None] * steepest(normals, norm)
        return encoder.locate(noisy.flatten(0, 1)).view(len(cues), -1) != attractor[:, None]

    def shrink(normals: Tensor, best: Tensor, size: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Bisect for the least size below `size` at which any of `normals` still fails."""
        safe = torch.zeros_like(size)
        for _ in range(steps):
            middle = (safe + size) / 2
            broken, which = fails(normals, middle).max(1)
            best = torch.where(broken[:, None], normals[rows, which], best)
            safe, size = torch.where(broken, safe, middle), torch.where(broken, middle, size)
        return best, size

    other = encoder.keys[(own + 1) % len(encoder.keys)]
    size = torch.linalg.vector_norm(other - cues, norm, dim=1)
    for _ in range(20):
        broken, which = fails(basis, size).max(1)
        if broken.all():
            break
        size = torch.where(broken, size, 2 * size)
    best, size = shrink(basis, basis[rows, which], size, 14)

    generator = torch.Generator("cpu").manual_seed(0)
    for round_ in range(ROUNDS):
        mixtures = torch.randn(8, basis.shape[1], generator=generator, device="cpu").to(cues)
        nearby = unit(best[:, None] + 0.5 * 0.85**round_ * unit(mixtures @ basis))
        broken, which = fails(nearby, 0.995 * size).max(1)
        best = torch.where(broken[:, None], nearby[rows, which], best)
        best, size = shrink(best[:, None], best, torch.where(broken, 0.995 * size, size), 8)
    best, size = shrink(best[:, None], best, size, 16)

    # Go a little beyond the threshold, so that the failure survives round-off in another batch.
    size = torch.where(fails(best[:, None], 1.001 * size)[:, 0], 1.001 * size, size)
    return (cues + size[:, None] * steepest(best, norm)) - cues
