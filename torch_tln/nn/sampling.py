"""How a pooling cue explores a set in training."""

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype
from torch_tln._utils.torch_compat import in_transform, outside_transforms
from torch_tln.nn.association import Association
from torch_tln.nn.masks import Masks
from torch_tln.nn.scores import masked_softmax
from torch_tln.search.sets import BROKEN, NONE

#: A pooling cue lies this far out, where its nearest member is one that stands out of the set.
#: From among the members, it would only ever pick a typical one.
REACH = 10.0
#: The mean square length of a head's keys at the start, in the unit of `head_scale`.
HEAD_SQUARE = 10 / 3


class Sampling(Association):
    """Straight-through, with the winner drawn from the softmax of -|q - k|² / 2 in training.

    A cue that always took its nearest member would never learn what the others are worth. These
    logits are not divided by their spread. They start almost equal, and as training draws them
    apart, a cue comes to draw its nearest member, which is what evaluation takes.
    """

    def logits(self, cues: Tensor, keys: Tensor, padding: Tensor | None) -> Tensor:
        """Finite logits [..., L, M], for keys whose padding is zero."""
        return cues @ keys.transpose(-1, -2) - keys.square().sum(-1)[..., None, :] / 2

    def trial(
        self, cues: Tensor, keys: Tensor, masks: Masks, gradient: bool
    ) -> tuple[Tensor, Tensor | None]:
        padding = masks.hidden.padding
        if padding is not None:
            keys = keys.masked_fill(padding.transpose(-1, -2), 0)
        weights = masked_softmax(self.sharpness * self.logits(cues, keys, padding), padding)
        # The Gumbel-max trick: with exponential Eₘ, aₘ / Eₘ is the largest as often as aₘ says.
        waits = -(1 - _uniform(weights)).log() + 1e-20
        best, winner = (weights.detach() / waits).max(-1)
        winner = winner.masked_fill(best == 0, NONE).masked_fill(weights[..., 0].isnan(), BROKEN)
        return winner, weights if gradient else None


class RawSampling(Sampling):
    """`Sampling` among members of any scale, which no projection has brought to a known one.

    The logits' unit follows the set and not the cue. Its square is the variance of the logits for a
    cue at zero, plus that which a cue of length `REACH` in a random direction would add.
    """

    def logits(self, cues: Tensor, keys: Tensor, padding: Tensor | None) -> Tensor:
        valid = torch.ones_like(keys[..., :1])
        if padding is not None:
            valid = valid.masked_fill(padding.transpose(-1, -2), 0)
        share = valid / valid.sum(-2, keepdim=True).clamp(min=1)
        size = keys.detach().abs().amax((-2, -1), keepdim=True).clamp(min=REACH)
        cues, keys = cues / size, keys / size
        centre = (share * keys).sum(-2, keepdim=True)
        keys = (keys - centre) * valid
        rest = -(keys * (centre + keys / 2)).sum(-1, keepdim=True)
        rest = rest - (share * rest).sum(-2, keepdim=True)
        added = (REACH / size * keys).square().mean(-1, keepdim=True)
        variance = (share * (rest.square() + added)).sum(-2, keepdim=True).detach()
        scores = cues @ keys.transpose(-1, -2) + rest.transpose(-1, -2)
        return scores * torch.where(variance > 0, variance, 1).rsqrt()


def head_scale(members: Tensor, padding: Tensor | None, head_dim: int) -> Tensor:
    """The factor [..., 1, 1, 1] on a head's cues and keys that makes its first draws nearly even.

    A new `nn.Linear` gives a member x [dim] entries of mean square (|x|² + 1) / (3 dim). Only the
    members count here, so the projection is free to sharpen the draws. Padding must be zero.
    """
    count, dim = members.shape[-2:]
    real = count if padding is None else (~padding).sum(-1).clamp(min=1)
    square = members.detach().to(compute_dtype(members.dtype)).square().sum((-2, -1)) / real
    return (HEAD_SQUARE * 3 * dim / (head_dim * (square + 1))).sqrt()[..., None, None, None]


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
