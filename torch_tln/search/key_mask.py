"""The keys that each cue of a set ignores, and what stands for a cue without an answer."""

from dataclasses import dataclass

import torch
from torch import Tensor

#: In place of a row: the cue sees no key.
NO_KEY = -1
#: In place of a row: the cue, or a key that it sees, is not finite.
NOT_FINITE = -2


@dataclass(frozen=True)
class KeyMask:
    """The keys to ignore. Both tensors are true for those, and broadcast over the sets.

    `padding` [..., 1, M] holds for all cues, and `pairs` [..., L, M] for each on its own. With
    `causal`, cue i also ignores the keys after key i.
    """

    padding: Tensor | None = None
    pairs: Tensor | None = None
    causal: bool = False

    @property
    def per_cue(self) -> bool:
        return self.causal or self.pairs is not None

    def of_cues(self, part: slice) -> "KeyMask":
        """The mask of some of the cues. `merged` must be told where they start."""
        pairs = None if self.pairs is None else self.pairs[..., part, :]
        return KeyMask(self.padding, pairs, self.causal)

    def merged(self, cues: Tensor, keys: Tensor, first: int = 0) -> Tensor | None:
        """One mask [..., 1 or L, M], for `cues` [..., L, d] that start at position `first`."""
        mask = self.pairs
        if self.causal:
            position = torch.arange(first, first + cues.shape[-2], device=cues.device)
            later = position[:, None] < torch.arange(keys.shape[-2], device=cues.device)
            mask = later if mask is None else mask | later
        if self.padding is None:
            return mask
        return self.padding if mask is None else mask | self.padding
