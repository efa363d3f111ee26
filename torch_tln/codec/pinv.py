"""The paper's linear encoder, and its consolidated form."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torch_tln._inputs import require_finite
from torch_tln._numerics import compute_dtype, is_abstract, lowered, no_autocast, precise, updating
from torch_tln.codec import consolidation
from torch_tln.codec.completion import complete_from_span
from torch_tln.codec.encoder import Affine, Encoder, affine_radii
from torch_tln.codec.factor import Factor
from torch_tln.dynamics.settling import HUGE, attractor_of, tamed

#: The memory counts as fragile once the median radius is below this share of its limit.
FRAGILE = 0.02


class PseudoInverseEncoder(Encoder):
    """The linear map that sends each stored pattern to its attractor: x = W_Eᵀ p.

    It needs linearly independent patterns, so M ≤ d, and its radii shrink long before that.
    `consolidate` replaces it with an affine map trained for wide radii; from then on every change
    of the patterns retrains that map briefly, from the patterns alone.

    Either way the module holds the map to the *drive*, y = A p + b, which is all that recall and
    the LP certificate need.
    """

    drive_weight: Tensor
    drive_bias: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.consolidated = False
        self.register_buffer("drive_weight", self.keys.new_empty(0, 0), persistent=False)
        self.register_buffer("drive_bias", self.keys.new_empty(0), persistent=False)
        # Float64 and derived from the keys, so it is no buffer: `.to()` must not cast or move it.
        self._factor: Factor | None = None

    @property
    def _drive(self) -> Affine:
        return Affine(self.drive_weight.T, self.drive_bias)

    def _factorised(self) -> Factor:
        if self._factor is None or self._factor.count != len(self.keys):
            with updating(self.keys.device):
                self._factor = Factor(self.network.chain, self.keys)
        return self._factor

    def fit(self, kept: int) -> None:
        if self._factor is not None and 0 < kept == self._factor.count:
            self._factor.extend(self.keys[kept:])
        else:
            self._factor = Factor(self.network.chain, self.keys)
        if self.consolidated and 0 < kept == len(self.keys) and self._smallest_radius() > 0:
            return  # Only the dtype changed, and the trained map still recalls every key.
        retrain = self.consolidated and len(self.keys) > 0
        self._interpolate()
        if retrain:
            self._train(consolidation.REFIT_STEPS, progress=False)

    def forward(self, cues: Tensor) -> Tensor:
        weight, bias = (lowered(part, self.keys) for part in self.affine())
        with no_autocast(cues.device):
            return cues.to(weight.dtype) @ weight + bias

    def locate(self, cues: Tensor) -> Tensor:
        chain, drive = self.network.chain, (cues @ self.drive_weight.T).add_(self.drive_bias)
        if is_abstract(drive) or not drive.norm().item() < HUGE * chain.c:
            require_finite("The drives that these cues encode to", drive)
            drive = tamed(chain, drive)
        return attractor_of(chain, drive)

    def complete(self, cues: Tensor, mask: Tensor) -> Tensor:
        return complete_from_span(cues, self.keys, mask)

    def affine(self) -> Affine:
        if not self.consolidated:
            weight = self._factorised().weight
            return Affine(weight, weight.new_zeros(self.network.n))
        weight, bias = map(precise, self._drive)
        _, inverse = consolidation.split_modes(self.network.chain, self.network.n, weight)
        return Affine(weight @ inverse, (bias - self.network.chain.c) @ inverse)

    def radii(self, cues: Tensor, attractor: Tensor, norm: float) -> tuple[Tensor, Tensor]:
        return affine_radii(self.network.chain, self._drive, cues, attractor, norm)

    def consolidate(self, progress: bool) -> bool:
        self.network.chain.require_polytopes("consolidate()")
        return self._train(consolidation.STEPS, progress)

    def weakness(self) -> str | None:
        count = len(self.keys)
        if count < 3 or not self.network.chain.has_polytopes:
            return None
        sample = torch.arange(0, count, max(1, count // 16), device=self.keys.device)
        share = (self._own_radii(sample) / consolidation.limits(self.keys, sample)).median().item()
        if share >= FRAGILE:
            return None
        return (
            f"With {count} patterns the memory has become fragile: a typical certified radius is "
            f"{share:.1%} of what is possible. Call consolidate() after storing, forget() some "
            'patterns, or use encoder="nearest".'
        )

    def _interpolate(self) -> None:
        """Take the pseudo-inverse: A = W W_Eᵀ and b = θ."""
        chain = self.network.chain
        drive = self._factorised().drive.to(compute_dtype(self.keys.dtype), copy=True)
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
        weight, bias = consolidation.train(self.network.chain, self.keys, steps, progress)
        old, smallest = (self.drive_weight, self.drive_bias), self._smallest_radius()
        self.drive_weight, self.drive_bias = lowered(weight, self.keys), lowered(bias, self.keys)
        if self._smallest_radius() > smallest:
            self.consolidated = True
            return True
        self.drive_weight, self.drive_bias = old
        return False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`, but never below float32."""
        weight, bias = self.drive_weight, self.drive_bias
        super()._apply(fn, recurse)
        if self.drive_weight.dtype != compute_dtype(self.drive_weight.dtype):
            self.drive_weight, self.drive_bias = (
                part.float().to(self.keys.device) for part in (weight, bias)
            )
        self._factor = None
        return self

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """The pseudo-inverse follows from the keys, so only a trained map is saved: [A | b]."""
        trained = torch.cat([self.drive_weight, self.drive_bias[:, None]], 1)
        state[prefix + "trained"] = trained if self.consolidated else trained.new_empty(0)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        trained = state.pop(prefix + "trained", None)
        super()._load_from_state_dict(state, prefix, *args)
        if trained is None:
            args[2].append(prefix + "trained")  # the missing keys
        elif trained.numel():
            if trained.shape != (self.network.n, self.keys.shape[1] + 1):
                raise ValueError("The trained encoder in this state does not fit its patterns.")
            require_finite("The trained encoder's weights", trained)
            trained = lowered(trained, self.keys)
            self.drive_weight, self.drive_bias = trained[:, :-1].clone(), trained[:, -1].clone()
            self.consolidated = True
        elif self.consolidated:
            self._interpolate()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_factor": None}

    def extra_repr(self) -> str:
        return f"consolidated={self.consolidated}"
