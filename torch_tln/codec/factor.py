"""The recursive pseudo-inverse of the stored patterns, and its form for a full memory."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype, to_float64
from torch_tln.dynamics import Chain

REMEDY = (
    'Use encoder="nearest", which holds any patterns, or forget() some to make room. '
    "consolidate() widens the radii of stored patterns, but does not lift this limit."
)
#: About the most multiplications in one update, so that Ctrl-C is noticed within a second.
BLOCK = 2_000_000_000


class Update(NamedTuple):
    """What k more patterns add to a `Factor` of M.

    `inverse` [k, M + k] and `basis` [k, d] are the new rows of G and of Q. `dual_squares` [M + k]
    are the duals' squared lengths afterwards, and `longest` is the length of the longest pattern.
    """

    inverse: Tensor
    basis: Tensor
    dual_squares: Tensor
    longest: float


def dependence_tolerance(dtype: torch.dtype) -> float:
    """A pattern is dependent if less than this share of it lies outside the others' span."""
    return torch.finfo(compute_dtype(dtype)).eps ** 0.7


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
        total, size = self.count + len(patterns), patterns.shape[1]
        _require_room(total, size)
        if total >= self._rows.shape[1]:
            spare = len(patterns) + self.count // 4
            self._rows = torch.nn.functional.pad(self._rows, (0, 0, 0, spare))
        for block in patterns.split(max(16, BLOCK // (total * size))):
            self._append(block)

    def _append(self, patterns: Tensor) -> None:
        old, new, chain = self.count, self.count + len(patterns), self.chain
        change, fresh, self._dual_squares, self._longest = self._update(patterns)
        self.count = -1  # If the update is interrupted, this marks the factor as stale.
        basis, inverse, drive = self._rows

        # An old pattern's target is zero on the new neurons, so W alone gives their drive.
        drive[old + 1 : new + 1] = -2 * chain.rate * (1 + chain.delta) * self._dual_sum
        if old:
            last_dual = inverse[old - 1, old - 1] * basis[old - 1]
            drive[old + 1].add_(last_dual, alpha=chain.rate * (chain.epsilon + chain.delta))
        drive[: new + 1].addmm_(chain.couple(chain.targets(change)).T, fresh)
        basis[old:new], inverse[old:new, :new] = fresh, change
        self._dual_sum += change.sum(1) @ fresh
        self.count = new

    def drive_with_front(self, front: Tensor) -> Tensor:
        """A [n + k, d] for the patterns `front` [k, d] followed by these. Nothing here changes.

        This is the update of `extend` at the other end of the chain.
        """
        if len(front) == 0:
            return self.drive
        chain, (basis, inverse, _) = self.chain, self._rows[:, : self.count]
        change, fresh, _, _ = self._update(front)
        distant = -2 * chain.rate * (1 + chain.delta) * self._dual_sum
        drive = torch.cat([distant.expand_as(front), self.drive])
        first_dual = inverse[:, 0].contiguous() @ basis
        drive[len(front) - 1].add_(first_dual, alpha=chain.rate * (chain.epsilon + chain.delta))
        return drive.addmm_(chain.couple(chain.targets(change.roll(len(front), 1))).T, fresh)

    def _update(self, patterns: Tensor) -> Update:
        """What `patterns` [k, d] would add.

        Orthogonalises twice, and refuses patterns that the recall's precision cannot tell apart.
        """
        added, size = patterns.shape
        _require_room(self.count + added, size)
        p, (basis, inverse, _) = to_float64(patterns), self._rows[:, : self.count]
        inside = p @ basis.T
        fresh, triangle = torch.linalg.qr(torch.addmm(p, inside, basis, alpha=-1).T)
        if self.count:
            again = fresh.T @ basis.T
            inside = torch.addmm(inside, triangle.T, again)
            fresh, fine = torch.linalg.qr(torch.addmm(fresh.T, again, basis, alpha=-1).T)
            triangle = fine @ triangle
        lengths = p.norm(dim=1)

        tolerance = dependence_tolerance(patterns.dtype)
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
        return Update(change, fresh.T, squares, longest)


def _require_room(count: int, size: int) -> None:
    if count > size:
        raise ValueError(
            f"{count} patterns of {size} entries are linearly dependent, and the pseudo-inverse "
            f"encoder needs independent ones. {REMEDY}"
        )


class SlidingWindow:
    """The pseudo-inverse of a full memory, whose oldest pattern leaves with every new one.

    It keeps a `Factor` of all keys but the *front*, the oldest √M or so, which leave next.

    Taking a pattern out of a factor would leave its round-off behind, and a new factor costs
    O(M² d). So the front never enters this one. It is put before the others anew for each `drive`,
    and the factor is built again only when the front has run out. Nothing here depends on a key
    that is gone, and a store costs O(M √M d) on average.
    """

    def __init__(self, chain: Chain, keys: Tensor) -> None:
        self._max_front = math.isqrt(2 * len(keys))
        self._held = keys[self._max_front :].clone()
        self._factor = Factor(chain, self._held)

    def drive(self, keys: Tensor) -> Tensor | None:
        """A [n, d], or None unless `keys` are some front, the factor's keys, and any new ones."""
        held = self._held
        first = (keys[: self._max_front + 1] == held[0]).all(1).nonzero()
        if len(first) == 0 or self._factor.count != len(held):
            return None
        front, rest = keys[: int(first[0])], keys[int(first[0]) :]
        if not torch.equal(rest[: len(held)], held):
            return None
        self._factor.extend(rest[len(held) :])
        self._held = rest.clone()
        return self._factor.drive_with_front(front)
