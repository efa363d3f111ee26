"""The invariant polytopes of Theorems 2 to 4, and distances to their faces.

The polytope of centre neuron i is yᵢ ≥ α, yᵢ±₁ ≤ β and yₖ ≤ 0 elsewhere. The plane yᵢ₋₁ = yᵢ₊₁
cuts it in two: attractor i - 1 owns the half where yᵢ₋₁ is larger, and attractor i the other.

The paper takes centres with two neighbours. Its proof also holds for an end neuron, whose missing
neighbour counts as silent for good; that polytope has no plane and one attractor.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln.dynamics.chain import Chain

#: For each norm of the noise, the norm in which a face's normal is measured.
DUAL = {1: torch.inf, 2: 2, torch.inf: 1}


class Normals(NamedTuple):
    """Lengths of the faces' normals: `neuron` [n], and `plane` [n] for each centre."""

    neuron: Tensor
    plane: Tensor

    @staticmethod
    def of(weight: Tensor, norm: float) -> "Normals":
        """For the drive y = A p + b with A = `weight` [..., n, d]: ‖Aₖ‖ and ‖Aᵢ₊₁ - Aᵢ₋₁‖."""
        plane = _length(weight[..., 2:, :] - weight[..., :-2, :], norm)
        return Normals(_length(weight, norm), torch.nn.functional.pad(plane, (1, 1)))


def _length(normals: Tensor, norm: float) -> Tensor:
    """The dual norm. In float64, which proofs use, squares that underflow do not shorten it."""
    length = torch.linalg.vector_norm(normals, DUAL[norm], dim=-1)
    return length.clamp(min=1e-140) if norm == 2 and length.dtype == torch.float64 else length


def slacks(chain: Chain, drive: Tensor, centre: Tensor) -> Tensor:
    """How far each drive [..., n] is inside its own face of the polytope of `centre` [...]."""
    offset = (torch.arange(drive.shape[-1], device=drive.device) - centre[..., None]).abs()
    below = torch.where(offset == 1, chain.beta - drive, -drive)
    return torch.where(offset == 0, drive - chain.alpha, below)


def face_distances(
    chain: Chain,
    drive: Tensor,
    normals: Normals,
    attractor: Tensor,
    centre: Tensor,
    error: Tensor | None = None,
) -> Tensor:
    """Signed distances [..., n + 1] from cues to the faces of a half polytope: slack / ‖normal‖.

    `drive` [..., n] is the cues' drive; `attractor` [...] owns the half of the polytope of
    `centre` [...]. The last column is the separating plane.

    `error` [..., n] bounds the round-off of the drive. Every face moves inwards by all of it, so
    that the drive as a recall computes it is in the half polytope. No face can forgive any: just
    beyond one, a silent neuron may wake, and near the plane that is enough to change the attractor.
    """
    last = drive.shape[-1] - 1
    pair = torch.stack([centre - 1, centre + 1], -1).clamp(0, last)
    before, after = drive.gather(-1, pair).unbind(-1)
    plane = torch.where(attractor == centre, after - before, before - after)[..., None]
    faces = slacks(chain, drive, centre)
    if error is not None:
        plane = plane - error.gather(-1, pair).sum(-1, keepdim=True)
        faces = faces - error
    plane = torch.where(((centre == 0) | (centre == last))[..., None], 1, plane)
    lengths = normals.plane.expand_as(drive).gather(-1, centre[..., None])
    return torch.cat([_ratio(faces, normals.neuron), _ratio(plane, lengths)], -1)


def side_radii(
    chain: Chain, drive: Tensor, normals: Normals, attractor: Tensor, error: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Theorem 4 in closed form: the signed radius [...] in the left and in the right polytope.

    The only attractor of two neurons draws every state, so its radius is infinite.
    """
    if drive.shape[-1] == 2:
        unbounded = drive[..., 0] * 0 + torch.inf
        return unbounded, unbounded
    left, right = (
        face_distances(chain, drive, normals, attractor, centre, error).amin(-1)
        for centre in (attractor, attractor + 1)
    )
    return left, right


def _ratio(slack: Tensor, length: Tensor) -> Tensor:
    """slack / length. No noise moves a face whose normal is zero, so it is infinitely far."""
    moves = length > 0
    fixed = torch.where(slack > 0, torch.inf, -torch.inf)
    return torch.where(moves, slack / torch.where(moves, length, 1), fixed)
