"""The form in which a memory takes and gives patterns."""

import math
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tln._utils import validation
from torch_tln._utils.numerics import compute_dtype, is_accelerator
from torch_tln._utils.torch_compat import in_transform
from torch_tln._utils.tracing import is_abstract, unwrap
from torch_tln._utils.validation import Batch, Data
from torch_tln.memory.labels import Label, Labels, as_labels
from torch_tln.memory.table import Rows, Update
from torch_tln.search.metric import METRICS, Metric, mask_rows, observed

DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
#: Ids as callers bring them.
Ids = Data | set[int] | int
#: The shape of one pattern or value, or its size.
Shape = int | tuple[int, ...]
Device = torch.device | str
#: The least and the greatest value of a cue's entries.
Bounds = tuple[Data | float, Data | float]
#: The largest values that pixels usually have.
PIXEL_SCALES = (1, 255, 65535)
#: Batches whose scale is checked for each dtype, and again whenever the memory has doubled. An
#: accelerator checks only the first, since each check waits for it.
SCALE_CHECKS = 4


class Options(NamedTuple):
    """The options that all queries share, as the caller gave them."""

    mask: Data | None = None
    within: Data | float | None = None
    among: Ids | None = None
    exclude: Ids | None = None


class Query(NamedTuple):
    """`cues` [B, d] and their options: `mask` [1 or B, d], `within`, and ids [N] and [B]."""

    cues: Tensor
    mask: Tensor | None = None
    within: Tensor | None = None
    among: Tensor | None = None
    exclude: Tensor | None = None

    def with_cues(self, cues: Tensor, places: Tensor | slice = slice(None)) -> "Query":
        """The query for `cues` [b, d] in some of its `places`, with zeros where they are hidden."""
        mask = mask_rows(self.mask, places)
        exclude = None if self.exclude is None else self.exclude[places]
        return Query(observed(cues, mask), mask, self.within, self.among, exclude)


class Layout(NamedTuple):
    """Turns what callers bring into rows, and rows back into their shapes."""

    shape: tuple[int, ...]
    value_shape: tuple[int, ...] | None
    metric: Metric
    device: torch.device
    dtype: torch.dtype

    @staticmethod
    def of(
        shape: Shape,
        value_shape: Shape | None,
        metric: str,
        device: Device | None,
        dtype: torch.dtype | None,
    ) -> "Layout":
        """From a constructor's arguments."""
        dtype = dtype or torch.get_default_dtype()
        validation.one_of("metric", metric, METRICS)
        validation.one_of("A memory's dtype", dtype, DTYPES)
        values = None if value_shape is None else validation.as_shape("value_shape", value_shape)
        place = torch.empty(0, device=device).device
        return Layout(validation.as_shape("shape", shape), values, METRICS[metric], place, dtype)

    @property
    def value_form(self) -> tuple[int, ...]:
        """The shape of one value. Without a `value_shape`, the keys are the values."""
        return self.shape if self.value_shape is None else self.value_shape

    def no_rows(self) -> Rows:
        keys = torch.zeros(0, math.prod(self.shape), device=self.device, dtype=self.dtype)
        values = (
            None if self.value_shape is None else keys.new_zeros(0, math.prod(self.value_shape))
        )
        return Rows(keys, values, None)

    def keys(self, patterns: Data) -> Batch:
        keys = validation.to_store("The patterns", patterns, self.shape, self.device, self.dtype)
        self.metric.validate(keys.rows)
        return keys

    def rows(
        self, patterns: Data, values: Data | None, labels: Labels | None
    ) -> tuple[Batch, Rows]:
        """Checked patterns, as they came and as they are stored."""
        keys = self.keys(patterns)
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
        return keys, Rows(keys.rows, *self.values_and_labels(len(keys.rows), values, labels))

    def values_and_labels(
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

    def update(
        self, ids: Ids, keys: Data | None, values: Data | None, labels: Labels | None
    ) -> Update:
        """The checked arguments of an update."""
        wanted = unwrap(self.ids(ids)).flatten()
        if len(wanted) and keys is None and values is None and labels is None:
            raise ValueError("There is nothing to update. Give keys=, values= or labels=.")
        rows = None if keys is None else self.keys(keys).rows
        if rows is not None and len(rows) != len(wanted):
            raise ValueError(f"Got {len(wanted)} ids and {len(rows)} keys. Give one for each.")
        return Update(wanted, rows, *self.values_and_labels(len(wanted), values, labels))

    def ids(self, ids: Ids, name: str = "ids") -> Tensor:
        given = list(ids) if isinstance(ids, set) else ids
        try:
            wanted = validation.as_tensor(name, given)
        except ValueError:
            if not any(isinstance(entry, str) for entry in np.array(given, dtype=object).flat[:1]):
                raise
            raise ValueError(
                f"{name} must be integers, as store() gave them, not strings. To get the ids that "
                "have a label, call memory.find(label)."
            ) from None
        if wanted.numel() and (wanted.is_floating_point() or wanted.dtype == torch.bool):
            remedy = " Turn a mask into ids with memory.ids[mask]." * (wanted.dtype == torch.bool)
            raise ValueError(
                f"{name} must be integers, as store() gave them, not {wanted.dtype}.{remedy}"
            )
        return wanted.long().to(self.device)

    def cues(self, cues: Data) -> Batch:
        """Cues as rows in the dtype that a recall computes in. They may hold NaN."""
        if self.device.type == "meta" and not (isinstance(cues, Tensor) and cues.is_meta):
            raise ValueError("The memory is on the meta device. Load its state first.")
        dtype = compute_dtype(self.dtype)
        return validation.as_batch("The cues", cues, self.shape, self.device, dtype)

    def query(self, cues: Batch, options: Options) -> Query:
        """The options as tensors, with the cues' rows as they are."""
        mask, within, among, exclude = options
        if isinstance(within, (int, float)) and not isinstance(within, bool):
            within = torch.tensor(within, dtype=torch.float64, device="cpu")
        return Query(
            cues.rows,
            None if mask is None else validation.as_mask(mask, cues, self.shape),
            None if within is None else validation.as_tensor("within", within).detach(),
            None if among is None else self.ids(among, "among").flatten(),
            None if exclude is None else _for_each_cue(self.ids(exclude, "exclude"), cues.lead),
        )

    def shaped(self, values: Tensor, like: Batch) -> Tensor:
        """Rows of values in the shape that answers the batch `like`."""
        form = like.form if self.value_shape is None else self.value_shape
        if len(like.lead) == 1 == len(form):
            return values
        return values.reshape((*like.lead, *form))


def _for_each_cue(exclude: Tensor, lead: tuple[int, ...]) -> Tensor:
    shape = tuple(exclude.shape)
    if shape and shape != (lead if len(shape) == len(lead) else (*lead, 1)):
        raise ValueError(
            f"exclude has shape {shape}, but the cues come as {lead}. Give one id for each cue, or "
            "-1. To leave ids out for all cues, give the others as `among`."
        )
    return (exclude if shape else exclude.expand(lead)).reshape(-1)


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


class ScaleCheck:
    """Warns once of pixels on one scale, such as 0 to 255, in a memory that holds another."""

    def __init__(self, metric: Metric) -> None:
        self._counts: Counter[object] = Counter()
        self._done = metric.embeds  # Such points need not depend on the scale.

    def is_done(self, name: str, data: object, keys: Tensor) -> bool:
        """Whether there is no need to check a batch like this any more."""
        limit = 1 if is_accelerator(keys.device) else SCALE_CHECKS
        return self._done or self._counts[_kind(name, data, keys)] >= limit

    def check(self, name: str, data: object, rows: Tensor, keys: Tensor) -> None:
        """`data` is a batch as the caller gave it, and `rows` [B, d] is the same as a tensor."""
        if self.is_done(name, data, keys) or in_transform() or is_abstract(rows):
            return
        self._counts[_kind(name, data, keys)] += 1
        given, stored = _brightness(rows), _brightness(keys)
        if given is None or stored is None:
            return
        # Pictures have a mean of a few hundredths of their scale at the least.
        theirs, ours = (
            next((s for s in PIXEL_SCALES if mean <= 1.5 * s), 0) for mean in (given, stored)
        )
        if theirs and ours and theirs != ours and 1 / 5 < given / stored * ours / theirs < 5:
            self._done = True
            warnings.warn(
                f"The stored patterns seem to range from 0 to {ours} (mean {stored:.3g}), and "
                f"{name} from 0 to {theirs} (mean {given:.3g}). Numbers keep their value here, so "
                f"bring both to one scale: multiply {name} by {ours} / {theirs}.",
                stacklevel=2,
            )


def _kind(name: str, data: object, keys: Tensor) -> object:
    return name, getattr(data, "dtype", None), keys.shape[0].bit_length()


def _brightness(rows: Tensor) -> float | None:
    """The mean of a sample, which noise barely moves. None if it is too small to be of pixels."""
    sample = rows.detach()[:: 1 + len(rows) // 64].to(compute_dtype(rows.dtype))
    mean, size = torch.stack([sample.mean(), sample.square().mean().sqrt()]).tolist()
    return mean if mean > 0.1 * size else None
