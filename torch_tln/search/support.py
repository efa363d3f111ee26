"""How well the observed entries of a cue support an answer."""

import torch
from torch import Tensor

from torch_tln._numerics import chunks, cosine, is_abstract, precise
from torch_tln.search.ranking import nearest_observed

#: With fewer observed entries than this, the best match may well be chance.
FEW = 64
#: ... and is accepted only if chance gives so clear a lead less often than this.
CHANCE = 0.01


def key_similarity(cues: Tensor, keys: Tensor, mask: Tensor | None, index: Tensor) -> Tensor:
    """The cosine [B] between each cue and keys[index] on the observed entries; zero for -1."""
    similarities = []
    for part in [slice(None)] if is_abstract(cues) else chunks(*cues.shape):
        key = keys.index_select(0, index[part].clamp(min=0)).to(cues.dtype)
        if mask is not None:
            key = key * mask.expand_as(cues)[part]
        similarities.append(cosine(cues[part], key))
    return torch.cat(similarities) * (index >= 0)


def identified(cues: Tensor, keys: Tensor, mask: Tensor, index: Tensor) -> Tensor:
    """Whether the observed entries single out keys[index]: [B] bool.

    The key must be strictly the nearest on them. Among random points in k dimensions, the ratio of
    the two smallest distances has (d₁ / d₂)ᵏ uniform on [0, 1], which gives the test for few.
    """
    observed = mask.sum(1)
    if len(keys) == 1:
        return (observed > 0).expand(len(cues))
    rival = nearest_observed(cues, keys, mask, exclude=index)
    own, other = (
        ((precise(cues) - precise(keys[row])) * precise(mask)).norm(dim=1) for row in (index, rival)
    )
    clear = (own / other) ** precise(observed) <= CHANCE
    nearest, clear = (own < other).to(cues.device), clear.to(cues.device)
    return (nearest & (clear | (observed >= FEW))) | (observed == cues.shape[1])
