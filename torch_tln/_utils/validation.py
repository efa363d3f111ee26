"""Turn what callers bring into checked tensors."""

import math
import numbers
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_tln._utils import containers, torch_compat
from torch_tln._utils.numerics import CHUNK, chunks
from torch_tln._utils.tracing import is_abstract, rowwise, uncompiled, unwrap

#: A tensor, a NumPy array or nested lists. `containers` reads data frames and the like as well.
Data = Tensor | np.ndarray | Sequence[Any]
ROW_MAJOR = torch.contiguous_format


class Batch(NamedTuple):
    """Patterns as `rows` [B, d], which came shaped `[*lead, *form]`."""

    rows: Tensor
    lead: tuple[int, ...]
    form: tuple[int, ...]


def positive_int(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    if value not in tuple(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def as_shape(name: str, shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, (tuple, list)) else (shape,)
    return tuple(positive_int(f"Each size in {name}", size) for size in sizes)


def as_tensor(name: str, data: Any) -> Tensor:
    """A real, dense tensor with the data's own precision.

    It may share its memory with `data`, even a read-only array. So do not write into it or keep it.
    """
    if type(data) is Tensor and data.layout is torch.strided and not data.is_complex():
        return data
    if isinstance(data, (list, tuple)) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(f"The tensors in {name} differ in shape; give them all one shape.")
        data = torch.stack([as_tensor(name, row) for row in data])
    if isinstance(data, torch.fx.Proxy):
        raise ValueError("torch.fx.symbolic_trace cannot follow a recall. Use torch.export.export.")
    if torch.compiler.is_dynamo_compiling() and isinstance(data, (list, tuple, int, float)):
        guess = torch.tensor(data)  # The compiler cannot follow the way through NumPy.
        data = torch.tensor(data, dtype=torch.float64) if guess.is_floating_point() else guess
    if not isinstance(data, Tensor) or isinstance(data, MaskedTensor):
        data = _converted(name, data)
    if data.is_complex():
        raise ValueError(f"{name} must be real; split complex numbers with torch.view_as_real.")
    return data if data.layout == torch.strided else data.to_dense()


@uncompiled
def _converted(name: str, data: Any) -> Tensor:
    array = containers.to_array(name, data)
    if np.ma.is_masked(array):
        raise ValueError(
            f"{name} must not have masked entries. Fill them in first, as with "
            "array.filled(value), or leave their rows out."
        )
    return containers.shared_tensor(np.asarray(array))


def split_masked(cues: Any) -> tuple[Any, np.ndarray | None]:
    """Take the mask off a masked array, or off a list that holds some.

    Returns:
        The cues with zeros where they were masked, and a boolean array of their shape that is true
        where they were observed. If no entry is masked, that array is None.
    """
    if (
        type(cues) is Tensor
        or torch.compiler.is_dynamo_compiling()
        or not containers.has_mask(cues)
    ):
        return cues, None
    array = containers.to_array("The cues", cues)
    return np.ma.filled(array, 0), ~np.ma.getmaskarray(array) if np.ma.is_masked(array) else None


def _forms(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The shapes in which one pattern may come: as declared, flat, or as a square image."""
    size = math.prod(shape)
    forms = [shape, tuple(length for length in shape if length != 1) or shape, (size,)]
    if len(shape) == 1:
        for channels in ((1,), (3,), ()):
            side = math.isqrt(size // math.prod(channels))
            if side > 1 and math.prod(channels) * side * side == size:
                forms.append((*channels, side, side))
    return forms


def as_batch(
    name: str, data: Any, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype
) -> Batch:
    """Split `[..., *shape]` into rows. Does not copy a tensor that is already in the right form."""
    tensor = as_tensor(name, data)
    size, split = math.prod(shape), tensor.ndim - len(shape)
    if tensor.dtype is dtype and tensor.shape[split:] == shape and tensor.device == device:
        rows = tensor if split == 1 == len(shape) else tensor.reshape(-1, size)
        return Batch(rows, tuple(tensor.shape[:split]), shape)
    if tensor.ndim == 1 and not is_abstract(tensor) and len(tensor) == 0:
        tensor = tensor.reshape(0, *shape)
    for form in _forms(shape):
        split = tensor.ndim - len(form)
        # An exact match of the declared shape wins; (1, s, s) alone is a batch of one image.
        if split < 0 or (split == 0 and form != shape and form[0] == 1 and len(form) == 3):
            continue
        if tuple(tensor.shape[split:]) == form:
            # A cast lays its copy out in rows, so that the reshape needs no second one.
            cast = tensor if tensor.dtype is dtype else tensor.to(dtype, memory_format=ROW_MAJOR)
            rows = cast.to(device).reshape(-1, size)
            return Batch(rows, tuple(tensor.shape[:split]), form)
    raise ValueError(
        f"{name} have shape {tuple(tensor.shape)}, but must end in {shape}. "
        f"{_remedy(tuple(tensor.shape), shape)}, or build the memory with their shape."
    )


def _remedy(given: tuple[int, ...], shape: tuple[int, ...]) -> str:
    """Reshaping would scramble a picture whose axes are merely in another order."""
    image = [form for form in _forms(shape) if len(form) > 1 and len(given) >= len(form)]
    for form in image:
        last = given[-len(form) :]
        for source, target in (-1, -len(form)), (-len(form), -1), (-1, -2):
            moved = list(last)
            moved.insert(target % len(form), moved.pop(source))
            if tuple(moved) == form:
                return f"Permute their axes with torch.movedim(x, {source}, {target})"
    if given[-1:] in ((3,), (4,)) and any(given[-3:-1] == form[-2:] for form in image):
        return "Convert them to the memory's colour channels and permute those to the front"
    return "Reshape them"


def require_finite(name: str, tensor: Tensor, remedy: str = "") -> None:
    """One cheap sum on the usual path; the entries are inspected only if that is not finite."""
    if is_abstract(tensor):
        return
    tensor = tensor.detach()
    if math.isfinite(tensor.sum().item()):
        return
    if not all(block.isfinite().all() for block in _blocks(tensor)):
        where = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        raise ValueError(
            f"{name} hold NaN or infinity, or a value too large for {tensor.dtype} (first at "
            f"{where}). Replace or rescale such entries{remedy}."
        )


def _blocks(tensor: Tensor) -> Iterator[Tensor]:
    """Views of at most `CHUNK` entries that together make the tensor, whatever its strides."""
    if tensor.numel() <= CHUNK:
        yield tensor
        return
    for part in chunks(len(tensor), tensor[0].numel()):
        yield from _blocks(tensor[part].squeeze(0))


def to_store(
    name: str, data: Any, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype
) -> Batch:
    """`as_batch` for what must come back unchanged: finite, and with no integer rounded."""
    tensor = unwrap(as_tensor(name, data))
    batch = as_batch(name, tensor, shape, device, dtype)
    require_finite(name, batch.rows)
    if not tensor.is_floating_point() and any(
        (block.to(dtype).long() != block.long()).any() for block in _blocks(tensor)
    ):
        raise ValueError(
            f"{name} hold integers that {dtype} would round. Build the memory with "
            "dtype=torch.float64, or convert them yourself if rounding does no harm."
        )
    return batch


def _as_boolean(mask: Tensor) -> Tensor:
    valid = ((mask == 0) | (mask == 1)).all()
    message = "mask must be boolean, or hold only 0 and 1: true where observed."
    if torch.compiler.is_compiling() or is_abstract(mask):
        torch_compat.assert_in_graph(valid, message)
    elif not valid:
        raise ValueError(message)
    return mask != 0


def _for_all_channels(mask: Tensor, cues: Batch, shape: tuple[int, ...]) -> Tensor:
    """Give a mask of pixels, such as [H, W] or [N, 1, H, W], the channels of colour images."""
    form = shape if len(shape) == 3 else cues.form
    if len(form) != 3 or any(tuple(mask.shape[-len(f) :]) == f for f in _forms(shape)):
        return mask
    axis = -1 if form[-1] < form[0] else -3  # The channels are the shorter end.
    pixels = (*form[:2], 1) if axis == -1 else (1, *form[1:])
    if tuple(mask.shape[-3:]) != pixels and mask.ndim >= 2:
        wide = mask.unsqueeze(axis)
        mask = wide if tuple(wide.shape[-3:]) == pixels else mask
    return mask.expand(*mask.shape[:-3], *form) if tuple(mask.shape[-3:]) == pixels else mask


def as_mask(mask: Any, cues: Batch, shape: tuple[int, ...]) -> Tensor:
    """Boolean rows: [1, d] for a mask shared by all cues, [B, d] for one per cue."""
    tensor = as_tensor("mask", mask)
    if tensor.dtype != torch.bool:
        tensor = rowwise(_as_boolean, tensor[None])[0]
    tensor = _for_all_channels(tensor, cues, shape)
    batch = as_batch("The mask's entries", tensor, shape, cues.rows.device, torch.bool)
    if batch.rows.shape[0] == 1:
        return batch.rows
    size = batch.rows.shape[1]
    try:
        return batch.rows.reshape(*batch.lead, size).expand(*cues.lead, size).reshape(-1, size)
    except RuntimeError:
        raise ValueError(
            f"mask has shape {tuple(tensor.shape)}, but the cues have {(*cues.lead, *cues.form)}. "
            "Give one mask for all cues, or one per cue."
        ) from None
