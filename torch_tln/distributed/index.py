"""An index over all ranks' keys. Each rank searches its own, and the one that asked merges."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torch_tln.distributed.table import Request, ShardedTable
from torch_tln.memory.state import MemoryState
from torch_tln.memory.table import LocalTable
from torch_tln.search.bisectors import Noise
from torch_tln.search.filter import EVERY_ROW, Filter
from torch_tln.search.index import Found, Index
from torch_tln.search.metric import mask_rows
from torch_tln.search.rerank import are_apart, rerank


class _Best(NamedTuple):
    """One rank's best `ids` [B, k], their float64 `lengths`, and on request their `distances`."""

    ids: Tensor
    lengths: Tensor
    distances: Tensor | None


class ShardedIndex(Index):
    """The index of a `ShardedTable`, whose rows are ids."""

    def __init__(self, table: ShardedTable) -> None:
        self.table, self.metric = table, table.local.layout.metric

    def search(
        self,
        cues: Tensor,
        k: int,
        *,
        mask: Tensor | None = None,
        allowed: Filter = EVERY_ROW,
        measure: bool = False,
    ) -> Found:
        answers: list[_Best] = self.table.ask(_search, cues, k, mask, allowed, measure)
        ids = torch.cat([answer.ids for answer in answers], 1)
        lengths, order = torch.cat([answer.lengths for answer in answers], 1).sort(stable=True)
        order = order.to(ids.device)
        if len(answers) > 1:
            apart = are_apart(self.metric, lengths[:, :k], lengths[:, 1 : k + 1], cues.shape[1])
            unsure = ~apart.to(ids.device) & (ids.gather(1, order[:, 1 : k + 1]) >= 0)
            if len(cue := unsure.any(1).nonzero()[:, 0]):
                order[cue, :k] = self._rerank(cues[cue], ids[cue], k, mask_rows(mask, cue))
        distances = torch.cat([cast(Tensor, a.distances) for a in answers], 1) if measure else None
        order = order[:, :k]
        return Found(
            ids.gather(1, order), None if distances is None else distances.gather(1, order)
        )

    def reconstruct(self, rows: Tensor) -> Tensor:
        return self.table.keys_of(rows.flatten()).unflatten(0, rows.shape)

    def nearest_bisector(self, cues: Tensor, own: Tensor, rivals: Filter, noise: Noise) -> Tensor:
        return torch.stack(self.table.ask(_nearest_bisector, cues, own, rivals, noise)).amin(0)

    def _rerank(self, cues: Tensor, ids: Tensor, k: int, mask: Tensor | None) -> Tensor:
        """Fetch the keys of the candidates `ids` [B, W], and give the columns of the best k."""
        distinct, rows = ids.unique(return_inverse=True)  # It sorts, so the oldest come first.
        best = rerank(self.metric, cues, self.reconstruct(distinct), rows, ids >= 0, k, mask)
        # Where the candidates run out there is an id of -1, which has the row 0.
        ranked, order = rows.sort()
        return order.gather(1, torch.searchsorted(ranked, best.clamp(min=0)))


def answer(state: MemoryState, requests: list[Request | None]) -> list[Any]:
    """This rank's answers. Plain searches that are alike share one pass over its keys."""
    alike: dict[tuple[int, bool], dict[int, Tensor]] = {}
    answers: list[Any] = [None] * len(requests)
    for rank, request in enumerate(requests):
        if request is None:
            continue
        if request.function is _search:
            cues, k, mask, allowed, measure = request.arguments
            if mask is allowed.among is allowed.exclude is allowed.wanted is None:
                alike.setdefault((k, measure), {})[rank] = cues
                continue
        answers[rank] = request.function(state, *request.arguments)
    for (k, measure), batches in alike.items():
        best, start = (
            _search(state, torch.cat(list(batches.values())), k, None, EVERY_ROW, measure),
            0,
        )
        for rank, cues in batches.items():
            own, start = slice(start, start + len(cues)), start + len(cues)
            answers[rank] = _Best._make(part if part is None else part[own] for part in best)
    return answers


def _search(
    state: MemoryState, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter, measure: bool
) -> _Best:
    allowed = _local_filter(state.table, allowed)
    rows, distances = state.index.search(cues, k, mask=mask, allowed=allowed, measure=measure)
    return _Best(state.table.ids_of(rows), state.index.lengths(cues, rows, mask), distances)


def _nearest_bisector(
    state: MemoryState, cues: Tensor, own: Tensor, rivals: Filter, noise: Noise
) -> Tensor:
    return state.index.nearest_bisector(cues, own, _local_filter(state.table, rivals), noise)


def _local_filter(table: LocalTable, allowed: Filter) -> Filter:
    """A filter on ids and labels, as one on this rank's rows."""
    if allowed.among is not None:
        rows = table.find_rows(allowed.among)
        allowed = allowed._replace(among=rows[rows >= 0])
    if allowed.exclude is not None:
        allowed = allowed._replace(exclude=table.find_rows(allowed.exclude))
    return allowed if allowed.wanted is None else table.with_labels(allowed, allowed.wanted)
