"""Fill in what a cue is missing, and judge how well the rest supports an answer."""

import torch
from torch import Tensor

from torch_tln._numerics import chunks, cosine, is_abstract, lowered, precise
from torch_tln.codec.ranking import nearest_observed

#: With fewer observed entries than this, the best match may well be chance.
FEW = 64
#: ... and is accepted only if chance gives so clear a lead less often than this.
CHANCE = 0.01


def complete_from_span(cues: Tensor, keys: Tensor, mask: Tensor) -> Tensor:
    """Fill the missing entries from the mixture of keys that best explains the observed ones.

    This is least squares on the observed entries. What the keys cannot explain there estimates
    the noise, and sets a ridge that keeps it from being amplified; a clean cue gets no ridge.
    """
    p, (count, size) = precise(keys), keys.shape
    shared = len(mask) == 1
    filled = []
    for part in chunks(len(cues), size if shared else count * size):
        seen = precise(mask if shared else mask[part])
        q = precise(cues[part]).reshape(len(seen), -1, size)
        power, modes = torch.linalg.eigh((p * seen[:, None]) @ p.T)
        present = (power > 1e-12 * power[:, -1:])[:, None]
        power, load = torch.where(present, power[:, None], 1), present * (q @ p.T @ modes)
        unexplained = q.square().sum(-1) - (load.square() / power).sum(-1)
        freedom = seen.sum(-1, keepdim=True) - present.sum(-1)
        ridge = count * unexplained.clamp(min=0) / freedom.clamp(min=1)
        mixture = load / (power + ridge[..., None]) @ modes.mT
        filled.append((mixture @ p).flatten(0, 1))
    return torch.where(mask, cues, lowered(torch.cat(filled), cues))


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
