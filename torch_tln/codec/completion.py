"""Fill in what a cue is missing, for an affine encoder."""

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, to_compute_dtype, to_float64


def complete_from_span(cues: Tensor, keys: Tensor, mask: Tensor) -> Tensor:
    """Fill the missing entries from the mixture of keys that best explains the observed ones.

    This is least squares on the observed entries. What the keys cannot explain there estimates
    the noise, and sets a ridge that keeps it from being amplified; a clean cue gets no ridge.
    """
    p, (count, size) = to_float64(keys), keys.shape
    shared = len(mask) == 1
    filled = []
    for part in chunks(len(cues), size if shared else count * size):
        seen = to_float64(mask if shared else mask[part])
        q = to_float64(cues[part]).reshape(len(seen), -1, size)
        power, modes = torch.linalg.eigh((p * seen[:, None]) @ p.T)
        present = (power > 1e-12 * power[:, -1:])[:, None]
        power, load = torch.where(present, power[:, None], 1), present * (q @ p.T @ modes)
        unexplained = q.square().sum(-1) - (load.square() / power).sum(-1)
        freedom = seen.sum(-1, keepdim=True) - present.sum(-1)
        ridge = count * unexplained.clamp(min=0) / freedom.clamp(min=1)
        mixture = load / (power + ridge[..., None]) @ modes.mT
        filled.append((mixture @ p).flatten(0, 1))
    return torch.where(mask, cues, to_compute_dtype(torch.cat(filled), cues))
