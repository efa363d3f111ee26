"""The recursive pseudo-inverse of the stored patterns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._numerics import compute_dtype, precise

REMEDY = (
    'Use encoder="nearest", which holds any patterns, or forget() some to make room. '
    "consolidate() widens the radii of stored patterns, but does not lift this limit."
)


class Factor(NamedTuple):
    """For patterns P [M, d], in float64: their Gram-Schmidt `basis`, and `dual` with D Pᵀ = I.

    `largest` is the length of the longest pattern.
    """

    basis: Tensor
    dual: Tensor
    largest: float

    @staticmethod
    def of(patterns: Tensor) -> "Factor":
        nothing = precise(patterns[:0])
        return Factor(nothing, nothing, 0.0).extended(patterns)

    def extended(self, patterns: Tensor) -> "Factor":
        """The smallest change of D that takes in `patterns` [k, d] and disturbs no earlier one.

        For one pattern, D += (e - D p) p⊥ᵀ / |p⊥|², with p⊥ the part of p outside the span so far.
        A batch is the same update in blocked form, orthogonalised twice.
        """
        (count, size), added = self.basis.shape, len(patterns)
        if added == 0:
            return self
        if count + added > size:
            raise ValueError(
                f"{count + added} patterns of {size} entries are linearly dependent, and the "
                f"pseudo-inverse encoder needs independent ones. {REMEDY}"
            )
        p = precise(patterns)
        first, coarse = torch.linalg.qr(self._outside(p).T)
        fresh, fine = torch.linalg.qr(self._outside(first.T).T)
        triangle, lengths = fine @ coarse, p.norm(dim=1)

        tolerance = torch.finfo(compute_dtype(patterns.dtype)).eps ** 0.5 / 4
        dependent = ~(triangle.diagonal().abs() > tolerance * lengths)
        if dependent.any():
            raise ValueError(
                f"The pattern that would come after {count + int(dependent.nonzero()[0])} others "
                "is linearly dependent on them, or blank, so the pseudo-inverse encoder cannot "
                f"hold it. {REMEDY}"
            )
        identity = torch.eye(added, dtype=p.dtype, device=p.device)
        miss = torch.cat([-p @ self.dual.T, identity], 1)
        row = torch.linalg.solve_triangular(triangle.T, miss, upper=False)
        dual = torch.cat([self.dual, torch.zeros_like(p)]).addmm_(row.T, fresh.T)

        largest = max(self.largest, lengths.max().item())
        if not tolerance * largest * dual.norm(dim=1).max() < 1:
            raise ValueError(
                "These patterns are so close to linearly dependent, or differ so much in scale, "
                f"that round-off in {patterns.dtype} would confuse them. {REMEDY}"
            )
        return Factor(torch.cat([self.basis, fresh.T]), dual, largest)

    def _outside(self, rows: Tensor) -> Tensor:
        return torch.addmm(rows, rows @ self.basis.T, self.basis, alpha=-1)
