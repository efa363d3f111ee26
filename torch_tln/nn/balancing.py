"""Keep a layer's slots in use, and report how much each one is."""

import math

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torch_tln._utils.torch_compat import (
    in_backward,
    in_compiled_subgraph,
    in_forward_ad,
    in_transform,
    is_exporting,
)
from torch_tln._utils.tracing import is_eager
from torch_tln.nn.association import Association
from torch_tln.nn.masks import Masks

#: The price of a slot with twice its share of the inputs, in units of the gradient's own spread.
#: A higher one keeps a few more slots in use, but fits data with rare clusters worse.
PRICE = 0.8
#: A tally forgets at a rate of 1/e per this many inputs for each slot.
MEMORY = 64
#: Before PyTorch 2.14, a write inside a compiled checkpoint breaks the backward pass.
_OLD_COMPILER = torch.__version__ < "2.14"


class Balancing(Association):
    """Straight-through, with a gradient that moves idle keys in and crowded keys away.

    That is the gradient of the load-balancing loss Σₘ fₘ aₘ of mixtures of experts, where aₘ is a
    cue's weight on slot m and fₘ is the share of the batch's other cues that chose it. Only the
    keys get it. It is scaled by the task's own gradient, so it follows the size of the loss.

    There is no state, no random choice and no write to a parameter. Processes that average their
    gradients therefore stay equal, without any message of the layer's own.
    """

    def trial(
        self, cues: Tensor, keys: Tensor, masks: Masks, gradient: bool
    ) -> tuple[Tensor, Tensor | None]:
        winner, weights = super().trial(cues, keys, masks, gradient)
        recorded = in_forward_ad() or torch.jit.is_tracing() or is_exporting()
        if weights is None or recorded or (is_eager(keys) and not keys.requires_grad):
            return winner, weights
        return winner, _Priced.apply(weights, self.weights(cues.detach(), keys, masks), winner)


class _Context(FunctionCtx):
    saved_tensors: tuple[Tensor, ...]


class _Priced(torch.autograd.Function):
    """Passes `weights` [L, M] on. The gradient of their `copy` is the price of each slot."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, copy: Tensor, winner: Tensor) -> Tensor:
        return weights.clone()

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[2])

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        (winner,), slots = ctx.saved_tensors, gradient.shape[-1]
        with torch.no_grad():
            spread = (gradient - gradient.mean(-1, keepdim=True)).abs().mean(-1, keepdim=True)
        # Inputs that the loss ignores, such as padding, neither pay nor crowd a slot.
        counted = (spread > 0).to(gradient.dtype)
        count = counted.sum().clamp(min=2)
        chosen = (winner[:, None] == torch.arange(slots, device=winner.device)) * counted
        rate = PRICE * slots / (count - 1) * (spread.sum() / count)
        return gradient, (chosen.sum(0) - chosen) * (rate * counted), None


class Tally:
    """A fading count of the inputs that each slot got.

    It is no buffer, since `DistributedDataParallel` would broadcast that in every forward pass.
    """

    def __init__(self, keys: Tensor) -> None:
        self.counts = torch.zeros(len(keys), dtype=torch.float32, device=keys.device)

    def shares(self, device: torch.device) -> Tensor:
        """The counts as shares, which are all equal before the first input."""
        counts = self._on(device) + 1e-30
        return counts / counts.sum()

    @staticmethod
    def counts_call(cues: Tensor) -> bool:
        """Not under a transform or tracer, nor when a checkpoint repeats the call."""
        if torch.compiler.is_compiling():
            breaks_backward = _OLD_COMPILER and in_compiled_subgraph()
            return not (is_exporting() or in_transform() or breaks_backward)
        return is_eager(cues) and not in_backward() and not torch.is_inference_mode_enabled()

    def add(self, winner: Tensor) -> None:
        if self.counts.device != winner.device:
            self.counts = self._on(winner.device)
        winner, counts = winner.flatten(), self.counts
        counts.mul_(math.e ** (-winner.numel() / (MEMORY * len(counts))))
        counts.scatter_add_(0, winner.clamp(min=0), (winner >= 0).to(counts.dtype))

    def _on(self, device: torch.device) -> Tensor:
        if self.counts.is_meta:
            return torch.zeros_like(self.counts, device=device)
        return self.counts.to(device)
