"""Principal axes, along which a few coordinates tell most keys apart.

Split a centred vector into its *head*, the coordinates on some orthonormal axes, and its *tail*,
which is the rest. By the Cauchy-Schwarz inequality,

    q·p - |p|²/2 ≤ head(q)·head(p) + |tail(q)| |tail(p)| - |p|²/2.

This holds for any orthonormal axes. So they come from a sample, and need not follow every store.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_tln._utils.numerics import dot_error, to_float64

#: Axes are of no use if the tails keep more than this share of the keys' variance.
TAIL_SHARE = 0.2
#: Float32 bounds hold for half squares below this. Its inverse covers all that underflows.
RANGE = 1e30
#: With more dimensions than this, the allowance for round-off would outweigh the tails.
WIDEST = 1 << 14


class Reduced(NamedTuple):
    """Float32 `heads` [N, a], `tails` [N, levels] from above, and `half_squares` [N] from below.

    Nothing is known of a vector whose half square is not below `RANGE`.
    """

    heads: Tensor
    tails: Tensor
    half_squares: Tensor


class Axes:
    """Orthonormal `columns` [d, a] through a `centre` [d].

    Each of the `levels` is a number of leading axes, and has a tail of its own.
    """

    def __init__(self, centre: Tensor, columns: Tensor, levels: tuple[int, ...]) -> None:
        size, count = columns.shape
        self.centre, self.columns, self.levels = centre, columns, levels
        # Each coordinate is off by at most γ |x|, and so a head by η |x| with η = γ √a. A squared
        # tail may thus be 2η |x|² too short, and a product of heads 2η |q| |p| too small. Adding
        # both to the squared tails covers them, by Cauchy-Schwarz again. The rest is for the sums
        # of squares, and for evaluating the bound in float32.
        gamma = dot_error(size, torch.float32)
        whole = [1 + (4.2 * count**0.5 + 16) * gamma] * len(levels) + [0.5 - 2 * gamma]
        heads = [[-float(axis < level) for level in (*levels, 0)] for axis in range(count)]
        #: These turn the squares of a vector's entries and coordinates into its terms.
        self._weights = columns.new_tensor([whole] * size + heads)
        self._least = columns.new_tensor([1 / RANGE] * len(levels) + [-1 / RANGE])

    @classmethod
    def fit(cls, sample: Tensor, centre: Tensor, levels: tuple[int, ...]) -> Self | None:
        """The leading axes of some points [N, d], or None if they leave too much in the tails.

        One point in eight is held out to judge that.
        """
        x, count = (sample - centre).float(), levels[-1]
        # At length one, no outlier can claim an axis.
        held_out = x.div_(x.norm(dim=1, keepdim=True)).nan_to_num_(0, 0, 0)[::8].clone()
        x[::8] = 0
        if len(x) - len(held_out) < count or x.shape[1] > WIDEST:
            return None
        # Subspace iteration. It factorises on the host, where every factorisation exists.
        generator = torch.Generator("cpu").manual_seed(0)
        random = torch.randn(len(x), count, generator=generator, device="cpu", dtype=x.dtype)
        basis = _orthonormal(x.T @ random.to(x.device))
        for _ in range(2):
            basis = _orthonormal(x.T @ (x @ basis.to(x)))
        if (held_out @ basis.to(x)).square().sum() <= (1 - TAIL_SHARE) * held_out.square().sum():
            return None
        projected = to_float64(x @ basis.to(x)).cpu()
        basis = basis @ torch.linalg.eigh(projected.T @ projected).eigenvectors.flip(1)
        # Mixing the first level's axes evens out its coordinates, which then round to finer codes.
        first = levels[0]
        basis[:, :first] = basis[:, :first] @ _orthonormal(random[:first, :first])
        defect = basis.T @ basis - torch.eye(count, dtype=basis.dtype, device="cpu")
        return cls(centre, basis.to(x).contiguous(), levels) if defect.norm() < 1e-10 else None

    def reduce(self, points: Tensor) -> Reduced:
        """For points [N, d]. Call it with exact products."""
        x = (points - self.centre).float()
        heads = x @ self.columns
        terms = torch.addmm(self._least, torch.cat([x, heads], 1).square_(), self._weights)
        return Reduced(heads, terms[:, :-1].sqrt(), terms[:, -1].contiguous())


def _orthonormal(columns: Tensor) -> Tensor:
    """A float64 basis on the CPU for the span of these columns."""
    return torch.linalg.qr(columns.cpu().double()).Q
