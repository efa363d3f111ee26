"""The three numbers that define a chain, and the constants that follow from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln._utils.validation import positive

Array = TypeVar("Array", Tensor, np.ndarray)

#: Eigenvalues of W, over 1 + δ. Below the first a mode needs a large state, and below the second
#: one that float32 cannot hold accurately enough.
WEAK, SINGULAR = 1e-2, 1e-5


@dataclass(frozen=True)
class Chain:
    """The parameters of a chain, and the constants that follow from them.

    The weights are -1 + ε between neighbours and -1 - δ between all other pairs of neurons, and the
    bias is c. A `CSTLN` holds its own as `chain`.

    Args:
        epsilon: ε, strictly between 0 and 1.
        delta: δ, above 0.
        c: The bias, above 0.

    Raises:
        ValueError: If a parameter is outside its range.

    Example:
        >>> from torch_tln.dynamics import Chain
        >>> Chain().has_polytopes, Chain(epsilon=0.25, delta=0.5).has_cone
        (True, False)
    """

    epsilon: float = 0.9
    delta: float = 2.0
    c: float = 1.0

    def __post_init__(self) -> None:
        for name in ("epsilon", "delta", "c"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        if self.epsilon >= 1:
            raise ValueError(f"epsilon must lie strictly between 0 and 1, not {self.epsilon}.")

    @property
    def rate(self) -> float:
        """x* = c / (2 - ε), the rate of both neurons of an attractor (Lemma 1)."""
        return self.c / (2 - self.epsilon)

    @property
    def saddle_rates(self) -> tuple[float, float, float]:
        """(cε, c(δ + 2ε), cε) / (δ + 4ε - 2ε²), the rates at a saddle (Lemma 2)."""
        e, d = self.epsilon, self.delta
        scale = self.c / (d + 4 * e - 2 * e * e)
        return scale * e, scale * (d + 2 * e), scale * e

    @property
    def alpha(self) -> float:
        """α = c / (1 + δ), the least drive of a polytope's centre neuron."""
        return self.c / (1 + self.delta)

    @property
    def beta(self) -> float:
        """β = (c - α) / (2(1 - ε)), the largest drive of the centre's neighbours."""
        return (self.c - self.alpha) / (2 * (1 - self.epsilon))

    @property
    def has_polytopes(self) -> bool:
        """Theorem 2's conditions: α and β meet two by construction; this is β ≥ c - (1 - ε)α."""
        return self.beta >= self.c - (1 - self.epsilon) * self.alpha

    def require_polytopes(self, purpose: str) -> None:
        """Refuse to go on unless `has_polytopes`.

        Args:
            purpose: What needs them, as the subject of the error's message.

        Raises:
            ValueError: If the chain has none.
        """
        if not self.has_polytopes:
            other = '"cone" or method="sdp", which need' if self.has_cone else '"sdp", which needs'
            raise ValueError(
                f"{purpose} needs an invariant polytope, and epsilon={self.epsilon} with "
                f"delta={self.delta} has none. Raise epsilon or delta, or certify with "
                f"method={other} no polytope."
            )

    @property
    def kappa(self) -> float:
        """κ = c - 2(1 - ε)α. Until it reaches α, the largest drive rises at least at κ - α."""
        return self.c - 2 * (1 - self.epsilon) * self.alpha

    @property
    def _headroom(self) -> float:
        """(κ - α) / α = δ - 2(1 - ε), in a form that loses no digits where it is near zero."""
        return math.fsum((self.delta, 2 * self.epsilon, -2))

    @property
    def has_cone(self) -> bool:
        """The cone's condition κ > α, or δ > 2(1 - ε). Every chain with polytopes meets it."""
        return self._headroom > 0

    @property
    def mu(self) -> float:
        """μ = max(cα / (2(κ - α)), α / √3), the cone's offset. It is infinite without a cone."""
        if not self.has_cone:
            return math.inf
        return max(self.c / (2 * self._headroom), self.alpha / math.sqrt(3))

    @property
    def curvature(self) -> float:
        """b = (1 + δ) / (2(κ - α)), of the parabola in the cone's proof; infinite without one."""
        return (1 + self.delta) / (2 * self.alpha * self._headroom) if self.has_cone else math.inf

    @property
    def lam(self) -> float:
        """λ = 1 + μ / c, the cone's slope where all drives are negative."""
        return 1 + self.mu / self.c

    def require_cone(self, purpose: str) -> None:
        """Refuse to go on unless `has_cone`.

        Args:
            purpose: What needs it, as the subject of the error's message.

        Raises:
            ValueError: If the chain has none.
        """
        if not self.has_cone:
            raise ValueError(
                f"{purpose} needs delta > 2 (1 - epsilon), which epsilon={self.epsilon} with "
                f"delta={self.delta} does not meet. Raise epsilon or delta, or certify with "
                'method="sdp", which has no such condition.'
            )

    def targets(self, weights: Tensor) -> Tensor:
        """Mix the attractors' states: Σ aₘ x*ₘ.

        Args:
            weights: The weight aₘ of each of M attractors, [..., M].

        Returns:
            States [..., M + 1].
        """
        return self.rate * (pad(weights, (0, 1)) + pad(weights, (1, 0)))

    def couple(self, x: Array) -> Array:
        """Multiply by the weights in O(n): (W x)ₖ = (1 + δ)(xₖ - Σx) + (ε + δ)(xₖ₋₁ + xₖ₊₁).

        Args:
            x: States [..., n], as a tensor or a NumPy array.

        Returns:
            W x, of the same shape and type.
        """
        neighbours = x * 0
        neighbours[..., 1:] = x[..., :-1]
        neighbours[..., :-1] += x[..., 1:]
        neighbours *= self.epsilon + self.delta
        coupled = x - x.sum(-1)[..., None]
        coupled *= 1 + self.delta
        coupled += neighbours
        return coupled


def split_modes(chain: Chain, n: int, like: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The *weak* modes [n, k] of W, below the `floor`, and its inverse [n, n] on the others.

    A drive y = W x + θ that has a part along a weak mode comes from no state x of modest size.
    """
    values, modes = _mirrored_eigh(chain.couple(torch.diag(like.new_ones(n))))
    weak = values.abs() < floor * (1 + chain.delta)
    return modes[:, weak], modes[:, ~weak] / values[~weak] @ modes[:, ~weak].T


def _mirrored_eigh(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Unsorted eigenvalues and modes of a symmetric matrix that reversing the neurons leaves as is.

    Each mode is even or odd under that reversal, which leaves two problems of half the size.
    """
    n, half = len(weight), len(weight) // 2
    scale = weight.new_ones(n - half, 1)
    scale[half:] = math.sqrt(0.5)  # A middle neuron is its own mirror image, and counts twice.
    even_values, even = torch.linalg.eigh(
        (weight + weight.flip(1))[: n - half, : n - half] * scale * scale.T
    )
    odd_values, odd = torch.linalg.eigh((weight - weight.flip(1))[:half, :half])
    even, odd = pad(even * scale, (0, 0, 0, half)), pad(odd, (0, 0, 0, n - half))
    modes = torch.cat([even + even.flip(0), odd - odd.flip(0)], 1) / math.sqrt(2)
    return torch.cat([even_values, odd_values]), modes
