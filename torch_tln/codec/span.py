"""The coordinates in which an affine map is trained."""

import torch
from torch import Tensor

from torch_tln._utils.numerics import to_float64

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
    are the product of the orthonormal columns `modes` [M, r] and their `lengths` [r]. `apart`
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
        apart = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        limit = apart.clone().fill_diagonal_(torch.inf).amin(1) / 2
        self.unit = limit.median()
        self.points, self.lengths = points / self.unit, lengths / self.unit
        self.apart, self.limit = apart / self.unit, limit / self.unit
        self.origin = -self._mean @ self._basis / self.unit

    def __len__(self) -> int:
        return len(self.points)

    def ridge(self, wanted: Tensor, penalty: Tensor | float) -> Tensor:
        """The weights [n, r] that fit `wanted` [M, n] up to a constant, by ridge regression.

        The `penalty` on their squares is a number, or one for each row as [n, 1].
        """
        return wanted.T @ self.modes * (self.lengths / (self.lengths.square() + penalty))

    def inward(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight [n, r] and bias [n] that do to the points what a map does to the keys."""
        weight, bias = to_float64(weight), to_float64(bias)
        return weight @ self._basis * self.unit, bias + weight @ self._mean

    def outward(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weight [n, d] and bias [n] that do to the keys what a map does to the points."""
        weight = weight @ self._basis.T / self.unit
        return weight, bias - weight @ self._mean
