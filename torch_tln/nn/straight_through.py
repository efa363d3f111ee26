"""The straight-through estimator: one value for each cue, with the gradient of a weighted mean."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_tln import kernels
from torch_tln._utils.numerics import is_accelerator, no_autocast
from torch_tln._utils.torch_compat import allows_tf32, in_forward_ad
from torch_tln._utils.tracing import is_eager
from torch_tln.nn.encoders import is_well_scaled
from torch_tln.nn.masks import NOT_FINITE
from torch_tln.search import compiled_sets

#: The output of a recall from cues, keys and values, computed in PyTorch.
Unfused = Callable[[Tensor, Tensor, Tensor], Tensor]
#: About the seconds that the fused forward and backward passes save for each score.
SAVED_PER_SCORE = 7e-9


def gather_values(values: Tensor, winner: Tensor, complete: bool = False) -> Tensor:
    """The rows `winner` [..., L] of values [..., M, v]: 0 for `NO_KEY`, NaN for `NOT_FINITE`.

    `complete` promises that there is neither of those.
    """
    count, width = values.shape[-2:]
    if complete:
        return values.gather(-2, winner[..., None].expand(*winner.shape, width))
    readable = is_eager(values, winner) and not is_accelerator(winner.device)
    if readable and winner.numel() and width and winner.min().item() >= 0:
        first = torch.arange(0, values.shape[:-1].numel(), count, device=winner.device)
        rows = (winner.reshape(len(first), -1) + first[:, None]).view(-1)
        return values.reshape(-1, width).index_select(0, rows).view(*winner.shape, width)
    rows = winner[..., None]
    output = values.gather(-2, rows.clamp(min=0).expand(*winner.shape, width))
    return output.masked_fill(rows < 0, 0).masked_fill(rows == NOT_FINITE, torch.nan)


def with_gradient(output: Tensor, weights: Tensor, values: Tensor) -> Tensor:
    """`output` to the last bit, giving `weights` the gradient that `weights @ values` would."""
    if is_eager(output, weights, values) and not in_forward_ad():
        return _WithGradient.apply(output, weights, values)
    return output - (weights.detach() - weights) @ values


class _WithGradient(torch.autograd.Function):
    """`with_gradient` without the forward pass's matrix product, whose result is zero."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, weights: Tensor, values: Tensor) -> Tensor:
        ctx.save_for_backward(weights, values)
        return output.clone()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        weights, values = ctx.saved_tensors
        with no_autocast(grad_output.device):
            grad_output, grad_values = grad_output.contiguous(), None
            if torch.is_grad_enabled():  # This term is zero, but second derivatives need it.
                grad_values = (weights - weights.detach()).mT @ grad_output
            return grad_output, grad_output @ values.mT, grad_values


def fused_recall(
    cues: Tensor, keys: Tensor, values: Tensor, sharpness: float, unfused: Unfused
) -> tuple[Tensor, Tensor] | None:
    """Recall the nearest of all keys on the CPU, and leave the softmax to a backward kernel.

    Returns the output [..., L, v] and the winner [..., L], or None where the kernels do not apply.
    """
    if not is_eager(cues, keys, values) or in_forward_ad() or allows_tf32("cpu"):
        return None
    lead = cues.shape[:-1]
    if not (cues.numel() and values.numel()) or is_accelerator(values.device):
        return None
    rows = [part.flatten(0, -3) if len(lead) > 1 else part[None] for part in (cues, keys, values)]
    saved = compiled_sets.SAVED_PER_CALL + SAVED_PER_SCORE * lead.numel() * keys.shape[-2]
    if not (
        compiled_sets.suits(*rows[:2]) and compiled_sets.is_worthwhile("straight_through", saved)
    ):
        return None
    if not (kernels.load("straight_through") and kernels.load("set_search")):
        return None
    if (found := compiled_sets.unmasked(rows[0], rows[1])) is None:
        return None
    centre, q, k, scores, cue_norms, squares, winner = map(torch.from_numpy, found)
    mean_square = squares.mean(1)
    if not is_well_scaled(centre, mean_square, cue_norms):
        return None
    output = _Fused.apply(*rows, (q, k, scores, cue_norms, mean_square, winner), sharpness, unfused)
    return (output if len(lead) == 2 else output.view(*lead, -1)), winner.view(lead)


class _Fused(torch.autograd.Function):
    """For cues [b, L, d]. `search` is what the kernel needs from the search, the winners last."""

    @staticmethod
    def forward(
        ctx: Any,
        cues: Tensor,
        keys: Tensor,
        values: Tensor,
        search: tuple[Tensor, ...],
        sharpness: float,
        unfused: Unfused,
    ) -> Tensor:
        ctx.save_for_backward(cues, keys, values, *search)
        ctx.sharpness, ctx.unfused = sharpness, unfused
        # Autograd would forbid changing the output in place if it were a view.
        return gather_values(values, search[-1]).detach()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        (cues, keys, values, *search), grads = ctx.saved_tensors, None
        with no_autocast(cues.device):
            # The kernel's result cannot be differentiated again, nor mapped over a batch.
            if not torch.is_grad_enabled() and _has_storage(grad_output):
                arguments = search, values, grad_output.contiguous(), ctx.sharpness
                grads = kernels.run("straight_through", lambda module: module.backward(*arguments))
            if grads is None:
                grads = torch.func.vjp(ctx.unfused, cues, keys, values)[1](grad_output)
        return *grads, None, None, None


def _has_storage(tensor: Tensor) -> bool:
    """False for the gradients that `vmap` and `is_grads_batched=True` pass to a backward pass."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True
