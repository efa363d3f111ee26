"""The paper's linear encoder, and its consolidated form."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype, to_compute_dtype
from torch_tln._utils.precision import detached_mode
from torch_tln.codec import consolidation
from torch_tln.codec.affine import AffineEncoder
from torch_tln.codec.encoder import Affine
from torch_tln.codec.factor import Factor, SlidingWindow
from torch_tln.codec.objectives import PolytopeObjective
from torch_tln.codec.span import Span, limits

#: The memory counts as fragile once the median radius is below this share of its limit.
FRAGILE = 0.02
#: A full memory with fewer patterns is factorised anew at each store, which is as quick.
WINDOW = 64


class PseudoInverseEncoder(AffineEncoder):
    """The linear map that sends each stored pattern to its attractor: x = W_Eᵀ p.

    It needs linearly independent patterns, so M ≤ d, and its radii shrink long before that.
    `consolidate` replaces it with an affine map trained for wide radii; from then on every change
    of the patterns retrains that map briefly, from the patterns alone.

    Example:
        >>> import torch
        >>> from torch_tln import AssociativeMemory
        >>> memory = AssociativeMemory(3, encoder="pinv")
        >>> _ = memory.store(torch.eye(3))
        >>> torch.allclose(memory.encoder(memory.keys), memory.network.attractors())
        True
    """

    def __init__(self) -> None:
        super().__init__()
        self._factor: Factor | None = None
        self._window: SlidingWindow | None = None

    def reset(self) -> None:
        """Drop the factorisation of the keys, because they were moved, cast or loaded."""
        self._factor = self._window = None

    def _factorised(self) -> Factor:
        if self._factor is None or self._factor.count != len(self.keys):
            with detached_mode(self.keys.device):
                self._factor = Factor(self.network.chain, self.keys)
        return self._factor

    def fit(self, kept: int) -> None:
        """Catch up with `keys`. The memory calls this after every change.

        Args:
            kept: How many of the first keys are the ones seen last time.

        Raises:
            ValueError: If the keys are linearly dependent, or too nearly so for their dtype.
        """
        if self.consolidated and 0 < kept == len(self.keys) and self._smallest_radius() > 0:
            return  # After a cast or a load, the trained map still recalls every key.
        retrain = self.consolidated and len(self.keys) > 0
        self._interpolate(self._updated(kept))
        if retrain:
            self._train(consolidation.REFIT_STEPS, progress=False)

    def affine(self) -> Affine:
        """Give the map from a cue to its target state.

        Returns:
            `weight` [d, n] and `bias` [n] in float64. The bias is zero until `consolidate`.
        """
        if self.consolidated:
            return super().affine()
        weight = self._factorised().weight
        return Affine(weight, weight.new_zeros(self.network.n))

    def consolidate(self, progress: bool) -> bool:
        """Train an affine map for the widest radii in the paper's polytopes.

        Args:
            progress: Whether a long run shows a progress bar.

        Returns:
            Whether the map changed, which it does only if the smallest radius grows.

        Raises:
            ValueError: If the chain has no polytopes, or there are more than 2,000 patterns.
        """
        self.network.chain.require_polytopes("consolidate()")
        return self._train(consolidation.STEPS, progress)

    def weakness(self) -> str | None:
        """Say whether the memory has become fragile.

        Returns:
            A warning's text if the median radius is below 2% of its limit, and otherwise None.
        """
        count = len(self.keys)
        if count < 3 or not self.network.chain.has_polytopes:
            return None
        sample = torch.arange(0, count, max(1, count // 16), device=self.keys.device)
        share = (self._own_radii(sample) / limits(self.keys, sample)).median().item()
        if share >= FRAGILE:
            return None
        return (
            f"With {count} patterns the memory has become fragile: a typical certified radius is "
            f"{share:.1%} of what is possible. Call consolidate() after storing, forget() some "
            'patterns, or use encoder="nearest".'
        )

    def _updated(self, kept: int) -> Tensor:
        """A = W W_Eᵀ [n, d] for the keys, from as much of the last factorisation as still holds."""
        chain, keys, factor, window = self.network.chain, self.keys, self._factor, self._window
        self.reset()
        if factor is not None and 0 < kept == factor.count:
            factor.extend(keys[kept:])
            self._factor = factor
            return factor.drive
        # If the number of patterns is unchanged, the memory is full and has evicted its oldest.
        if (factor or window) and len(self.drive_bias) - 1 == len(keys) >= WINDOW:
            with suppress(ValueError):  # The full factor below raises it with the right position.
                drive = window.drive(keys) if window else None
                if drive is None:
                    window = SlidingWindow(chain, keys)
                    drive = window.drive(keys)
                if drive is not None:
                    self._window = window
                    return drive
        self._factor = Factor(chain, keys)
        return self._factor.drive

    def _interpolate(self, drive: Tensor) -> None:
        """Take the pseudo-inverse's A, and b = θ."""
        chain = self.network.chain
        drive = drive.to(compute_dtype(self.keys.dtype), copy=True)
        self.drive_weight = drive.to(self.keys.device)
        self.drive_bias = self.drive_weight.new_full((self.network.n,), chain.c)
        self.consolidated = False

    def _own_radii(self, index: Tensor) -> Tensor:
        return torch.maximum(*self.radii(self.keys[index].to(self.drive_weight.dtype), index, 2))

    def _smallest_radius(self) -> float:
        return self._own_radii(torch.arange(len(self.keys), device=self.keys.device)).min().item()

    def _train(self, steps: int, progress: bool) -> bool:
        """Train from scratch, and keep the result unless it lowers the smallest radius."""
        if len(self.keys) < 2:
            return False
        consolidation.require_size(len(self.keys), "Consolidation")
        objective = PolytopeObjective(self.network.chain, Span(self.keys))
        weight, bias = consolidation.train(objective, steps, progress)
        old, smallest = (self.drive_weight, self.drive_bias), self._smallest_radius()
        self.drive_weight, self.drive_bias = (
            to_compute_dtype(weight, self.keys),
            to_compute_dtype(bias, self.keys),
        )
        if self._smallest_radius() > smallest:
            self.consolidated = True
            return True
        self.drive_weight, self.drive_bias = old
        return False

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_factor": None, "_window": None}
