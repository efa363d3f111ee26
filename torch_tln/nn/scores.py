"""The nearest encoder's logits: -|q - k|² / 2, in units of its spread over the keys that q sees.

`soft.nearness` defines them. Here are a form for cues that each see other keys, and a faster one
with a hand-written gradient.
"""

from functools import partial

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.linalg import vector_norm

from torch_tln._utils.numerics import no_autocast
from torch_tln._utils.torch_compat import allows_tf32, in_forward_ad
from torch_tln._utils.tracing import is_eager
from torch_tln.search.sets import Sets
from torch_tln.search.soft import nearness, normalised


def shared_logits(
    cues: Tensor, keys: Tensor, padding: Tensor | None, sharpness: float, search: bool = False
) -> tuple[Tensor, Tensor | None]:
    """The logits [..., L, M] of cues that all ignore the same keys, `padding` [..., 1, M].

    With `search`, also what `nearest_in_sets` gives, if it can be had from the same product.
    """
    if not (is_eager(cues, keys) and cues.numel()) or in_forward_ad():
        return _plain(cues, keys, padding, sharpness), None
    lead, (length, size), count = cues.shape[:-2], cues.shape[-2:], keys.shape[-2]
    if padding is not None:
        padding = padding.expand(*lead, 1, count).reshape(-1, 1, count)
    rows = cues, keys
    if len(lead) != 1:
        rows = cues.reshape(-1, length, size), keys.reshape(-1, count, size)
    search = search and not allows_tf32(cues.device.type)
    logits, winner = _Logits.apply(*rows, padding, sharpness, search)
    return logits.view(*lead, length, count), winner if winner is None else winner.view(*lead, -1)


def masked_softmax(logits: Tensor, hidden: Tensor | None) -> Tensor:
    """The softmax of finite logits over the keys that are not `hidden`; zeros if all are."""
    if hidden is None:
        return logits.softmax(-1)
    barred = hidden.to(logits.dtype)
    return (logits + torch.finfo(logits.dtype).min * barred).softmax(-1) * (1 - barred)


def _plain(cues: Tensor, keys: Tensor, padding: Tensor | None, sharpness: float) -> Tensor:
    valid = torch.ones_like(keys[..., 0])
    if padding is not None:
        valid = valid.masked_fill(padding[..., 0, :], 0)
        # `normalised` measures from the first key, so padding takes the place of a real one.
        keys = torch.where(padding.transpose(-1, -2), _most_seen(keys, valid), keys)
    return sharpness * nearness(*normalised(cues, keys, valid), valid)


def _most_seen(keys: Tensor, viewers: Tensor) -> Tensor:
    """The first key [..., 1, d] with the most `viewers` [..., M], or zeros if none has any."""
    most, row = viewers.expand(keys.shape[:-1]).max(-1, keepdim=True)
    key = keys.detach().gather(-2, row[..., None].expand(*row.shape, keys.shape[-1]))
    return torch.where(most[..., None] > 0, key, 0)


def own_logits(cues: Tensor, keys: Tensor, hidden: Tensor, sharpness: float) -> Tensor:
    """The logits [..., L, M] that each cue would get if its `hidden` keys were not there.

    The keys must be finite. Each cue has its own centre, unit of length and spread, so a key that
    it cannot see affects neither its logits nor their gradient.
    """
    seen = (~hidden).to(cues.dtype)
    origin = _most_seen(keys, seen.sum(-2))
    cues, keys = cues - origin, keys - origin
    # Each key is held in a unit of its own, and `ratio` converts that to the cue's unit.
    size = keys.detach().abs().amax(-1, keepdim=True)
    size = torch.where(size > 0, size, torch.finfo(size.dtype).tiny)
    sizes = size.transpose(-1, -2) * seen
    unit = sizes.amax(-1, keepdim=True)
    unit = torch.where(unit > torch.finfo(size.dtype).tiny, unit, 1)
    ratio = sizes / unit
    far = cues.detach().abs().amax(-1, keepdim=True) / 1e9
    # The origin itself has no size, and a gradient all the same.
    alone = size <= torch.finfo(size.dtype).tiny
    ratio = torch.where(alone.transpose(-1, -2), seen / unit, ratio)
    cues, keys = cues / unit.maximum(far), keys / torch.where(alone, 1, size)

    share = 1 / seen.sum(-1, keepdim=True).clamp(min=1)
    square = ratio * (ratio * keys.square().sum(-1)[..., None, :])
    scores = ratio * (cues @ keys.transpose(-1, -2)) - square / 2
    scores = (scores - share * scores.sum(-1, keepdim=True)) * seen
    centre = share * (ratio @ keys)
    typical = share * square.sum(-1, keepdim=True) - centre.square().sum(-1, keepdim=True)
    typical = typical.clamp(min=0)
    random = typical * (typical + (cues - centre).square().sum(-1, keepdim=True)) / keys.shape[-1]
    variance = share * scores.square().sum(-1, keepdim=True) + random
    return scores * (sharpness * torch.where(variance > 0, variance, 1).rsqrt())


def in_range(centre: Tensor, typical: Tensor, length: Tensor) -> bool:
    """Whether the logits can do without `_plain`, which shifts and rescales with care.

    They cannot where fourth powers might leave the range, or where the keys differ by little more
    than the round-off of their mean. `typical` is t below, and `length` is |q|.
    """
    least = vector_norm(centre, dim=-1).square_().view_as(typical).add_(1e-4)
    spread = typical.sub(least, alpha=1e-6).min().item() > 0
    return spread and typical.max().item() < 5e9 and length.max().item() < 7e4


class _Context(FunctionCtx):
    saved_tensors: tuple[Tensor, ...]
    sharpness: float
    count: Tensor | int


class _Logits(torch.autograd.Function):
    """`_plain` for cues [b, L, d], in a third of the passes over the cues × keys scores.

    With q and k taken from the mean of the n real keys, and t the mean of |k|², the centred scores
    are s = q·k - (|k|² - t) / 2. Their variance counts as v = Σs² / n + t (t + |q|²) / d, and the
    logits are z = sharpness · s / √v.
    """

    @staticmethod
    def forward(
        ctx: _Context,
        cues: Tensor,
        keys: Tensor,
        padding: Tensor | None,
        sharpness: float,
        search: bool,
    ) -> tuple[Tensor, Tensor | None]:
        sets = Sets(keys, padding)
        scored, k = sets.scored(cues), sets.centred
        count = k.shape[1] if padding is None else (~padding).sum(2, keepdim=True)
        ctx.sharpness, ctx.count, inputs = sharpness, count, (cues, keys, padding)
        typical = sets.square.sum(2, keepdim=True).div_(count)
        reach = torch.addcmul(typical, scored.length, scored.length)
        logits = scored.scores.add(typical if padding is None else typical * ~padding, alpha=0.5)
        winner = sets.nearest(cues, scored, padding) if search else None
        if not in_range(sets.centre, typical, scored.length):
            ctx.save_for_backward(*inputs)  # type: ignore[arg-type]
            return _plain(*inputs, sharpness), winner
        variance = vector_norm(logits, dim=2, keepdim=True).square_().div_(count)
        variance.addcmul_(typical, reach, value=1 / k.shape[2])
        factor = variance.rsqrt().mul_(sharpness)
        saved = scored.cues, k, logits.mul_(factor), typical, reach, variance, factor
        ctx.save_for_backward(*inputs, *saved)  # type: ignore[arg-type]
        return logits, winner

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor, _: Tensor | None) -> tuple[Tensor | None, ...]:
        (cues, keys, padding, *saved), count = ctx.saved_tensors, ctx.count
        with no_autocast(cues.device):
            if not saved or torch.is_grad_enabled():  # The gradient is itself differentiated.
                plain = partial(_plain, padding=padding, sharpness=ctx.sharpness)
                return *torch.func.vjp(plain, cues, keys)[1](gradient), None, None, None
            q, k, logits, typical, reach, variance, factor = saved
            # The gradient comes from a softmax: each row sums to zero, and padding has none.
            d_scores = gradient * logits
            along = d_scores.sum(2, keepdim=True)
            d_scores.copy_(logits).mul_(along / (count * -(ctx.sharpness**2)))
            d_scores.add_(gradient).mul_(factor)
            d_random = along.div_(variance).div_(-k.shape[2])  # Twice that of t (t + |q|²).
            d_cues = torch.bmm(d_scores, k).addcmul_(q, d_random * typical)
            d_typical = d_random.mul_(reach + typical).sum(1, keepdim=True).div_(count)
            d_keys = torch.bmm(d_scores.mT, q).addcmul_(k, d_typical - d_scores.sum(1)[..., None])
            d_keys -= d_keys.sum(1, keepdim=True).add_(d_cues.sum(1, keepdim=True)).div_(count)
            if padding is not None:
                d_keys.masked_fill_(padding.mT, 0)
            return d_cues, d_keys, None, None, None
