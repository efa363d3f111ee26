"""Queries as custom operators, which `torch.compile` does not look into.

An operator takes only tensors and numbers, so it finds its memory through a *handle*, a tensor that
stands for a Python object. It reads the memory when it runs, and so sees later stores.
"""

import itertools
import weakref
from typing import Any

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, no_autocast
from torch_tln.memory import queries
from torch_tln.memory.layout import Query
from torch_tln.memory.state import MemoryState

#: The operators wait for the host and read tensors that change, so no CUDA graph may hold them.
TAGS = (torch.Tag.cudagraph_unsafe,)

_OBJECTS: dict[int, Any] = {}
_numbers = itertools.count()


def handle_for(thing: object) -> Tensor:
    """A tensor that stands for `thing`, and keeps it alive for as long as it lives itself."""
    number = next(_numbers)
    handle, _OBJECTS[number] = torch.tensor([number], device="cpu"), thing
    weakref.finalize(handle.untyped_storage(), _OBJECTS.pop, number)
    return handle


def _state_of(memory: Tensor) -> MemoryState:
    """`memory` is the handle of a weak method that gives the state to read."""
    return _OBJECTS[int(memory)]()()


@torch.library.custom_op("torch_tln::query", mutates_args=(), tags=TAGS)
def query(
    memory: Tensor, name: str, fields: list[Tensor | None], numbers: list[int], like: list[Tensor]
) -> list[Tensor]:
    """The function of this `name` in `queries`, whose results have the shapes and dtypes `like`."""
    state, arguments = _state_of(memory), Query._make(fields)
    with state.read(compiled=True):
        results = getattr(queries, name)(state, arguments, *numbers)
    return [result.contiguous() for result in results]


@query.register_fake
def _results(*arguments: Any) -> list[Tensor]:
    return [torch.empty_like(result) for result in arguments[-1]]


@torch.library.custom_op("torch_tln::recall", mutates_args=(), tags=TAGS)
def recall(
    cues: Tensor,
    mask: Tensor | None,
    within: Tensor | None,
    among: Tensor | None,
    exclude: Tensor | None,
    memory: Tensor,
    width: int,
    dtype: torch.dtype,
    details: bool,
    gradient: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What `queries.recall` gives, with values [B, `width`], and a handle for the backward pass.

    That handle holds the table as it is now, since the memory may have changed by then.
    """
    state, arguments = _state_of(memory), Query(cues, mask, within, among, exclude)
    with state.read(compiled=True):
        value, index, similarity = queries.recall(state, arguments, details, gradient=False)
        table, saved = state.table, torch.empty_like(memory)
        if gradient:
            saved = handle_for(
                (table.metric, table.snapshot(), queries.soft_filter(table, arguments))
            )
    return value, index.contiguous(), similarity, saved


@recall.register_fake
def _recalled(cues: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    count, (memory, width, dtype) = cues.shape[0], arguments[4:7]
    value, index = (
        cues.new_empty(count, width, dtype=dtype),
        cues.new_empty(count, dtype=torch.long),
    )
    return value, index, cues.new_empty(count), torch.empty_like(memory)


@torch.library.custom_op("torch_tln::recall_backward", mutates_args=(), tags=TAGS)
def _cue_gradient(gradient: Tensor, cues: Tensor, mask: Tensor | None, saved: Tensor) -> Tensor:
    """Autograd does not run inside an operator, but `torch.func` does."""
    (metric, columns, allowed), parts = _OBJECTS[int(saved)], []
    with no_autocast(cues.device):
        for part in chunks(len(cues), len(columns.points)):

            def soft(some: Tensor, part: slice = part) -> Tensor:
                arguments = Query(cues, mask).with_cues(some, part)
                return queries.soft_values(metric, columns, arguments, allowed.for_cues(part))

            parts.append(torch.func.vjp(soft, cues[part])[1](gradient[part].to(cues.dtype))[0])
    return torch.cat(parts)


@_cue_gradient.register_fake
def _gradient_shape(gradient: Tensor, cues: Tensor, mask: Tensor | None, saved: Tensor) -> Tensor:
    return cues.new_empty(cues.shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:2], output[-1])
    ctx.mark_non_differentiable(*output[1:])
    ctx.unused = (None,) * (len(inputs) - 1)


def _backward(ctx: Any, gradient: Tensor, *others: Tensor) -> tuple[Tensor | None, ...]:
    return _cue_gradient(gradient, *ctx.saved_tensors), *ctx.unused


recall.register_autograd(_backward, setup_context=_save)
