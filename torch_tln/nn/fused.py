"""Straight-through recall on the CPU without masks, whose softmax waits for the backward pass.

It gives what `Association` does in general, with one kernel in place of many small operations.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torch_tln._utils.numerics import no_autocast
from torch_tln._utils.torch_compat import allows_tf32, in_forward_ad
from torch_tln._utils.tracing import is_eager
from torch_tln.kernels import jit
from torch_tln.nn.picking import picked
from torch_tln.nn.scores import in_range
from torch_tln.search import compiled_sets

#: Scores that are worth another thread.
GRAIN = 1 << 15

#: The same recall from cues, keys and values, in a form that can be differentiated again.
General = Callable[[Tensor, Tensor, Tensor], Tensor]


def fused_recall(
    cues: Tensor, keys: Tensor, values: Tensor, sharpness: float, general: General
) -> tuple[Tensor, Tensor] | None:
    """The output [..., L, v] and the winner [..., L], or None if the general form is needed."""
    if not is_eager(cues, keys, values) or in_forward_ad() or allows_tf32("cpu"):
        return None
    lead = cues.shape[:-1]
    if not (cues.numel() and values.numel() and values.is_cpu):
        return None
    rows = [part.flatten(0, -3) if len(lead) > 1 else part[None] for part in (cues, keys, values)]
    if (search := compiled_sets.unmasked(rows[0], rows[1])) is None:
        return None
    centre, q, k, scores, lengths, squares, winner = map(torch.from_numpy, search)
    typical, loops = squares.mean(1), jit.load("torch_tln.nn.gradient_kernel")
    if loops is None or not in_range(centre, typical, lengths):
        return None
    state = q, k, scores, lengths, typical, winner
    output = _Fused.apply(*rows, state, (sharpness, general, loops))
    return (output if len(lead) == 2 else output.view(*lead, -1)), winner.view(lead)


class _Context(FunctionCtx):
    saved_tensors: tuple[Tensor, ...]
    options: tuple[float, General, ModuleType]


class _Fused(torch.autograd.Function):
    """For cues [b, L, d]. The `state` is the start of the kernel's arguments."""

    @staticmethod
    def forward(
        ctx: _Context,
        cues: Tensor,
        keys: Tensor,
        values: Tensor,
        state: tuple[Tensor, ...],
        options: tuple[float, General, ModuleType],
    ) -> Tensor:
        ctx.save_for_backward(cues, keys, values, *state)
        ctx.options = options
        return picked(values, state[-1]).detach()  # A view could not be changed in place.

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Any, ...]:
        (cues, keys, values, *state), (sharpness, general, loops) = ctx.saved_tensors, ctx.options
        with no_autocast(cues.device):
            if torch.is_grad_enabled():  # The gradient is itself differentiated.
                return *torch.func.vjp(general, cues, keys, values)[1](gradient), None, None
            gradient = gradient.contiguous()
            pull = torch.bmm(gradient, values.mT)
            d_cues, d_keys, d_values = (part.new_empty(part.shape) for part in (cues, keys, values))
            parts = *state, gradient, pull, d_cues, d_keys, d_values
            arrays = [jit.array(part) for part in parts]

            def some(start: int, stop: int) -> None:
                loops.backward(*(array[start:stop] for array in arrays), float(sharpness))

            jit.in_parallel(some, len(pull), -(-GRAIN // pull[0].numel()))
            d_cues.baddbmm_(pull, state[1])
            return d_cues, d_keys.baddbmm_(pull.mT, state[0]), d_values, None, None
