"""The recursive pseudo-inverse of the stored patterns."""

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype, to_float64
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
        self._rows = to_float64(patterns[:0]).new_zeros(3, 1, patterns.shape[1])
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
        change, fresh, self._dual_squares, self._longest = self._change(patterns)
        self.count = -1  # Until this is done, the factor matches no keys.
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

    def drive_behind(self, front: Tensor) -> Tensor:
        """A [n + k, d] for the patterns `front` [k, d] followed by these. Nothing here changes.

        This is the update of `extend` at the other end of the chain.
        """
        if len(front) == 0:
            return self.drive
        chain, (basis, inverse, _) = self.chain, self._rows[:, : self.count]
        change, fresh, _, _ = self._change(front)
        distant = -2 * chain.rate * (1 + chain.delta) * self._dual_sum
        drive = torch.cat([distant.expand_as(front), self.drive])
        first_dual = inverse[:, 0].contiguous() @ basis
        drive[len(front) - 1].add_(first_dual, alpha=chain.rate * (chain.epsilon + chain.delta))
        return drive.addmm_(chain.couple(chain.targets(change.roll(len(front), 1))).T, fresh)

    def _change(self, patterns: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
        """The new rows of G [k, M + k] and Q [k, d], the duals' squares, and the longest pattern.

        Orthogonalises twice, and refuses patterns that the recall's precision cannot tell apart.
        """
        added, size = patterns.shape
        if self.count + added > size:
            raise ValueError(
                f"{self.count + added} patterns of {size} entries are linearly dependent, and the "
                f"pseudo-inverse encoder needs independent ones. {REMEDY}"
            )
        p, (basis, inverse, _) = to_float64(patterns), self._rows[:, : self.count]
        inside = p @ basis.T
        fresh, triangle = torch.linalg.qr(torch.addmm(p, inside, basis, alpha=-1).T)
        if self.count:
            again = fresh.T @ basis.T
            inside = torch.addmm(inside, triangle.T, again)
            fresh, fine = torch.linalg.qr(torch.addmm(fresh.T, again, basis, alpha=-1).T)
            triangle = fine @ triangle
        lengths = p.norm(dim=1)

        tolerance = torch.finfo(compute_dtype(patterns.dtype)).eps ** 0.7
        dependent = ~(triangle.diagonal().abs() > tolerance * lengths)
        if dependent.any():
            raise ValueError(
                f"The pattern that would come after {self.count + int(dependent.nonzero()[0])} "
                "others is linearly dependent on them, or blank, so the pseudo-inverse encoder "
                f"cannot hold it. {REMEDY}"
            )
        known = inside @ inverse[:, : self.count]
        miss = torch.cat([-known, torch.diag(torch.ones_like(lengths))], 1)
        change = torch.linalg.solve_triangular(triangle.T, miss, upper=False)

        squares = torch.nn.functional.pad(self._dual_squares, (0, added)) + change.square().sum(0)
        longest = max(self._longest, lengths.max().item())
        if not tolerance * longest * squares.max().item() ** 0.5 < 1:
            raise ValueError(
                "These patterns are so close to linearly dependent, or differ so much in scale, "
                f"that round-off in {patterns.dtype} would confuse them. {REMEDY}"
            )
        return change, fresh.T, squares, longest
