"""What the encoders share that hold an affine map to the drive."""

from typing import Any

import torch
from torch import Tensor

from torch_tln._utils.module import placeholder
from torch_tln._utils.numerics import no_autocast, to_compute_dtype, to_float64
from torch_tln._utils.validation import require_finite
from torch_tln.codec.encoder import Affine, Encoder
from torch_tln.codec.span import complete_from_span
from torch_tln.dynamics.chain import WEAK, split_modes
from torch_tln.dynamics.settling import attractor_of_map
from torch_tln.search.index import LocalIndex


class AffineEncoder(Encoder):
    """Holds the map y = A p + b from a cue to its *drive*, which is all that a recall needs.

    A is `drive_weight` [n, d] and b is `drive_bias` [n], never in less than float32. A map that was
    trained, and so cannot be derived from the keys, is saved as `trained` = [A | b].

    A subclass gives `fit`, and `reset` if it has more state. After a cast or a load, `fit` is
    called with `kept` = M, and should keep a trained map that still certifies every key.
    """

    checks_cues = True
    #: The map has no part along the modes of W below this floor; see `split_modes`.
    floor = WEAK

    def __init__(self) -> None:
        super().__init__()
        self.drive_weight, self.drive_bias = self.keys.new_empty(0, 0), self.keys.new_empty(0)
        #: Whether the map was trained.
        self.consolidated = False
        self.register_buffer("trained", self.drive_bias)  # Empty, unless a loader has set it.

    def _hold(self, index: LocalIndex) -> None:
        if (index.keys.device, index.keys.dtype) != (self.keys.device, self.keys.dtype):
            if self.keys.is_meta:
                self.drive_weight, self.drive_bias = index.keys[:0], index.keys[:0, 0]
            self.drive_weight = to_compute_dtype(self.drive_weight, index.keys)
            self.drive_bias = to_compute_dtype(self.drive_bias, index.keys)
            self.trained = placeholder(self.drive_bias.new_empty(0))
            self.reset()
        super()._hold(index)

    def reset(self) -> None:
        """Drop whatever else was derived from the keys: they were moved, cast or loaded."""

    def forward(self, cues: Tensor) -> Tensor:
        weight, bias = (to_compute_dtype(part, self.keys) for part in self.affine())
        with no_autocast(cues.device):
            return cues.to(weight.dtype) @ weight + bias

    def locate(self, cues: Tensor) -> Tensor:
        return attractor_of_map(self.network.chain, cues, self.drive_weight, self.drive_bias)

    def complete(self, cues: Tensor, mask: Tensor) -> Tensor:
        return complete_from_span(cues, self.keys, mask)

    def affine(self) -> Affine:
        weight, bias = map(to_float64, self.drive())
        _, inverse = split_modes(self.network.chain, self.network.n, weight, self.floor)
        return Affine(weight @ inverse, (bias - self.network.chain.c) @ inverse)

    def drive(self) -> Affine:
        return Affine(self.drive_weight.T, self.drive_bias)

    def restore(self, state: dict[str, Tensor]) -> None:
        self.load_state_dict(state, strict=False)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        parts = self.drive_weight, self.drive_bias[:, None]
        state[prefix + "trained"] = (
            torch.cat(parts, 1) if self.consolidated else parts[1].new_empty(0)
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        trained = state.pop(prefix + "trained", None)
        super()._load_from_state_dict(state, prefix, *args)
        if trained is None:
            return
        if trained.numel():
            if trained.shape != (self.network.n, self.keys.shape[1] + 1):
                raise ValueError("The trained encoder in this state does not fit its patterns.")
            trained = to_compute_dtype(trained.detach(), self.keys)
            require_finite("The trained encoder's weights", trained)
            self.drive_weight, self.drive_bias = trained[:, :-1].clone(), trained[:, -1].clone()
        self.consolidated, self.trained = trained.numel() > 0, self.drive_bias.new_empty(0)
        self.reset()
        self.fit(len(self.keys) if self.consolidated else 0)

    def extra_repr(self) -> str:
        return f"consolidated={self.consolidated}"
