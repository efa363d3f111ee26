"""The span of the keys: the coordinates of training, and the completion of masked cues."""

from functools import partial

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, to_compute_dtype, to_float64

#: Directions that are this much shorter than the longest hold nothing but round-off.
NEGLIGIBLE = 1e-9


def limits(keys: Tensor, index: Tensor) -> Tensor:
    """Half the distance from keys[index] to the nearest other key, in float64."""
    centred = to_float64(keys) - to_float64(keys[:1])
    index = index.to(centred.device)
    distances = torch.cdist(centred[index], centred)
    return distances.scatter_(1, index[:, None], torch.inf).amin(1) / 2


class Span:
    """M ≥ 2 distinct keys as `points` [M, r] in the r directions along which they differ.

    The points are centred, and measured in a `unit` that makes the median of `limit` [M] one. They
    are the product of the orthonormal columns `modes` [M, r] and their `lengths` [r]. `distances`
    [M, M] holds their distances, and `origin` [r] is where a blank cue lies. All are float64.
    """

    def __init__(self, keys: Tensor) -> None:
        p = to_float64(keys)
        self._mean = p.mean(0)
        # LAPACK is faster on a tall matrix, and keys usually have more entries than there are keys.
        basis, lengths, modes = torch.linalg.svd((p - self._mean).T, full_matrices=False)
        rank = min(len(p) - 1, int((lengths > NEGLIGIBLE * lengths[0]).sum()))
        self._basis, self.modes, lengths = basis[:, :rank], modes[:rank].T, lengths[:rank]
        points = self.modes * lengths
        exact = partial(torch.cdist, compute_mode="donot_use_mm_for_euclid_dist")
        # This mode is slow, so it goes in parts, between which Ctrl-C can stop it.
        distances = torch.cat([exact(part, points) for part in points.split(256)])
        limit = distances.clone().fill_diagonal_(torch.inf).amin(1) / 2
        self.unit = limit.median()
        self.points, self.lengths = points / self.unit, lengths / self.unit
        self.distances, self.limit = distances / self.unit, limit / self.unit
        self.origin = -self._mean @ self._basis / self.unit

    def __len__(self) -> int:
        return len(self.points)

    def ridge(self, desired: Tensor, penalty: Tensor | float) -> Tensor:
        """The weights [n, r] that fit `desired` [M, n] up to a constant, by ridge regression.

        The `penalty` on their squares is a number, or one for each row as [n, 1].
        """
        return desired.T @ self.modes * (self.lengths / (self.lengths.square() + penalty))

    def to_span(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight [n, r] and bias [n] that do to the points what a map does to the keys."""
        weight, bias = to_float64(weight), to_float64(bias)
        return weight @ self._basis * self.unit, bias + weight @ self._mean

    def from_span(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight [n, d] and bias [n] that do to the keys what a map does to the points."""
        weight = weight @ self._basis.T / self.unit
        return weight, bias - weight @ self._mean


def complete_from_span(cues: Tensor, keys: Tensor, mask: Tensor) -> Tensor:
    """Fill the missing entries from the mixture of keys that best explains the observed ones.

    This is least squares on the observed entries. What the keys cannot explain there estimates
    the noise, and sets a ridge that keeps it from being amplified; a clean cue gets no ridge.
    """
    p, (count, size) = to_float64(keys), keys.shape
    shared = len(mask) == 1
    filled = []
    for part in chunks(len(cues), size if shared else count * size):
        seen = to_float64(mask if shared else mask[part])
        q = to_float64(cues[part]).reshape(len(seen), -1, size)
        power, modes = torch.linalg.eigh((p * seen[:, None]) @ p.T)
        present = (power > 1e-12 * power[:, -1:])[:, None]
        power, load = torch.where(present, power[:, None], 1), present * (q @ p.T @ modes)
        unexplained = q.square().sum(-1) - (load.square() / power).sum(-1)
        freedom = seen.sum(-1, keepdim=True) - present.sum(-1)
        ridge = count * unexplained.clamp(min=0) / freedom.clamp(min=1)
        mixture = load / (power + ridge[..., None]) @ modes.mT
        filled.append((mixture @ p).flatten(0, 1))
    return torch.where(mask, cues, to_compute_dtype(torch.cat(filled), cues))
