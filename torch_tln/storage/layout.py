"""The form in which a memory takes and gives patterns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln import _inputs
from torch_tln._inputs import Batch, Data
from torch_tln._numerics import compute_dtype

DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


class Layout(NamedTuple):
    """Turns what callers bring into rows, and rows back into their shapes."""

    shape: tuple[int, ...]
    value_shape: tuple[int, ...] | None
    device: torch.device
    dtype: torch.dtype

    def pairs(self, patterns: Data, values: Data | None) -> tuple[Batch, Tensor]:
        """Checked keys, and the rows of their values."""
        keys = _inputs.to_store("The patterns", patterns, self.shape, self.device, self.dtype)
        if (values is None) != (self.value_shape is None):
            raise ValueError(
                f"This memory has value_shape={self.value_shape}, but got "
                f"{'no values' if values is None else 'values'}. Give both or neither."
            )
        if self.value_shape is None:
            return keys, keys.rows
        given = _inputs.to_store("The values", values, self.value_shape, self.device, self.dtype)
        if len(given.rows) != len(keys.rows):
            raise ValueError(
                f"Got {len(keys.rows)} patterns and {len(given.rows)} values. Give one for each."
            )
        return keys, given.rows

    def cues(self, cues: Data, mask: Data | None = None) -> tuple[Batch, Tensor | None]:
        """Cues with zeros where they were not observed, and the mask's rows. They may hold NaN."""
        dtype = compute_dtype(self.dtype)
        if self.device.type == "meta" and not (isinstance(cues, Tensor) and cues.is_meta):
            raise ValueError("The memory is on the meta device. Load its state first.")
        batch = _inputs.as_batch("The cues", cues, self.shape, self.device, dtype)
        if mask is None:
            return batch, None
        seen = _inputs.as_mask(mask, batch, self.shape)
        return Batch(torch.where(seen, batch.rows, 0), batch.lead, batch.form), seen

    def shaped(self, values: Tensor, like: Batch) -> Tensor:
        """Rows of values in the shape that answers the batch `like`."""
        form = like.form if self.value_shape is None else self.value_shape
        return values.reshape((*like.lead, *form))


def require_finite_cues(cues: Tensor) -> None:
    _inputs.require_finite("The cues", cues, ", or hide them with `mask`")
