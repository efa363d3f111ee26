"""Which precision a computation runs in, and how large its temporaries may grow."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_tln._utils.tracing import is_abstract

#: Entries in the largest temporary that a chunked computation holds at once.
CHUNK = 1 << 21
#: The same on an accelerator, where launching an operator costs more than a cache miss.
ACCELERATOR_CHUNK = 1 << 26
#: The devices whose operators run at once, so that reading a result costs no wait.
HOSTS: tuple[torch.device, ...] = (torch.device("cpu"),)


def is_accelerator(device: torch.device) -> bool:
    """Whether work on this device should take few operators, and seldom wait for their results."""
    return device not in HOSTS


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    """Float32 or float64: half precision is for storing, and too coarse for the dynamics."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def is_float64_accelerator(device: torch.device) -> bool:
    """Whether it is an accelerator with float64, in which a shortlist can be measured there."""
    return is_accelerator(device) and has_float64(device)


def to_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64, on its own device if that has float64 and on the CPU if not."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def to_compute_dtype(tensor: Tensor, like: Tensor) -> Tensor:
    """Undo `to_float64`: cast first and move second, so that float64 never reaches the device."""
    return tensor.to(compute_dtype(like.dtype)).to(like.device)


def round_down(tensor: Tensor, like: Tensor) -> Tensor:
    """`to_compute_dtype` for a non-negative bound: the result is never above the input."""
    near = tensor.to(compute_dtype(like.dtype))
    return torch.where(near > tensor, near.nextafter(torch.zeros_like(near)), near).to(like.device)


def dot_error(length: int, dtype: torch.dtype) -> float:
    """γ with |computed - exact| ≤ γ Σ|aᵢbᵢ| for a dot product summed in any order.

    The usual (1 + u)ⁿ - 1, with eight more roundings for the operations around the product.
    """
    unit = torch.finfo(dtype).eps / 2
    return (1 + 2 * unit) ** ((length + 8) / 2) - 1


def chunk_size(device: torch.device) -> int:
    return ACCELERATOR_CHUNK if is_accelerator(device) else CHUNK


def chunks(
    count: int, width: int, *, whole: bool = False, device: torch.device | None = None
) -> Iterator[slice]:
    """Slices of `range(count)` whose rows of `width` entries fit in a chunk; at least one.

    With `whole` there is just one, as an exported graph needs for a batch of any size.
    """
    if whole:
        return iter([slice(None)])
    step = max(1, (CHUNK if device is None else chunk_size(device)) // max(1, width))
    return (slice(start, start + step) for start in range(0, max(1, count), step))


def concatenate(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, without a copy if there is one part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    kind = device.type
    active = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if active else nullcontext()


def rows_at(matrix: Tensor, position: Tensor) -> Tensor:
    """The rows `position` [B] of a matrix, bit for bit, and zeros for -1."""
    if matrix.shape[0] == 0:
        return matrix.new_zeros(position.shape[0], matrix.shape[1])
    if not (is_accelerator(position.device) or is_abstract(position)):
        try:  # The host checks each index in any case, which spares a pass for the usual batch.
            return matrix.index_select(0, position)
        except (IndexError, RuntimeError):
            pass
    return matrix.index_select(0, position.clamp(min=0)).masked_fill_(position[:, None] < 0, 0)


def safe_norm(vectors: Tensor, order: float = 2) -> Tensor:
    """The norms of float64 vectors [..., d], even where their squares overflow or underflow."""
    if order != 2 or is_abstract(vectors):
        return torch.linalg.vector_norm(vectors, order, dim=-1)
    largest = vectors.abs().amax(-1)
    factor = torch.ones_like(largest).masked_fill(largest > 2.0**400, 2.0**-600)
    factor = factor.masked_fill(largest < 2.0**-400, 2.0**600)
    return (vectors * factor[..., None]).norm(dim=-1) / factor


def wait_for(tensor: Tensor) -> None:
    """Let all work on the tensor's GPU finish. A lock orders threads, but not their streams."""
    if tensor.is_cuda and not is_abstract(tensor):
        torch.cuda.synchronize(tensor.device)


def unit(vectors: Tensor) -> Tensor:
    """Rows scaled to length one, at any magnitude; a zero row stays zero."""
    largest = vectors.abs().amax(-1, keepdim=True)
    scaled = vectors / torch.where(largest > 0, largest, 1)
    return scaled / scaled.norm(dim=-1, keepdim=True).clamp(min=1)


def cosine(first: Tensor, second: Tensor) -> Tensor:
    """Cosine similarity along the last dimension; zero if either vector is."""
    return (unit(first) * unit(second)).sum(-1).clamp(-1, 1)
