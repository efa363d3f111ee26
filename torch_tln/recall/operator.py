"""A recall as the operator `torch_tln::recall`, which `torch.compile` does not look into.

An operator takes only tensors and numbers, so it finds its memory through a *ticket*, a tensor that
stands for a Python object. It reads the memory when it runs, and so sees later stores.
"""

import itertools
import weakref
from typing import Any

import torch
from torch import Tensor

from torch_tln._numerics import no_autocast
from torch_tln.recall.direct import Question, answer
from torch_tln.search.soft import soft_gradient

_OBJECTS: dict[int, Any] = {}
_numbers = itertools.count()


def ticket_for(thing: object) -> Tensor:
    """A tensor that stands for `thing`, and keeps it alive for as long as it lives itself."""
    number = next(_numbers)
    ticket, _OBJECTS[number] = torch.tensor([number], device="cpu"), thing
    weakref.finalize(ticket.untyped_storage(), _OBJECTS.pop, number)
    return ticket


@torch.library.custom_op("torch_tln::recall", mutates_args=())
def recall(
    cues: Tensor,
    mask: Tensor | None,
    memory: Tensor,
    width: int,
    dtype: torch.dtype,
    details: bool,
    gradient: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The values [B, `width`], the ids and similarities [B], and a ticket for the backward pass.

    `memory` is the ticket of a weak reference. The last ticket holds the rows as they are now,
    since the memory may have changed by the time of the backward pass.
    """
    bank = _OBJECTS[int(memory)]().bank
    with bank.lock:
        value, *rest = answer(bank, cues, mask, Question(details))
        rows = (bank.contents.shared().keys, bank.contents.values) if gradient else None
    index, similarity = rest or _blank_details(cues)
    return value, index, similarity, ticket_for(rows) if gradient else torch.empty_like(memory)


def _blank_details(cues: Tensor) -> tuple[Tensor, Tensor]:
    return cues.new_empty(cues.shape[0], dtype=torch.long), cues.new_empty(cues.shape[0])


@recall.register_fake
def _shapes(
    cues: Tensor, mask: Tensor | None, memory: Tensor, width: int, dtype: torch.dtype, *flags: bool
) -> tuple[Tensor, ...]:
    value = cues.new_empty(cues.shape[0], width, dtype=dtype)
    return value, *_blank_details(cues), torch.empty_like(memory)


@torch.library.custom_op("torch_tln::recall_backward", mutates_args=())
def _cue_gradient(gradient: Tensor, cues: Tensor, mask: Tensor | None, rows: Tensor) -> Tensor:
    keys, values = _OBJECTS[int(rows)]
    with no_autocast(cues.device):
        return soft_gradient(gradient, cues, keys, values, mask)


@_cue_gradient.register_fake
def _gradient_shape(gradient: Tensor, cues: Tensor, mask: Tensor | None, rows: Tensor) -> Tensor:
    return cues.new_empty(cues.shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:2], output[-1])
    ctx.mark_non_differentiable(*output[1:])
    ctx.unused = (None,) * (len(inputs) - 1)


def _backward(ctx: Any, gradient: Tensor, *others: Tensor) -> tuple[Tensor | None, ...]:
    return _cue_gradient(gradient, *ctx.saved_tensors), *ctx.unused


recall.register_autograd(_backward, setup_context=_save)
