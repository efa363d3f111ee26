"""How a layer gets its output from an encoder, in training and in evaluation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.torch_compat import (
    in_forward_ad,
    in_transform,
    is_exporting,
    outside_transforms,
)
from torch_tln._utils.tracing import is_eager
from torch_tln.nn.encoders import Selection, SetEncoder, masked_softmax
from torch_tln.nn.masks import NO_KEY, NOT_FINITE, Masks, sees_non_finite
from torch_tln.nn.network import MaskedChain
from torch_tln.nn.straight_through import fused_recall, gather_values, with_gradient
from torch_tln.search.soft import straight_through

#: The weight of the load-balancing loss, in units of the spread of the task's gradient. A higher
#: one keeps a few more slots in use, but fits data with rare clusters worse.
BALANCING_WEIGHT = 0.8
#: Pooling without heads multiplies its cues by this, so that the nearest member is one that stands
#: out of the set. A cue that lay among the members would only ever pick a typical one.
CUE_SCALE = 10.0


class Inputs(NamedTuple):
    """One call of a layer: `cues` [..., L, d], `keys` [..., M, d] and `values` [..., M, v].

    `dropout` [..., L, M] holds the factors by which dropout multiplies the shares.
    """

    cues: Tensor
    keys: Tensor
    values: Tensor
    masks: Masks
    dropout: Tensor | None
    need_shares: bool


class Outputs(NamedTuple):
    """The `output` [..., L, v], the `shares` [..., L, M] of the values in it, and the `winner`.

    The shares may be None unless they were asked for. The winner [..., L] is None for a mixture.
    """

    output: Tensor
    shares: Tensor | None
    winner: Tensor | None


class Strategy(ABC):
    """A way to compute a layer's output and its gradient. It has no state."""

    #: Whether the winner is drawn at random, from logits that depend on the scale of the keys.
    samples = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def __call__(self, encoder: SetEncoder, inputs: Inputs) -> Outputs:
        """The outputs, for cues, keys and values that are all float32 or all float64."""


@dataclass(frozen=True)
class Mixture(Strategy):
    """A weighted mean of the values, by the state that the network has at the time `horizon`."""

    horizon: float
    adjoint: bool = False

    def __call__(self, encoder: SetEncoder, inputs: Inputs) -> Outputs:
        cues, keys, values, masks, dropout, _ = inputs
        hidden, weights = masks.hidden.merged(cues, keys), encoder.weights(cues, keys, masks)
        chain = MaskedChain(masks, hidden, keys)
        shares = chain.shares(weights, self.horizon, self.adjoint, encoder.has_logits)
        shares = shares if dropout is None else shares * dropout
        output = shares @ masks.zero_hidden(values)
        if hidden is not None and masks.hidden.per_cue:
            output = output.masked_fill(sees_non_finite(cues, hidden, keys, values), torch.nan)
        return Outputs(output, shares, None)


class Winner(Strategy):
    """The value of the key on which the network settles. Only that value gets a gradient."""

    def select(self, encoder: SetEncoder, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        """The winner. A subclass adds weights, whose gradient the output then takes as its own."""
        return encoder.settle(cues, keys, masks)

    def __call__(self, encoder: SetEncoder, inputs: Inputs) -> Outputs:
        cues, keys, values, masks, dropout, need_shares = inputs
        winner, weights, complete = self.select(encoder, cues, keys, masks)
        output, shares = gather_values(values, winner, complete), None
        if dropout is not None:
            output = output * dropout.gather(-1, winner.clamp(min=0)[..., None])
        if need_shares:
            shares = _one_hot(winner, keys, complete)
            shares = shares if dropout is None else shares * dropout
        if weights is not None:
            weights = weights if dropout is None else weights * dropout
            output = with_gradient(output, weights, masks.zero_hidden(values))
            shares = None if shares is None else straight_through(shares, weights)
        return Outputs(output, shares, winner)


class StraightThrough(Winner):
    """The winner's value, with the gradient of the encoder's weights."""

    def select(self, encoder: SetEncoder, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        if _needs_weights(cues, keys, masks):
            return encoder.select(cues, keys, masks)
        return super().select(encoder, cues, keys, masks)


class FusedStraightThrough(StraightThrough):
    """`StraightThrough`, through a kernel for the nearest encoder without masks or dropout."""

    def __call__(self, encoder: SetEncoder, inputs: Inputs) -> Outputs:
        cues, keys, values, masks, dropout, need_shares = inputs
        unmasked = masks.only_padding and masks.hidden.padding is None
        plain = encoder.has_logits and unmasked and dropout is None and not need_shares
        if plain and _needs_weights(cues, keys, masks):

            def unfused(cues: Tensor, keys: Tensor, values: Tensor) -> Tensor:
                same = Inputs(cues, keys, values, masks, None, False)
                return StraightThrough()(encoder, same).output

            if found := fused_recall(cues, keys, values, encoder.sharpness, unfused):
                return Outputs(found[0], None, found[1])
        return super().__call__(encoder, inputs)


class Balancing(StraightThrough):
    """Straight-through, with a gradient that moves idle keys in and crowded keys away.

    That is the gradient of the load-balancing loss Σₘ fₘ aₘ of mixtures of experts, where aₘ is a
    cue's weight on slot m and fₘ is the share of the batch's other cues that chose it. Only the
    keys get it. It is scaled by the task's own gradient, so it follows the size of the loss.

    There is no state, no random choice and no write to a parameter. Processes that average their
    gradients therefore stay equal, without any message of the layer's own.
    """

    def select(self, encoder: SetEncoder, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        winner, weights, _ = found = super().select(encoder, cues, keys, masks)
        # Forward-mode derivatives, traces and exports cannot hold a custom backward pass.
        unsupported = in_forward_ad() or torch.jit.is_tracing() or is_exporting()
        if weights is None or unsupported or (is_eager(keys) and not keys.requires_grad):
            return found
        key_weights = encoder.weights(cues.detach(), keys, masks)
        return found._replace(weights=_BalancingLoss.apply(weights, key_weights, winner))


class _BalancingLoss(torch.autograd.Function):
    """Returns `weights` [L, M]. Their copy `key_weights` gets the load-balancing gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, key_weights: Tensor, winner: Tensor) -> Tensor:
        return weights.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[2])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        (winner,), slots = ctx.saved_tensors, grad.shape[-1]
        with torch.no_grad():
            spread = (grad - grad.mean(-1, keepdim=True)).abs().mean(-1, keepdim=True)
        # Inputs that the task's loss ignores, such as padding, are left out of this loss too.
        counted = (spread > 0).to(grad.dtype)
        count = counted.sum().clamp(min=2)
        chosen = (winner[:, None] == torch.arange(slots, device=winner.device)) * counted
        rate = BALANCING_WEIGHT * slots / (count - 1) * (spread.sum() / count)
        return grad, (chosen.sum(0) - chosen) * (rate * counted), None


class Sampling(Winner):
    """Straight-through, with the winner drawn from the softmax of -|q - k|² / 2.

    A cue that always took its nearest member would never learn what the others are worth. These
    logits are not divided by their spread. They start almost equal, and as training moves them
    apart, a cue comes to draw its nearest member, which is what evaluation takes.
    """

    samples = True

    def logits(self, cues: Tensor, keys: Tensor, padding: Tensor | None) -> Tensor:
        """Finite logits [..., L, M], for keys whose padding is zero."""
        return cues @ keys.transpose(-1, -2) - keys.square().sum(-1)[..., None, :] / 2

    def select(self, encoder: SetEncoder, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        padding = masks.hidden.padding
        logits = self.logits(cues, masks.zero_hidden(keys), padding)
        weights = masked_softmax(encoder.sharpness * logits, padding)
        # The Gumbel-max trick: with exponential Eₘ, aₘ / Eₘ is the largest with probability aₘ.
        exponential = -(1 - _uniform(weights)).log() + 1e-20
        best, winner = (weights.detach() / exponential).max(-1)
        winner = winner.masked_fill(best == 0, NO_KEY).masked_fill(
            weights[..., 0].isnan(), NOT_FINITE
        )
        return Selection(winner, weights if _needs_weights(cues, keys, masks) else None)


class RawSampling(Sampling):
    """`Sampling` among members of any scale, which no projection has brought to a known one.

    The logits' unit follows the set and not the cue. Its square is the variance of the logits for a
    cue at zero, plus that which a cue of length `CUE_SCALE` in a random direction would add.
    """

    def logits(self, cues: Tensor, keys: Tensor, padding: Tensor | None) -> Tensor:
        valid = torch.ones_like(keys[..., :1])
        if padding is not None:
            valid = valid.masked_fill(padding.transpose(-1, -2), 0)
        share = valid / valid.sum(-2, keepdim=True).clamp(min=1)
        size = keys.detach().abs().amax((-2, -1), keepdim=True).clamp(min=CUE_SCALE)
        cues, keys = cues / size, keys / size
        centre = (share * keys).sum(-2, keepdim=True)
        keys = (keys - centre) * valid
        at_zero = -(keys * (centre + keys / 2)).sum(-1, keepdim=True)
        at_zero = at_zero - (share * at_zero).sum(-2, keepdim=True)
        added = (CUE_SCALE / size * keys).square().mean(-1, keepdim=True)
        variance = (share * (at_zero.square() + added)).sum(-2, keepdim=True).detach()
        scores = cues @ keys.transpose(-1, -2) + at_zero.transpose(-1, -2)
        return scores * torch.where(variance > 0, variance, 1).rsqrt()


def _one_hot(winner: Tensor, keys: Tensor, complete: bool) -> Tensor:
    """The shares [..., L, M] of the winners: zeros for `NO_KEY`, and NaN for `NOT_FINITE`."""
    rows, count = winner[..., None], keys.shape[-2]
    if complete:
        return keys.new_zeros(*winner.shape, count).scatter_(-1, rows, 1)
    shares = rows == torch.arange(count, device=keys.device)
    return shares.to(keys.dtype).masked_fill(rows == NOT_FINITE, torch.nan)


def _needs_weights(cues: Tensor, keys: Tensor, masks: Masks) -> bool:
    """Whether a gradient may be asked of the weights. Under a transform, that cannot be known."""
    given = [tensor for tensor in (cues, keys, masks.bias) if tensor is not None]
    if in_forward_ad() or not is_eager(*given):
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)


def _uniform(like: Tensor) -> Tensor:
    """Uniform noise. Under a `vmap` that allows no randomness, all samples share one draw."""
    shape, device, dtype = like.shape, like.device, like.dtype
    if torch.compiler.is_compiling() or not in_transform():
        return torch.rand_like(like)
    try:
        return torch.rand(shape, device=device, dtype=dtype)
    except RuntimeError:
        with outside_transforms():
            return torch.rand(shape, device=device, dtype=dtype)
