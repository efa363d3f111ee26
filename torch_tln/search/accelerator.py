"""The search for an accelerator: a fixed list of operators, with no branch on the data.

One matrix product gives each cue a shortlist of fixed size, and float64 distances rank it.
"""

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, concatenate, to_compute_dtype
from torch_tln.search.filter import Filter
from torch_tln.search.metric import gap_lengths
from torch_tln.search.prefilter import FloatPrefilter
from torch_tln.search.prefilters import Prefilters
from torch_tln.search.rerank import are_apart

#: Keys that are multiplied with a batch at once, unless there is room for more.
TILE = 1 << 16


def search(
    prefilters: Prefilters, keys: Tensor, cues: Tensor, k: int, allowed: Filter
) -> tuple[Tensor, ...]:
    """The best rows [B, k], their float64 lengths [B, k], and where each is proved right [B, k]."""
    width = max(FloatPrefilter.width(cues, k, quick=True) * cues.shape[1], min(len(keys), TILE))
    parts = chunks(len(cues), width, device=cues.device)
    found = [_search(prefilters, keys, cues[part], k, allowed.for_cues(part)) for part in parts]
    return tuple(map(concatenate, zip(*found, strict=True)))


def _search(
    prefilters: Prefilters, keys: Tensor, cues: Tensor, k: int, allowed: Filter
) -> tuple[Tensor, ...]:
    metric, prefilter = prefilters.metric, prefilters.get(FloatPrefilter)
    wide = metric.project(cues, None)
    points = to_compute_dtype(wide, cues) if metric.embeds else cues
    rows, lower, upper = prefilter.shortlist(points, prefilters.points, k, allowed, quick=True)
    lengths = gap_lengths(metric.project(keys[rows], None), wide, cues.dtype)
    if allowed.visible is not None or allowed.exclude is not None or rows.shape[1] > len(keys):
        lengths = lengths.where(rows >= 0, torch.inf)
        # A cue with no point ties with all keys, which goes unnoticed if only one is left.
        if (defined := metric.is_defined(cues)) is not None:
            lengths = lengths.where(defined[:, None], torch.inf)
    lengths, order = lengths.sort()
    sure = are_apart(metric, lengths[:, :k], lengths[:, 1 : k + 1], cues.shape[1])
    # No key outside the list can beat the k whose upper bounds are highest.
    sure &= lower[:, :k] > upper[:, -1:]
    return rows.gather(1, order[:, :k]), lengths[:, :k], sure
