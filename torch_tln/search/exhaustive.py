"""The last resort of a search, for cues that no prefilter can decide."""

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks
from torch_tln.search.filter import Filter
from torch_tln.search.metric import Metric, observed
from torch_tln.search.rerank import rerank, without_repeats


def search(
    metric: Metric, keys: Tensor, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter
) -> Tensor:
    """The rows [B, k], from re-ranking every key that float64 bounds cannot rule out."""
    best = cues.new_zeros((len(cues), 0), dtype=torch.long)
    q, same_set = metric.project(cues, mask), best.new_zeros(len(cues))
    ceilings = q.new_full((len(q), k), torch.inf)
    for tile in chunks(len(keys), max(cues.shape)):
        some = keys[tile]
        stop = tile.start + len(some)
        lower, upper = metric.square_bounds(q, metric.project(some, None), mask)
        if (hidden := allowed.hidden(tile.start, stop)) is not None:
            upper.masked_fill_(hidden.to(q.device), torch.inf)
        ceilings = torch.cat([ceilings, upper], 1).topk(k, largest=False).values
        listed = (lower <= ceilings[:, -1:]).to(keys.device)
        listed = listed if hidden is None else listed & ~hidden
        if listed.count_nonzero() > 2 * k * len(q):
            listed = without_repeats(listed, _seen_by_all(some, mask)[None], same_set, k)
        rows = torch.arange(tile.start, stop, device=keys.device).expand(len(q), -1)
        candidates = torch.cat([best, rows], 1), torch.cat([best >= 0, listed], 1)
        best = rerank(metric, cues, keys, *candidates, k, mask)
    return best


def distinct_rows(keys: Tensor, k: int, mask: Tensor | None, allowed: Filter) -> Tensor:
    """The visible rows, without most of those that cannot win for their older copies."""
    visible, kept = allowed.visible, []
    copies = k if allowed.exclude is None else k + allowed.exclude.shape[1]
    for part in chunks(*keys.shape):
        some = _seen_by_all(keys[part], mask)
        listed = torch.ones_like(some[:, 0], dtype=torch.bool) if visible is None else visible[part]
        one_set = listed.new_zeros(1, dtype=torch.long)
        kept.append(without_repeats(listed[None], some[None], one_set, copies)[0])
    return torch.cat(kept).nonzero()[:, 0]


def _seen_by_all(keys: Tensor, mask: Tensor | None) -> Tensor:
    """The keys without their hidden entries, if all cues hide the same ones."""
    return observed(keys, mask if mask is not None and len(mask) == 1 else None)
