"""Notice pixels that come on one scale, such as 0 to 255, to a memory that holds another."""

import warnings
from collections import Counter

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype
from torch_tln._utils.torch_compat import in_transform
from torch_tln._utils.tracing import is_abstract

SCALES = (1, 255, 65535)
#: Batches looked at for each dtype, and again whenever the memory has doubled.
LOOKS = 4


class ScaleWatch:
    """Compares the first few batches of each dtype with the stored keys, and warns once."""

    def __init__(self, metric: str) -> None:
        self._looks: Counter[object] = Counter()
        self._done = metric == "cosine"  # Directions have no scale.

    def has_seen(self, name: str, data: object, keys: Tensor) -> bool:
        """Whether there is no need to look at a batch like this any more."""
        return self._done or self._looks[_kind(name, data, keys)] >= LOOKS

    def look(self, name: str, data: object, rows: Tensor, keys: Tensor) -> None:
        """`data` is a batch as the caller gave it, and `rows` [B, d] is the same as a tensor."""
        if self.has_seen(name, data, keys) or in_transform() or is_abstract(rows):
            return
        self._looks[_kind(name, data, keys)] += 1
        given, stored = _brightness(rows), _brightness(keys)
        if given is None or stored is None:
            return
        # Pictures have a mean of a few hundredths of their scale at the least.
        theirs, ours = (next((s for s in SCALES if mean <= 1.5 * s), 0) for mean in (given, stored))
        if theirs and ours and theirs != ours and 1 / 5 < given / stored * ours / theirs < 5:
            self._done = True
            warnings.warn(
                f"The stored patterns seem to range from 0 to {ours} (mean {stored:.3g}), and "
                f"{name} from 0 to {theirs} (mean {given:.3g}). Numbers keep their value here, so "
                f"bring both to one scale: multiply {name} by {ours} / {theirs}.",
                stacklevel=2,
            )


def _kind(name: str, data: object, keys: Tensor) -> object:
    return name, getattr(data, "dtype", None), keys.shape[0].bit_length()


def _brightness(rows: Tensor) -> float | None:
    """The mean of a sample, which noise barely moves. None if it is too small to be of pixels."""
    sample = rows.detach()[:: 1 + len(rows) // 64].to(compute_dtype(rows.dtype))
    mean, size = torch.stack([sample.mean(), sample.square().mean().sqrt()]).tolist()
    return mean if mean > 0.1 * size else None
