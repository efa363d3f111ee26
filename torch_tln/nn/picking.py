"""Each cue's one value, and the gradient of a mixture to go with it."""

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torch_tln._utils.numerics import no_autocast
from torch_tln._utils.torch_compat import in_forward_ad
from torch_tln._utils.tracing import is_eager
from torch_tln.search.sets import BROKEN


def picked(values: Tensor, winner: Tensor) -> Tensor:
    """The rows `winner` [..., L] of values [..., M, v]: zeros for `NONE`, and NaN for `BROKEN`."""
    count, width = values.shape[-2:]
    if is_eager(values, winner) and winner.numel() and width and winner.min().item() >= 0:
        first = torch.arange(0, values.shape[:-1].numel(), count, device=winner.device)
        rows = (winner.reshape(len(first), -1) + first[:, None]).view(-1)
        return values.reshape(-1, width).index_select(0, rows).view(*winner.shape, width)
    rows = winner[..., None]
    output = values.gather(-2, rows.clamp(min=0).expand(*winner.shape, width))
    return output.masked_fill(rows < 0, 0).masked_fill(rows == BROKEN, torch.nan)


def with_gradient(output: Tensor, weights: Tensor, values: Tensor) -> Tensor:
    """`output` to the last bit, giving `weights` the gradient that `weights @ values` would."""
    if is_eager(output, weights, values) and not in_forward_ad():
        return _Through.apply(output, weights, values)
    return output - (weights.detach() - weights) @ values


class _Context(FunctionCtx):
    saved_tensors: tuple[Tensor, ...]


class _Through(torch.autograd.Function):
    """The same without the product in the forward pass, where it is zero."""

    @staticmethod
    def forward(ctx: _Context, output: Tensor, weights: Tensor, values: Tensor) -> Tensor:
        ctx.save_for_backward(weights, values)
        return output.clone()

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        weights, values = ctx.saved_tensors
        with no_autocast(gradient.device):
            gradient, d_values = gradient.contiguous(), None
            if torch.is_grad_enabled():  # It is zero, but its own gradient is not.
                d_values = (weights - weights.detach()).mT @ gradient
            return gradient, gradient @ values.mT, d_values
