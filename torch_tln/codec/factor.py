"""The recursive pseudo-inverse of the stored patterns."""

import torch
from torch import Tensor

from torch_tln._numerics import compute_dtype, precise
from torch_tln.dynamics import Chain

REMEDY = (
    'Use encoder="nearest", which holds any patterns, or forget() some to make room. '
    "consolidate() widens the radii of stored patterns, but does not lift this limit."
)


class Factor:
    """The pseudo-inverse of `count` patterns P [M, d], in float64 and updated in place.

    With Q their Gram-Schmidt basis, the duals D with D Pᵀ = I are Gᵀ Q for a triangular G. A new
    pattern writes one row of Q and one of G, and all earlier rows stay frozen. The map A = W W_Eᵀ
    from a pattern to its drive is kept up to date beside them.
    """

    def __init__(self, chain: Chain, patterns: Tensor) -> None:
        self.chain, self.count, self._longest = chain, 0, 0.0
        self._rows = precise(patterns[:0]).new_zeros(3, 1, patterns.shape[1])
        self._dual_squares = self._rows.new_zeros(0)
        self._dual_sum = self._rows.new_zeros(patterns.shape[1])
        self.extend(patterns)

    @property
    def weight(self) -> Tensor:
        """W_E [d, n]."""
        basis, inverse, _ = self._rows[:, : self.count]
        return self.chain.targets(basis.T @ inverse[:, : self.count])

    @property
    def drive(self) -> Tensor:
        """A [n, d], as a view."""
        return self._rows[2, : self.count + 1]

    def extend(self, patterns: Tensor) -> None:
        """The smallest change that takes in `patterns` [k, d] and disturbs no earlier one.

        For one pattern, D += (e - D p) p⊥ᵀ / |p⊥|², with p⊥ the part of p outside the span so far.
        A batch is the same update in blocked form.
        """
        if len(patterns) == 0:
            return
        old, new, chain = self.count, self.count + len(patterns), self.chain
        change, fresh = self._change(patterns)
        if new >= self._rows.shape[1]:
            self._rows = torch.nn.functional.pad(self._rows, (0, 0, 0, new - old + old // 4))
        basis, inverse, drive = self._rows

        # The new neurons feel the old patterns through the chain's weights alone.
        drive[old + 1 : new + 1] = -2 * chain.rate * (1 + chain.delta) * self._dual_sum
        if old:
            last_dual = inverse[old - 1, old - 1] * basis[old - 1]
            drive[old + 1].add_(last_dual, alpha=chain.rate * (chain.epsilon + chain.delta))
        drive[: new + 1].addmm_(chain.couple(chain.targets(change)).T, fresh)
        basis[old:new], inverse[old:new, :new] = fresh, change
        self._dual_sum += change.sum(1) @ fresh
        self.count = new

    def _change(self, patterns: Tensor) -> tuple[Tensor, Tensor]:
        """The new rows of G, [k, M + k], and of Q, [k, d].

        Orthogonalises twice, and refuses patterns that the recall's precision cannot tell apart.
        """
        added, size = patterns.shape
        if self.count + added > size:
            raise ValueError(
                f"{self.count + added} patterns of {size} entries are linearly dependent, and the "
                f"pseudo-inverse encoder needs independent ones. {REMEDY}"
            )
        p, (basis, inverse, _) = precise(patterns), self._rows[:, : self.count]
        inside = p @ basis.T
        first, coarse = torch.linalg.qr((p - inside @ basis).T)
        again = first.T @ basis.T
        fresh, fine = torch.linalg.qr((first.T - again @ basis).T)
        triangle, lengths = fine @ coarse, p.norm(dim=1)

        tolerance = torch.finfo(compute_dtype(patterns.dtype)).eps ** 0.7
        dependent = ~(triangle.diagonal().abs() > tolerance * lengths)
        if dependent.any():
            raise ValueError(
                f"The pattern that would come after {self.count + int(dependent.nonzero()[0])} "
                "others is linearly dependent on them, or blank, so the pseudo-inverse encoder "
                f"cannot hold it. {REMEDY}"
            )
        known = torch.addmm(inside, coarse.T, again) @ inverse[:, : self.count]
        miss = torch.cat([-known, torch.diag(torch.ones_like(lengths))], 1)
        change = torch.linalg.solve_triangular(triangle.T, miss, upper=False)

        squares = torch.nn.functional.pad(self._dual_squares, (0, added)) + change.square().sum(0)
        longest = max(self._longest, lengths.max().item())
        if not tolerance * longest * squares.max().item() ** 0.5 < 1:
            raise ValueError(
                "These patterns are so close to linearly dependent, or differ so much in scale, "
                f"that round-off in {patterns.dtype} would confuse them. {REMEDY}"
            )
        self.count = -1  # Until `extend` is done, this factor matches no keys.
        self._dual_squares, self._longest = squares, longest
        return change, fresh.T
