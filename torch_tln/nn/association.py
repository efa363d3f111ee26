"""Store a batch of key sets and recall from them in one differentiable call."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import chunks, compute_dtype, no_autocast
from torch_tln._utils.torch_compat import in_forward_ad
from torch_tln._utils.tracing import is_eager
from torch_tln._utils.validation import one_of, positive
from torch_tln.nn.fused import fused_recall
from torch_tln.nn.masks import Masks
from torch_tln.nn.network import evolved, settled
from torch_tln.nn.picking import picked, with_gradient
from torch_tln.nn.scores import masked_softmax, own_logits, shared_logits
from torch_tln.search.sets import BROKEN, Hidden, nearest_in_sets
from torch_tln.search.soft import straight_through


class Answer(NamedTuple):
    """The `output` [..., L, v], the `shares` [..., L, M] of the values in it, and the `winner`.

    The shares are None unless they were asked for, and the winner [..., L] is None for a mixture.
    """

    output: Tensor
    shares: Tensor | None
    winner: Tensor | None


@dataclass(frozen=True)
class Association:
    """What the layers share; see `MemoryAttention` for the fields.

    An encoder gives each cue a weight aₘ per key, and so the target Σ aₘ x*ₘ. The network turns
    those weights into shares of the values: soft ones after a finite time, one-hot once settled.
    """

    encoder: str
    gradient: str
    horizon: float
    sharpness: float

    def __post_init__(self) -> None:
        one_of("encoder", self.encoder, ("pinv", "nearest"))
        one_of("gradient", self.gradient, ("horizon", "adjoint", "straight-through"))
        positive("horizon", self.horizon)
        positive("sharpness", self.sharpness)

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self).items())

    def __call__(
        self,
        cues: Tensor,
        keys: Tensor,
        values: Tensor,
        masks: Masks,
        *,
        training: bool,
        dropout: float = 0.0,
        need_shares: bool = False,
    ) -> Answer:
        """Recall cues [..., L, d] from keys [..., M, d] with values [..., M, v]."""
        if keys.shape[-2] == 0:
            raise ValueError("There are no keys to recall from. Give each set at least one.")
        if masks.bias is not None and self.encoder == "pinv" and is_eager(masks.bias):
            raise ValueError(
                'encoder="pinv" has no logits to add a float mask to. Use a boolean mask, one of '
                'zeros and -inf, or encoder="nearest".'
            )
        result = torch.promote_types(cues.dtype, values.dtype)
        dtype = compute_dtype(torch.promote_types(result, keys.dtype))
        result = result if result.is_floating_point else dtype
        with no_autocast(cues.device):
            cues, keys, values = cues.to(dtype), keys.to(dtype), values.to(dtype)
            kept = None
            if training and dropout > 0:
                kept = cues.new_ones(*cues.shape[:-1], keys.shape[-2])
                kept = nn.functional.dropout(kept, dropout)
            if training and self.gradient != "straight-through":
                output, shares, winner = self._mixture(cues, keys, values, masks, kept)
            else:
                output, shares, winner = self._choice(
                    cues, keys, values, masks, kept, training, need_shares
                )
            shares = shares.to(result) if need_shares and shares is not None else None
            return Answer(output.to(result), shares, winner)

    def _mixture(
        self, cues: Tensor, keys: Tensor, values: Tensor, masks: Masks, kept: Tensor | None
    ) -> Answer:
        hidden = masks.hidden.merged(cues, keys)
        weights = self.weights(cues, keys, masks)
        chain = _Order(masks.hidden, hidden, keys)
        adjoint, mixture = self.gradient == "adjoint", self.encoder == "nearest"
        shares = evolved(chain.closed(weights), chain.valid, self.horizon, adjoint, mixture)
        shares = chain.opened(shares)
        shares = shares if kept is None else shares * kept
        output = shares @ _cleaned(values, masks.hidden)
        if hidden is not None and masks.hidden.per_cue:
            output = output.masked_fill(_spoilt(cues, hidden, keys, values), torch.nan)
        return Answer(output, shares, None)

    def _choice(
        self,
        cues: Tensor,
        keys: Tensor,
        values: Tensor,
        masks: Masks,
        kept: Tensor | None,
        training: bool,
        need_shares: bool,
    ) -> Answer:
        if training:
            gradient = _wants_gradient(cues, keys, masks.bias)
            if gradient and kept is None and not need_shares and self._is_plain(masks):

                def general(*rows: Tensor) -> Tensor:
                    return self(rows[0], rows[1], rows[2], masks, training=True).output

                if found := fused_recall(cues, keys, values, self.sharpness, general):
                    return Answer(found[0], None, found[1])
            winner, weights = self.trial(cues, keys, masks, gradient)
        else:
            winner, weights = self.choose(cues, keys, masks), None
        output, shares = picked(values, winner), None
        if kept is not None:
            output = output * kept.gather(-1, winner.clamp(min=0)[..., None])
        if need_shares:
            shares = winner[..., None] == torch.arange(keys.shape[-2], device=keys.device)
            shares = shares.to(keys.dtype).masked_fill((winner == BROKEN)[..., None], torch.nan)
            shares = shares if kept is None else shares * kept
        if weights is not None:
            weights = weights if kept is None else weights * kept
            output = with_gradient(output, weights, _cleaned(values, masks.hidden))
            shares = None if shares is None else straight_through(shares, weights)
        return Answer(output, shares, winner)

    def _is_plain(self, masks: Masks) -> bool:
        """Whether a trial is the nearest of all keys, with the softmax's gradient and no more."""
        unmasked = masks.bias is None and masks.hidden.padding is None and not masks.hidden.per_cue
        return unmasked and self.encoder == "nearest" and type(self).trial is Association.trial

    def trial(
        self, cues: Tensor, keys: Tensor, masks: Masks, gradient: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The winner in training and, for a `gradient`, the weights that stand in for it."""
        if not gradient:
            return self.choose(cues, keys, masks), None
        if self.encoder == "pinv" or masks.hidden.per_cue or masks.bias is not None:
            return self.choose(cues, keys, masks), self.weights(cues, keys, masks)
        padding = masks.hidden.padding
        logits, winner = shared_logits(cues, keys, padding, self.sharpness, search=True)
        winner = self.choose(cues, keys, masks) if winner is None else winner
        return winner, masked_softmax(logits, padding)

    def weights(self, cues: Tensor, keys: Tensor, masks: Masks) -> Tensor:
        """The encoder's weights [..., L, M], which are zero for hidden keys."""
        hidden, per_cue = masks.hidden.merged(cues, keys), masks.hidden.per_cue
        if per_cue:
            cues, keys = cues.nan_to_num(0, 0, 0), _cleaned(keys, masks.hidden)
        if self.encoder == "pinv":
            if hidden is None or not per_cue:
                return coefficients(cues, _cleaned(keys, masks.hidden))
            own = torch.where(hidden[..., None], 0, keys[..., None, :, :])
            return coefficients(cues[..., None, :], own)[..., 0, :]
        if hidden is not None and per_cue:
            logits = own_logits(cues, keys, hidden, self.sharpness)
        else:
            logits = shared_logits(cues, keys, hidden, self.sharpness)[0]
        if masks.bias is not None:
            logits = logits + masks.bias.to(logits.dtype)
        return masked_softmax(logits, hidden)

    def choose(self, cues: Tensor, keys: Tensor, masks: Masks) -> Tensor:
        """The row [..., L] that each cue settles on, or `NONE`, or `BROKEN`."""
        if self.encoder == "nearest" and masks.bias is None:
            return nearest_in_sets(cues, keys, masks.hidden)
        cues, keys = cues.detach(), keys.detach()
        if self.encoder == "nearest" and masks.bias is not None:
            return self._biased(cues, keys, masks.hidden, masks.bias.detach())
        weights, hidden = self.weights(cues, keys, masks), masks.hidden.merged(cues, keys)
        chain = _Order(masks.hidden, hidden, keys)
        winner = chain.row(settled(chain.closed(weights), chain.valid))
        broken = ~weights.isfinite().all(-1)
        if hidden is not None:
            broken = broken | _spoilt(cues, hidden, keys)[..., 0]
        return winner.masked_fill(broken, BROKEN)

    def _biased(self, cues: Tensor, keys: Tensor, hidden: Hidden, bias: Tensor) -> Tensor:
        """The winner once `bias` is added to the logits. Among equal biases it is still exact."""
        found, sound = [], keys.isfinite().all(-1)[..., None, :]
        parts = [slice(0, None)]
        if is_eager(cues, keys):
            parts = list(chunks(cues.shape[-2], 4 * keys.shape[:-1].numel()))
        for part in parts:
            some, pairs = cues[..., part, :], hidden.pairs
            own = Hidden(
                hidden.padding, None if pairs is None else pairs[..., part, :], hidden.causal
            )
            added = bias if bias.shape[-2] == 1 else bias[..., part, :]
            added = added.expand(*some.shape[:-1], keys.shape[-2])
            if own.per_cue:
                own = Hidden(own.padding, own.merged(some, keys, part.start))
            weights = self.weights(some, keys, Masks(own, added))
            level = added.gather(-1, weights.argmax(-1, keepdim=True))
            others = (added != level) & sound
            others = others if own.pairs is None else others | own.pairs
            winner = nearest_in_sets(some, keys, Hidden(own.padding, others))
            found.append(winner.masked_fill(weights[..., 0].isnan(), BROKEN))
        return torch.cat(found, -1)


class _Order:
    """The keys as the chain holds them, hidden ones last: a gap would be a spurious memory."""

    def __init__(self, parts: Hidden, hidden: Tensor | None, keys: Tensor) -> None:
        self.order = None
        if hidden is not None and (parts.padding is not None or parts.pairs is not None):
            self.order = hidden.to(torch.uint8).argsort(dim=-1, stable=True)
            hidden = hidden.gather(-1, self.order)
        self.valid = torch.ones_like(keys[..., None, :, 0]) if hidden is None else ~hidden
        self.valid = self.valid.to(keys.dtype)

    def closed(self, weights: Tensor) -> Tensor:
        return weights if self.order is None else weights.gather(-1, self.order.expand_as(weights))

    def opened(self, shares: Tensor) -> Tensor:
        if self.order is None:
            return shares
        return torch.zeros_like(shares).scatter(-1, self.order.expand_as(shares), shares)

    def row(self, place: Tensor) -> Tensor:
        """The row [..., L] of the key at each place in the chain; -1 stays."""
        if self.order is None:
            return place
        rows = self.order.expand(*place.shape, -1).gather(-1, place.clamp(min=0)[..., None])
        return torch.where(place < 0, place, rows[..., 0])


def _wants_gradient(*inputs: Tensor | None) -> bool:
    given = [tensor for tensor in inputs if tensor is not None]
    if in_forward_ad() or not is_eager(*given):
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)


def _cleaned(rows: Tensor, hidden: Hidden) -> Tensor:
    """Keys or values in which a hidden one cannot spoil a product, since 0 · NaN is NaN."""
    if hidden.padding is not None:
        rows = rows.masked_fill(hidden.padding.transpose(-1, -2), 0)
    return rows.nan_to_num(0, 0, 0) if hidden.per_cue else rows


def _spoilt(cues: Tensor, hidden: Tensor, *rows: Tensor) -> Tensor:
    """[..., L, 1]: whether a cue, or one of the `rows` [..., M, ·] that it sees, is not finite."""
    flawed = torch.stack([~part.isfinite().all(-1) for part in rows]).any(0)[..., None, :]
    return (flawed & ~hidden).any(-1, keepdim=True) | ~cues.isfinite().all(-1, keepdim=True)


def coefficients(cues: Tensor, keys: Tensor) -> Tensor:
    """The pseudo-inverse encoder's weights [..., L, M]: each cue as a combination of the keys.

    A ridge at round-off level keeps dependent keys from breaking the solve. A blank key gets zero.
    """
    count, size = keys.shape[-2:]
    if count > size:
        raise ValueError(
            f'encoder="pinv" needs linearly independent keys, and {count} keys of {size} entries '
            'cannot be. Use encoder="nearest", or wider keys.'
        )
    scale = keys.detach().abs().amax(-1, keepdim=True)
    scale = torch.where(scale > 0, scale, 1)
    keys, far = keys / scale, cues.detach().abs().amax(-1, keepdim=True) / scale.amax(-2, True)
    gram = keys @ keys.mT
    ridge = 16 * torch.finfo(keys.dtype).eps * gram.diagonal(0, -2, -1)
    gram = gram + torch.diag_embed(torch.where(ridge > 0, ridge, 1))
    load = (cues / (far / 1e6).clamp(min=1)) @ keys.mT
    return load @ torch.linalg.inv_ex(gram).inverse / scale.mT
