"""Questions to a memory as operators, which `torch.compile` does not look into.

An operator takes only tensors and numbers, so it finds its memory through a *ticket*, a tensor that
stands for a Python object. It reads the memory when it runs, and so sees later stores.
"""

import itertools
import weakref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, no_autocast
from torch_tln.recall import direct
from torch_tln.search.space import rows_of

_OBJECTS: dict[int, Any] = {}
_numbers = itertools.count()


def ticket_for(thing: object) -> Tensor:
    """A tensor that stands for `thing`, and keeps it alive for as long as it lives itself."""
    number = next(_numbers)
    ticket, _OBJECTS[number] = torch.tensor([number], device="cpu"), thing
    weakref.finalize(ticket.untyped_storage(), _OBJECTS.pop, number)
    return ticket


@torch.library.custom_op("torch_tln::ask", mutates_args=())
def ask(
    memory: Tensor, name: str, inputs: list[Tensor | None], numbers: list[int], like: list[Tensor]
) -> list[Tensor]:
    """The function of this `name` in `direct`, whose results have the shapes and dtypes `like`.

    `memory` is the ticket of a weak reference.
    """
    bank = _OBJECTS[int(memory)]().bank
    with bank.lock:
        return [result.contiguous() for result in getattr(direct, name)(bank, *inputs, *numbers)]


@ask.register_fake
def _results(*arguments: Any) -> list[Tensor]:
    return [torch.empty_like(result) for result in arguments[-1]]


@torch.library.custom_op("torch_tln::recall", mutates_args=())
def recall(
    cues: Tensor,
    mask: Tensor | None,
    within: Tensor | None,
    memory: Tensor,
    width: int,
    dtype: torch.dtype,
    details: bool,
    gradient: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What `direct.recall` gives, with values [B, `width`], and a ticket for the backward pass.

    That ticket holds the contents as they are now, since the memory may have changed by then.
    """
    bank = _OBJECTS[int(memory)]().bank
    with bank.lock:
        value, index, *rest = direct.recall(bank, cues, mask, within, direct.Question(details))
        ticket = ticket_for(bank.contents.shared()) if gradient else torch.empty_like(memory)
    return value, index, rest[0] if rest else cues.new_empty(len(cues)), ticket


@recall.register_fake
def _recalled(cues: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    count, (memory, width, dtype) = cues.shape[0], arguments[2:5]
    value, index = (
        cues.new_empty(count, width, dtype=dtype),
        cues.new_empty(count, dtype=torch.long),
    )
    return value, index, cues.new_empty(count), torch.empty_like(memory)


@torch.library.custom_op("torch_tln::recall_backward", mutates_args=())
def _cue_gradient(gradient: Tensor, cues: Tensor, mask: Tensor | None, ticket: Tensor) -> Tensor:
    """Autograd does not run inside an operator, but `torch.func` does."""
    contents, parts = _OBJECTS[int(ticket)], []
    with no_autocast(cues.device):
        for part in chunks(len(cues), len(contents)):
            soft = partial(direct.softened, contents, mask=rows_of(mask, part))
            parts.append(torch.func.vjp(soft, cues[part])[1](gradient[part].to(cues.dtype))[0])
    return torch.cat(parts)


@_cue_gradient.register_fake
def _gradient_shape(gradient: Tensor, cues: Tensor, mask: Tensor | None, ticket: Tensor) -> Tensor:
    return cues.new_empty(cues.shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:2], output[-1])
    ctx.mark_non_differentiable(*output[1:])
    ctx.unused = (None,) * (len(inputs) - 1)


def _backward(ctx: Any, gradient: Tensor, *others: Tensor) -> tuple[Tensor | None, ...]:
    return _cue_gradient(gradient, *ctx.saved_tensors), *ctx.unused


recall.register_autograd(_backward, setup_context=_save)
