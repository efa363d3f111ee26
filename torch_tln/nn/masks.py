"""Attention's masks, checked and brought into one form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tln._utils.numerics import is_accelerator
from torch_tln._utils.tracing import is_eager
from torch_tln.search.key_mask import NO_KEY, NOT_FINITE, KeyMask

__all__ = ["NOT_FINITE", "NO_KEY", "UNMASKED", "KeyMask", "Masks", "sees_non_finite"]

#: An entry of a float mask that is this low hides its key, as -inf does. Models often write -1e4,
#: -1e9 or the dtype's minimum, and such a key must not count towards the spread of the scores.
MASK_THRESHOLD = -1e3


@dataclass(frozen=True)
class Masks:
    """The keys to ignore, and a `bias` [..., 1 or L, M] for the logits of the others.

    PyTorch's Transformer layers turn every boolean mask into zeros and -inf, which adds nothing. On
    the host such a bias is None from the start. On an accelerator, finding that out costs a wait,
    so the bias stays until `without_zero_bias`, or until a search that has to wait in any case.
    """

    hidden: KeyMask
    bias: Tensor | None = None

    @staticmethod
    def of(
        cues: Tensor, keys: Tensor, padding: Tensor | None, pairs: Tensor | None, causal: bool
    ) -> "Masks":
        """From a `key_padding_mask` [..., M] and an `attn_mask` [L, M] or [..., L, M]."""
        padding_bias = bias = None
        if padding is not None:
            _check("key_padding_mask", padding, keys.shape[:-1])
            padding, padding_bias = _split(padding[..., None, :])
        if pairs is not None:
            wanted = (*cues.shape[:-1], keys.shape[-2])
            _check("attn_mask", pairs, wanted[-2:] if pairs.ndim == 2 else wanted)
            pairs, bias = _split(pairs.expand(*pairs.shape[:-2], *wanted[-2:]))
        if padding_bias is not None:
            bias = padding_bias if bias is None else bias + padding_bias
        return Masks(KeyMask(padding, pairs, bool(causal)), bias)

    @property
    def only_padding(self) -> bool:
        """Whether all cues of a set see the same keys, and nothing is added to the logits."""
        return self.bias is None and not self.hidden.per_cue

    def without_zero_bias(self) -> "Masks":
        """These masks, with None for a bias on an accelerator that is all zeros."""
        if self.bias is not None and is_accelerator(self.bias.device) and _is_zero(self.bias):
            return Masks(self.hidden)
        return self

    def zero_hidden(self, rows: Tensor) -> Tensor:
        """Keys or values [..., M, ·] that are safe to multiply by zero weights.

        Since 0 · NaN is NaN, padding becomes zero. If each cue has its own mask, so does every
        entry that is not finite, and `sees_non_finite` finds the cues that this would deceive.
        """
        if self.hidden.padding is not None:
            rows = rows.masked_fill(self.hidden.padding.transpose(-1, -2), 0)
        return rows.nan_to_num(0, 0, 0) if self.hidden.per_cue else rows


UNMASKED = Masks(KeyMask())


def sees_non_finite(cues: Tensor, hidden: Tensor, *rows: Tensor) -> Tensor:
    """[..., L, 1]: whether a cue, or one of the `rows` [..., M, ·] that it sees, is not finite."""
    non_finite = torch.stack([~part.isfinite().all(-1) for part in rows]).any(0)[..., None, :]
    return (non_finite & ~hidden).any(-1, keepdim=True) | ~cues.isfinite().all(-1, keepdim=True)


def _check(name: str, mask: Tensor, wanted: tuple[int, ...]) -> None:
    if mask.dtype != torch.bool and not mask.is_floating_point():
        raise ValueError(f"{name} must be boolean, true for what to ignore, not {mask.dtype}.")
    fits = mask.ndim == len(wanted) and mask.shape[-1] == wanted[-1]
    if not (fits and all(got in (1, size) for got, size in zip(mask.shape, wanted, strict=True))):
        raise ValueError(f"{name} must be of shape {tuple(wanted)}, not {tuple(mask.shape)}.")


def _split(mask: Tensor) -> tuple[Tensor, Tensor | None]:
    """What a mask hides, and what it adds to the other logits, if anything."""
    if mask.dtype == torch.bool:
        return mask, None
    hidden = mask <= MASK_THRESHOLD
    bias = torch.where(hidden, 0, mask)
    return hidden, None if not is_accelerator(bias.device) and _is_zero(bias) else bias


def _is_zero(bias: Tensor) -> bool:
    return is_eager(bias) and not bias.requires_grad and not bias.any()
