"""The layers' two encoders, for a batch of key sets and with gradients.

An encoder gives each cue a weight aₘ for each key, and so the target state Σ aₘ x*ₘ. The *winner*
is the key on whose attractor the network settles. Cues are [..., L, d] and keys [..., M, d].
"""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_tln._utils.numerics import (
    chunks,
    is_accelerator,
    no_autocast,
    to_compute_dtype,
    to_float64,
)
from torch_tln._utils.torch_compat import allows_tf32, in_forward_ad
from torch_tln._utils.tracing import is_eager
from torch_tln.codec.factor import dependence_tolerance
from torch_tln.nn.masks import NOT_FINITE, KeyMask, Masks, sees_non_finite
from torch_tln.nn.network import MaskedChain
from torch_tln.search.sets import KeySets, by_shortlists, chunk_width, nearest_in_sets
from torch_tln.search.soft import nearness, normalised

DEPENDENT_KEYS = (
    'Some keys are linearly dependent, so encoder="pinv" cannot tell them apart, and a memory '
    'would refuse them. They share their weights. Use encoder="nearest", which takes any keys.'
)


class Selection(NamedTuple):
    """Each cue's `winner` [..., L], and the `weights` [..., L, M] that carry its gradient.

    With `complete`, the host already knows that every winner is a row of the keys.
    """

    winner: Tensor
    weights: Tensor | None = None
    complete: bool = False


@dataclass(frozen=True)
class SetEncoder(ABC):
    """`sharpness` is the spread of the logits, for an encoder that has any."""

    sharpness: float
    #: Whether the weights are a softmax of logits, and so non-negative with a sum of one.
    has_logits: ClassVar[bool]

    @abstractmethod
    def weights(self, cues: Tensor, keys: Tensor, masks: Masks) -> Tensor:
        """The weights [..., L, M], which are zero for hidden keys."""

    @abstractmethod
    def settle(self, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        """Only the winner: the row that each cue settles on, or `NO_KEY`, or `NOT_FINITE`."""

    def select(self, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        """Both the winner and the weights. An encoder may share work between them."""
        return self.settle(cues, keys, masks)._replace(weights=self.weights(cues, keys, masks))


class PseudoInverse(SetEncoder):
    """The weights write each cue as a linear combination of the keys."""

    has_logits = False

    def weights(self, cues: Tensor, keys: Tensor, masks: Masks) -> Tensor:
        return self._rounded(self._coefficients(cues, keys, masks), keys)

    def settle(self, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        return Selection(self.select(cues.detach(), keys.detach(), masks).winner)

    def select(self, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        exact, hidden = self._coefficients(cues, keys, masks), masks.hidden.merged(cues, keys)
        broken = ~exact.isfinite().all(-1).to(keys.device)
        if hidden is not None:
            broken = broken | sees_non_finite(cues, hidden, keys)[..., 0]
        winner = MaskedChain(masks, hidden, keys).winner(exact).masked_fill(broken, NOT_FINITE)
        return Selection(winner, self._rounded(exact, keys))

    @staticmethod
    def _coefficients(cues: Tensor, keys: Tensor, masks: Masks) -> Tensor:
        hidden, keys = masks.hidden.merged(cues, keys), masks.zero_hidden(keys)
        if hidden is not None and masks.hidden.per_cue:
            visible = torch.where(hidden[..., None], 0, keys[..., None, :, :])
            exact = coefficients(cues.nan_to_num(0, 0, 0)[..., None, :], visible)[..., 0, :]
        else:
            exact = coefficients(cues, keys)
        return exact if hidden is None else exact.masked_fill(hidden.to(exact.device), 0)

    @staticmethod
    def _rounded(exact: Tensor, like: Tensor) -> Tensor:
        """The weights in the dtype of `like`, scaled down where their gradient might overflow."""
        excess = (exact.detach().abs().amax(-1, keepdim=True) / 1e6).clamp(min=1)
        return to_compute_dtype(exact / excess, like)


def coefficients(cues: Tensor, keys: Tensor) -> Tensor:
    """Each cue as a least-squares combination [..., L, M] of the keys, as `to_float64` places it.

    This is the exact pseudo-inverse for all keys that a memory accepts. Directions in which the
    keys are dependent up to their round-off are left out, and a key of zeros gets no weight.
    """
    count, size = keys.shape[-2:]
    if count > size:
        raise ValueError(
            f'encoder="pinv" needs linearly independent keys, and {count} keys of {size} entries '
            'cannot be. Use encoder="nearest", or wider keys.'
        )
    # A memory accepts M keys only if each is further than this share of its length from the span
    # of the others. Scaled to the length √M, such keys have no singular value below it.
    tolerance = dependence_tolerance(keys.dtype)
    cues, keys = to_float64(cues), to_float64(keys)
    largest = keys.detach().abs().amax(-1, keepdim=True)
    nonzero = (largest > 0).sum(-2, keepdim=True).to(keys.dtype)
    scale = largest * vector_norm(keys.detach() / largest, dim=-1, keepdim=True) / nonzero.sqrt()
    scale = torch.where(largest == 0, 1, scale)
    # The SVD would raise for a key that is not finite, so its set gets NaN afterwards.
    finite = largest.isfinite().all(-2, keepdim=True)
    keys = torch.where(finite, keys / scale, 0)
    inverse = torch.linalg.pinv(keys, atol=tolerance, rtol=0.0)
    if is_eager(keys):
        rank = (keys.detach() * inverse.detach().mT).sum((-2, -1), keepdim=True)
        if (finite & (rank < nonzero - 0.5)).any():
            warnings.warn(DEPENDENT_KEYS, RuntimeWarning, stacklevel=1)
    return cues @ inverse / torch.where(finite, scale.mT, torch.nan)


class Nearest(SetEncoder):
    """The nearest key wins, and the weights are a softmax of -|q - k|² / 2.

    Those logits are in units of their spread over the keys that the cue q sees; see `nearness`.
    """

    has_logits = True

    def weights(self, cues: Tensor, keys: Tensor, masks: Masks) -> Tensor:
        hidden = masks.hidden.merged(cues, keys)
        if hidden is not None and masks.hidden.per_cue:
            cues, keys = cues.nan_to_num(0, 0, 0), masks.zero_hidden(keys)
            logits = _per_cue_logits(cues, keys, hidden, self.sharpness)
        else:
            logits, _ = _shared_logits(cues, keys, hidden, self.sharpness, search=False)
        if masks.bias is not None:
            logits = logits + masks.bias.to(logits.dtype)
        return masked_softmax(logits, hidden)

    def settle(self, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        bias = None if masks.bias is None else masks.bias.detach()
        on_device = is_accelerator(cues.device) and is_eager(cues, keys)
        if on_device and (found := by_shortlists(cues, keys, masks.hidden, bias)):
            return Selection(found.rows, complete=found.complete)
        if bias is None or masks.without_zero_bias().bias is None:
            return Selection(nearest_in_sets(cues, keys, masks.hidden))
        return Selection(self._biased_winner(cues.detach(), keys.detach(), masks.hidden, bias))

    def select(self, cues: Tensor, keys: Tensor, masks: Masks) -> Selection:
        if not masks.only_padding:
            return super().select(cues, keys, masks)
        padding = masks.hidden.padding
        logits, winner = _shared_logits(cues, keys, padding, self.sharpness, search=True)
        found = self.settle(cues, keys, masks) if winner is None else Selection(winner)
        return found._replace(weights=masked_softmax(logits, padding))

    def _biased_winner(self, cues: Tensor, keys: Tensor, hidden: KeyMask, bias: Tensor) -> Tensor:
        """The winner once `bias` is added to the logits.

        The largest logit only decides which bias wins. The exact search then decides among the keys
        that have this bias.
        """
        found, finite = [], keys.isfinite().all(-1)[..., None, :]
        parts = [slice(0, None)]
        if is_eager(cues, keys):
            width = chunk_width(4 * keys.shape[:-1].numel(), cues.device)
            parts = list(chunks(cues.shape[-2], width))
        for part in parts:
            some, own = cues[..., part, :], hidden.of_cues(part)
            added = bias if bias.shape[-2] == 1 else bias[..., part, :]
            added = added.expand(*some.shape[:-1], keys.shape[-2])
            if own.per_cue:
                own = KeyMask(own.padding, own.merged(some, keys, part.start))
            weights = self.weights(some, keys, Masks(own, added))
            # A key that is not finite stays visible, so that the search reports it.
            others = (added != added.gather(-1, weights.argmax(-1, keepdim=True))) & finite
            others = others if own.pairs is None else others | own.pairs
            winner = nearest_in_sets(some, keys, KeyMask(own.padding, others))
            found.append(winner.masked_fill(weights[..., 0].isnan(), NOT_FINITE))
        return torch.cat(found, -1)


def masked_softmax(logits: Tensor, hidden: Tensor | None) -> Tensor:
    """The softmax of finite logits over the keys that are not `hidden`; zeros if all are."""
    if hidden is None:
        return logits.softmax(-1)
    hidden = hidden.to(logits.dtype)
    return (logits + torch.finfo(logits.dtype).min * hidden).softmax(-1) * (1 - hidden)


def _shared_logits(
    cues: Tensor, keys: Tensor, padding: Tensor | None, sharpness: float, search: bool
) -> tuple[Tensor, Tensor | None]:
    """The logits [..., L, M] of cues that all ignore the same keys, `padding` [..., 1, M].

    With `search`, the second result is the winner, if the same matrix product can give it.
    """
    if not (is_eager(cues, keys) and cues.numel()) or in_forward_ad():
        return _reference_logits(cues, keys, padding, sharpness), None
    lead, (length, size), count = cues.shape[:-2], cues.shape[-2:], keys.shape[-2]
    if padding is not None:
        padding = padding.expand(*lead, 1, count).reshape(-1, 1, count)
    if len(lead) != 1:
        cues, keys = cues.reshape(-1, length, size), keys.reshape(-1, count, size)
    # On an accelerator, a second product costs less than the waits of a search among these scores.
    search = search and not (is_accelerator(cues.device) or allows_tf32(cues.device.type))
    logits, winner = _Logits.apply(cues, keys, padding, sharpness, search)
    return logits.view(*lead, length, count), winner if winner is None else winner.view(*lead, -1)


def _reference_logits(
    cues: Tensor, keys: Tensor, padding: Tensor | None, sharpness: float
) -> Tensor:
    """`_shared_logits` for any scale of the data, and for every transform of PyTorch."""
    valid = torch.ones_like(keys[..., 0])
    if padding is not None:
        valid = valid.masked_fill(padding[..., 0, :], 0)
        # `normalised` measures from the first key, so a real key takes the place of the padding.
        keys = torch.where(padding.transpose(-1, -2), _most_seen_key(keys, valid), keys)
    return sharpness * nearness(*normalised(cues, keys, valid), valid)


def _most_seen_key(keys: Tensor, seen_by: Tensor) -> Tensor:
    """The first key [..., 1, d] with the largest count `seen_by` [..., M]; zeros if all are 0."""
    most, row = seen_by.expand(keys.shape[:-1]).max(-1, keepdim=True)
    key = keys.detach().gather(-2, row[..., None].expand(*row.shape, keys.shape[-1]))
    return torch.where(most[..., None] > 0, key, 0)


def _per_cue_logits(cues: Tensor, keys: Tensor, hidden: Tensor, sharpness: float) -> Tensor:
    """The logits [..., L, M] that each cue would get if its `hidden` keys were not there.

    The keys must be finite. Each cue has its own centre, unit of length and spread, so a key that
    it cannot see affects neither its logits nor their gradient. `_Logits` has the formula.
    """
    seen, tiny = (~hidden).to(cues.dtype), torch.finfo(cues.dtype).tiny
    origin = _most_seen_key(keys, seen.sum(-2))
    cues, keys = cues - origin, keys - origin
    # Each key is divided by its own size, and `ratio` converts from that to the cue's unit.
    size = keys.detach().abs().amax(-1, keepdim=True)
    size = torch.where(size > 0, size, tiny)
    sizes = size.transpose(-1, -2) * seen
    unit = sizes.amax(-1, keepdim=True)
    unit = torch.where(unit > tiny, unit, 1)
    # The key at the origin has size zero. It is left unscaled, so that it keeps its gradient.
    at_origin = size <= tiny
    ratio = torch.where(at_origin.transpose(-1, -2), seen / unit, sizes / unit)
    # A cue so far away that only its direction counts is scaled down, before its square overflows.
    far = cues.detach().abs().amax(-1, keepdim=True) / 1e9
    cues, keys = cues / unit.maximum(far), keys / torch.where(at_origin, 1, size)

    share = 1 / seen.sum(-1, keepdim=True).clamp(min=1)
    square = ratio * (ratio * keys.square().sum(-1)[..., None, :])
    scores = ratio * (cues @ keys.transpose(-1, -2)) - square / 2
    scores = (scores - share * scores.sum(-1, keepdim=True)) * seen
    centre = share * (ratio @ keys)
    mean_square = share * square.sum(-1, keepdim=True) - centre.square().sum(-1, keepdim=True)
    mean_square = mean_square.clamp(min=0)
    mean_distance = mean_square + (cues - centre).square().sum(-1, keepdim=True)
    floor = mean_square * mean_distance / keys.shape[-1]
    variance = share * scores.square().sum(-1, keepdim=True) + floor
    return scores * (sharpness * torch.where(variance > 0, variance, 1).rsqrt())


def is_well_scaled(centre: Tensor, mean_square: Tensor, cue_norms: Tensor) -> bool:
    """Whether the formula of `_Logits` is accurate without shifting and rescaling the data.

    It is not where fourth powers might leave the range of float32, or where the keys differ by
    little more than the round-off of their mean, the `centre`.
    """
    offset = vector_norm(centre, dim=-1).square_().view_as(mean_square).add_(1e-4)
    distinct = mean_square.sub(offset, alpha=1e-6).min().item() > 0
    return distinct and mean_square.max().item() < 5e9 and cue_norms.max().item() < 7e4


class _Logits(torch.autograd.Function):
    """`_reference_logits` for cues [b, L, d], in a third of the passes over the scores.

    Take q and k from the mean of the n real keys. Let t be the mean of |k|², `mean_square`, so that
    t + |q|² is the mean of |q - k|², `mean_distance`. The logits are sharpness · s / √v, with the
    centred scores s = q·k - (|k|² - t) / 2 and their variance v = Σs² / n + t (t + |q|²) / d. The
    second term is a `floor`, which keeps the variance away from zero.
    """

    @staticmethod
    def forward(
        ctx: Any, cues: Tensor, keys: Tensor, padding: Tensor | None, sharpness: float, search: bool
    ) -> tuple[Tensor, Tensor | None]:
        sets = KeySets(keys, padding)
        scored, k = sets.scored(cues), sets.centred
        count = k.shape[1] if padding is None else (~padding).sum(2, keepdim=True)
        ctx.sharpness, ctx.count, inputs = sharpness, count, (cues, keys, padding)
        mean_square = sets.square.sum(2, keepdim=True).div_(count)
        mean_distance = torch.addcmul(mean_square, scored.length, scored.length)
        shift = mean_square if padding is None else mean_square * ~padding
        logits = scored.scores.add(shift, alpha=0.5)
        winner = sets.nearest(cues, scored, padding) if search else None
        if not is_well_scaled(sets.centre, mean_square, scored.length):
            ctx.save_for_backward(*inputs)
            return _reference_logits(*inputs, sharpness), winner
        variance = vector_norm(logits, dim=2, keepdim=True).square_().div_(count)
        variance.addcmul_(mean_square, mean_distance, value=1 / k.shape[2])
        factor = variance.rsqrt().mul_(sharpness)
        saved = scored.cues, k, logits.mul_(factor), mean_square, mean_distance, variance, factor
        ctx.save_for_backward(*inputs, *saved)
        return logits, winner

    @staticmethod
    def backward(ctx: Any, grad_logits: Tensor, _: Tensor | None) -> tuple[Tensor | None, ...]:
        (cues, keys, padding, *saved), count = ctx.saved_tensors, ctx.count
        with no_autocast(cues.device):
            # Only the reference serves badly scaled data and second derivatives.
            if not saved or torch.is_grad_enabled():
                reference = partial(_reference_logits, padding=padding, sharpness=ctx.sharpness)
                return *torch.func.vjp(reference, cues, keys)[1](grad_logits), None, None, None
            q, k, logits, mean_square, mean_distance, variance, factor = saved
            # The gradient comes from a softmax, so each row sums to zero and is zero at padding.
            grad_scores = grad_logits * logits
            along = grad_scores.sum(2, keepdim=True)
            grad_scores.copy_(logits).mul_(along / (count * -(ctx.sharpness**2)))
            grad_scores.add_(grad_logits).mul_(factor)
            # This is twice the gradient of t (t + |q|²).
            grad_floor = along.div_(variance).div_(-k.shape[2])
            grad_cues = torch.bmm(grad_scores, k).addcmul_(q, grad_floor * mean_square)
            grad_t = grad_floor.mul_(mean_distance + mean_square).sum(1, keepdim=True).div_(count)
            grad_keys = torch.bmm(grad_scores.mT, q)
            grad_keys.addcmul_(k, grad_t - grad_scores.sum(1)[..., None])
            # Cues and keys were centred on the keys' mean, so the keys share that mean's gradient.
            grad_keys -= grad_keys.sum(1, True).add_(grad_cues.sum(1, True)).div_(count)
            if padding is not None:
                grad_keys.masked_fill_(padding.mT, 0)
            return grad_cues, grad_keys, None, None, None
