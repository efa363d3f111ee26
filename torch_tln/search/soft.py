"""Nearest-key recall softened to a softmax, which gives a gradient where the true one is zero."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_tln._utils.numerics import chunks
from torch_tln._utils.torch_compat import in_transform
from torch_tln.search.filter import Filter
from torch_tln.search.metric import mask_rows


def normalised(cues: Tensor, keys: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Cues [..., L, d] and keys [..., M, d], shifted and scaled so that the keys are of size one.

    `valid` [..., M] is one for real keys, which come first, and zero for padding.
    """
    first, present = keys[..., :1, :], valid[..., None]
    keys = (keys - first) * present
    centre = keys.sum(-2, keepdim=True) / present.sum(-2, keepdim=True).clamp(min=1)
    keys, cues = (keys - centre) * present, cues - first - centre
    size = keys.detach().abs().amax((-2, -1), keepdim=True)
    size = torch.where(size > 0, size, 1)
    # A cue so far away that only its direction counts is drawn in, before its square overflows.
    far = cues.detach().abs().amax(-1, keepdim=True) / 1e9
    return cues / size.maximum(far), keys / size


def nearness(cues: Tensor, keys: Tensor, valid: Tensor, seen: Tensor | None = None) -> Tensor:
    """-|q - k|² / 2 [..., L, M] for `normalised` inputs, in units of its spread over the keys.

    The spread includes what it would be for keys in random directions, which keeps it away from
    zero where all keys tie. `seen` [1 or L, d] marks the entries that count.
    """
    square = keys.square().sum(-1)[..., None, :]
    if seen is None:
        scores = cues @ keys.mT - square / 2
    else:
        scores = (cues * seen) @ keys.mT - seen @ keys.square().mT / 2
    weight = (valid / valid.sum(-1, keepdim=True).clamp(min=1))[..., None, :]
    scores = scores - (weight * scores).sum(-1, keepdim=True)
    typical = (weight * square).sum(-1, keepdim=True)
    random = typical * (typical + cues.square().sum(-1, keepdim=True)) / keys.shape[-1]
    variance = (weight * scores.square()).sum(-1, keepdim=True) + random
    return scores * torch.where(variance > 0, variance, 1).rsqrt()


def straight_through(hard: Tensor, soft: Tensor) -> Tensor:
    """`hard` to the last bit, with the gradient of `soft` added to its own."""
    return hard - (soft.detach() - soft).to(hard.dtype)


def soft_recall(
    cues: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None, allowed: Filter
) -> Tensor:
    """The softmax mixture [B, v] of the `allowed` values, never holding all cues × keys at once."""
    # All end up as copies, so a later change cannot reach what the backward pass reads.
    keys, values = keys.to(cues.dtype), values.to(cues.dtype, copy=True)
    valid = torch.ones_like(keys[:, 0])
    if allowed.visible is not None:
        valid, allowed = valid * allowed.visible, allowed._replace(visible=allowed.visible.clone())
    cues, keys = normalised(cues, keys, valid)

    def mixture(part: slice) -> Tensor:
        seen = mask_rows(mask, part)
        logits = nearness(cues[part], keys, valid, None if seen is None else seen.to(cues.dtype))
        if (hidden := allowed.for_cues(part).hidden(0, len(keys))) is not None:
            logits = logits.masked_fill(hidden, torch.finfo(logits.dtype).min)
        return logits.softmax(1) @ values

    parts = list(chunks(len(cues), len(keys)))
    if len(parts) == 1 or in_transform():  # `torch.func` allows no checkpoints.
        return torch.cat([mixture(part) for part in parts])
    return torch.cat([checkpoint(mixture, part, use_reentrant=False) for part in parts])
