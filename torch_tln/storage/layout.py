"""The form in which a memory takes and gives patterns."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils import validation
from torch_tln._utils.numerics import compute_dtype
from torch_tln._utils.tracing import is_abstract, unwrap
from torch_tln._utils.validation import Batch, Data
from torch_tln.search.space import METRICS
from torch_tln.storage.contents import Rows, require_directions
from torch_tln.storage.labels import Label, Labels, as_labels

DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
#: Ids as callers bring them.
Ids = Data | set[int] | int


class Layout(NamedTuple):
    """Turns what callers bring into rows, and rows back into their shapes."""

    shape: tuple[int, ...]
    value_shape: tuple[int, ...] | None
    metric: str
    device: torch.device
    dtype: torch.dtype
    #: `int` or `str`, if the stored patterns have labels.
    label_type: type | None = None

    @staticmethod
    def of(
        shape: int | tuple[int, ...],
        value_shape: int | tuple[int, ...] | None,
        metric: str,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> "Layout":
        """From a constructor's arguments."""
        dtype = dtype or torch.get_default_dtype()
        validation.one_of("metric", metric, METRICS)
        validation.one_of("A memory's dtype", dtype, DTYPES)
        values = None if value_shape is None else validation.as_shape("value_shape", value_shape)
        place = torch.empty(0, device=device).device
        return Layout(validation.as_shape("shape", shape), values, metric, place, dtype)

    @property
    def value_form(self) -> tuple[int, ...]:
        """The shape of one value. Without a `value_shape`, the keys are the values."""
        return self.shape if self.value_shape is None else self.value_shape

    def nothing(self) -> Rows:
        keys = torch.zeros(0, math.prod(self.shape), device=self.device, dtype=self.dtype)
        values = (
            None if self.value_shape is None else keys.new_zeros(0, math.prod(self.value_shape))
        )
        return Rows(keys, values, None)

    def rows(
        self, patterns: Data, values: Data | None, labels: Labels | None
    ) -> tuple[Batch, Rows]:
        """Checked patterns, as they came and as they are stored."""
        keys = validation.to_store("The patterns", patterns, self.shape, self.device, self.dtype)
        if values is None and self.value_shape is not None and len(keys.rows) == 0:
            values = []
        if values is None and self.value_shape is not None:
            raise ValueError(
                f"This memory has value_shape={self.value_shape}, but got no values. Give both or "
                "neither."
            )
        if len(keys.form) == 2 and len(keys.lead) > 1 and keys.lead[-1] in (3, 4):
            warnings.warn(
                f"Patterns of shape {(*keys.lead, *keys.form)} are stored as {len(keys.rows)} of "
                f"shape {keys.form}. If their {keys.lead[-1]} are colour channels, build the "
                f"memory with shape {(keys.lead[-1], *keys.form)}. If not, give them as "
                "one flat batch.",
                stacklevel=6,
            )
        if self.metric == "cosine":
            require_directions(keys.rows)
        return keys, Rows(keys.rows, *self.attached(len(keys.rows), values, labels))

    def attached(
        self, count: int, values: Data | None, labels: Labels | None
    ) -> tuple[Tensor | None, list[Label] | None]:
        """The checked values and labels of `count` patterns."""
        if values is None:
            return None, as_labels(labels, count)
        tensor = validation.as_tensor("The values", values)
        if self.value_shape is None:
            raise ValueError(
                "This memory has value_shape=None, so its patterns are their own values, but got "
                "values. Build it with a value_shape, or give classes as `labels=`."
            )
        given = validation.to_store("The values", tensor, self.value_shape, self.device, self.dtype)
        if len(given.rows) != count:
            raise ValueError(
                f"Got {count} patterns and {len(given.rows)} values. Give one for each."
            )
        return given.rows, as_labels(labels, count)

    def changes(
        self, ids: Ids, values: Data | None, labels: Labels | None
    ) -> tuple[Tensor, Tensor | None, list[Label] | None]:
        """The checked arguments of an update."""
        wanted = unwrap(self.ids(ids)).flatten()
        if len(wanted) and values is None and labels is None:
            raise ValueError("There is nothing to update. Give values=, labels= or both.")
        return wanted, *self.attached(len(wanted), values, labels)

    def require_labels(self, count: int) -> type | None:
        """The type of the labels of `count` stored patterns."""
        if self.label_type is None and count:
            raise ValueError("The memory has no labels. Give them to store(), or to update().")
        return self.label_type

    def ids(self, ids: Ids) -> Tensor:
        wanted = validation.as_tensor("ids", list(ids) if isinstance(ids, set) else ids)
        if wanted.numel() and (wanted.is_floating_point() or wanted.dtype == torch.bool):
            raise ValueError(f"ids must be integers, as store() gave them, not {wanted.dtype}.")
        return wanted.long().to(self.device)

    def cues(self, cues: Data, mask: Data | None = None) -> tuple[Batch, Tensor | None]:
        """Cues with zeros where they were not observed, and the mask's rows. They may hold NaN."""
        dtype = compute_dtype(self.dtype)
        if self.device.type == "meta" and not (isinstance(cues, Tensor) and cues.is_meta):
            raise ValueError("The memory is on the meta device. Load its state first.")
        batch = validation.as_batch("The cues", cues, self.shape, self.device, dtype)
        if mask is None:
            return batch, None
        seen = validation.as_mask(mask, batch, self.shape)
        return Batch(torch.where(seen, batch.rows, 0), batch.lead, batch.form), seen

    def shaped(self, values: Tensor, like: Batch) -> Tensor:
        """Rows of values in the shape that answers the batch `like`."""
        form = like.form if self.value_shape is None else self.value_shape
        if len(like.lead) == 1 == len(form):
            return values
        return values.reshape((*like.lead, *form))


def as_limits(within: Data | float | None) -> Tensor | None:
    """`within` as a tensor that has all the precision of a Python number."""
    if within is None:
        return None
    if isinstance(within, (int, float)) and not isinstance(within, bool):
        return torch.tensor(within, dtype=torch.float64, device="cpu")
    return validation.as_tensor("within", within).detach()


def checked_limits(within: Tensor, count: int) -> Tensor:
    """`within` for a memory of `count` patterns: one number, or [M]."""
    within = unwrap(within)
    if within.shape not in ((), (count,)) or within.dtype == torch.bool:
        raise ValueError(
            f"within must be one distance, or one for each of the {count} stored patterns in the "
            f"order of `ids`, not {within.dtype} of shape {tuple(within.shape)}."
        )
    if not is_abstract(within) and not (within >= 0).all():
        raise ValueError("within is a distance, so it must be zero or more, and not NaN.")
    return within


def require_finite_cues(cues: Tensor) -> None:
    validation.require_finite("The cues", cues, ", or hide them with `mask`")
