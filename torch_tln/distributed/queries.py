"""Searches and proofs over all shards. Each rank answers for its keys, and the asker merges."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln._utils.numerics import dot_error, to_float64
from torch_tln.distributed.peers import Message
from torch_tln.distributed.shard import Shard
from torch_tln.recall.direct import is_within
from torch_tln.search import ranking
from torch_tln.search.comparison import placed
from torch_tln.search.space import Space, directions, singled_out
from torch_tln.search.voronoi import DEFENDERS, for_the_cues, nearest_wall
from torch_tln.storage.contents import Contents

LAST = torch.iinfo(torch.long).max


class Query(NamedTuple):
    """One rank's cues [B, d], its mask, how many neighbours it wants, and its `within`."""

    cues: Tensor
    mask: Tensor | None
    k: int
    within: Tensor | None = None


class Found(NamedTuple):
    """[B, k] each: `ids` or -1, the float64 `squares` that order them, and their `distances`."""

    ids: Tensor
    squares: Tensor
    distances: Tensor


def nearest(shard: Shard, ask: Callable[[], Query], call: str) -> tuple[Query, Found, Any]:
    """This rank's query, its neighbours, and `Shard.everyones` if there are limits per pattern."""
    asked: list[Query] = []

    def send() -> Message:
        asked.append(query := ask())
        return *query[:3], query.within is not None and query.within.ndim > 0

    queries = shard.exchange(send, call)
    everyone = shard.everyones() if any(query[3] for query in queries) else None
    replies = shard.exchange(lambda: _candidates(shard.contents, [Query(*q[:3]) for q in queries]))
    query, found = (
        asked[0],
        _merged(Found(*(torch.cat(part, 1) for part in zip(*replies, strict=True)))),
    )
    return (
        query,
        Found(*(part[:, : query.k] for part in _close_calls_decided(shard, query, found))),
        everyone,
    )


def located(shard: Shard, ask: Callable[[], Query], call: str) -> tuple[Query, Tensor, Any]:
    """As `nearest` with k = 2 under a mask and 1 without, but gives the recalled ids [B]."""
    query, found, everyone = nearest(shard, ask, call)
    ids = found.ids[:, 0]
    if query.mask is not None:
        own, other = found.squares.unbind(1)
        clear = singled_out(own, other, query.mask, shard.layout.metric == "cosine")
        ids = ids.where(clear, -1)
    if query.within is not None and len(shard):
        ids = ids.where(is_within(found.distances[:, 0], query.within, places(ids, everyone)), -1)
    return query, ids, everyone


def places(ids: Tensor, everyone: Any) -> Tensor:
    """Where the ids stand in the whole memory, if that is known."""
    return ids if everyone is None else torch.searchsorted(everyone[0], ids.contiguous())


def points_of(shard: Shard, keys: Tensor) -> Tensor:
    return directions(keys) if shard.layout.metric == "cosine" else keys


def wall_radii(
    shard: Shard, query: Query, ids: Tensor, own: Tensor, labels: list[Any] | None, norm: float
) -> Tensor:
    """`voronoi_radius` over all shards, for cues whose keys `ids` [B] have the points `own` [B, d].

    With `labels`, one per cue, it is enough that those stay.
    """
    cues, mask, contents = query.cues, query.mask, shard.contents
    asked = shard.exchange(lambda: (cues if labels else cues[:0], labels))
    replies = shard.exchange(lambda: [_defenders(contents, *request) for request in asked])
    defenders = own[:, None]
    if labels:
        merged = _merged(Found(*(torch.cat(part, 1) for part in zip(*replies, strict=True))))
        present = merged.ids[:, :DEFENDERS, None] >= 0
        defenders = merged.distances[:, :DEFENDERS].where(present, merged.distances[:, :1])
    asked = shard.exchange(lambda: (cues, mask, ids, labels, defenders, norm))
    replies = shard.exchange(lambda: [(_walls(contents, *request),) for request in asked])
    radius = torch.stack([radius for (radius,) in replies]).amin(0)
    return for_the_cues(radius, cues, norm) if contents.space.cosine else radius


def _candidates(contents: Contents, queries: list[Query]) -> list[Message]:
    """This rank's best keys for each query. Unmasked queries share one pass over the keys."""
    if any(query.mask is not None for query in queries):
        return [tuple(_best(contents, query)) for query in queries]
    together = Query(torch.cat([query.cues for query in queries]), None, max(q.k for q in queries))
    parts = (
        part.split([len(query.cues) for query in queries]) for part in _best(contents, together)
    )
    return list(zip(*parts, strict=True))


def _best(contents: Contents, query: Query) -> Found:
    space, (cues, mask, k, _) = contents.space, query
    rows = cues.new_zeros(len(cues), 0, dtype=torch.long)
    found = Found(rows, to_float64(cues[:, :0]), cues[:, :0])
    if len(contents) and len(cues):
        rows = space.k_nearest(cues, min(k, len(contents)), mask)
        found = Found(
            contents.ids_at(rows),
            space.squares(cues, rows, mask),
            space.distances(cues, rows, mask),
        )
    gap = 0, k - rows.shape[1]
    return Found(
        *(
            pad(part, gap, value=blank)
            for part, blank in zip(found, (-1, torch.inf, torch.inf), strict=True)
        )
    )


def _merged(found: Found) -> Found:
    """Sorted by the squares, the oldest first among equals and -1 last."""
    order = found.ids.where(found.ids >= 0, LAST).argsort(1)
    return _reordered(found, order.gather(1, found.squares.gather(1, order).argsort(stable=True)))


def _reordered(found: Found, order: Tensor) -> Found:
    rows = torch.arange(len(order), device=order.device)[:, None]
    return Found(*(part[rows, order] for part in found))


def _close_calls_decided(shard: Shard, query: Query, found: Found) -> Found:
    """Where float64 squares cannot tell two candidates apart, fetch the keys and rank those."""
    head = found.squares[:, : query.k + 1]
    close = ~(head[:, 1:] * (1 - 8 * dot_error(query.cues.shape[1], head.dtype)) > head[:, :-1])
    close &= (found.ids[:, 1 : query.k + 1] >= 0) & (query.mask is None)
    cue = close.any(1).nonzero()[:, 0]
    ids, rows = found.ids[cue].unique(return_inverse=True)  # Sorted, so the oldest come first.
    keys, order = shard.fetch(lambda: ids, keys=True, values=False).keys, []

    def rank() -> Message:
        if len(cue):
            cues, points = points_of(shard, query.cues[cue]), points_of(shard, keys)
            best = ranking.among(cues, points, rows, found.ids[cue] >= 0, min(query.k, len(shard)))
            order.append((rows[:, None] == best[..., None]).byte().argmax(2))
        return ()

    shard.exchange(rank)  # It may refuse numbers that overflow.
    if order:
        for part, ranked in zip(
            found, _reordered(Found(*(p[cue] for p in found)), order[0]), strict=True
        ):
            part[cue, : ranked.shape[1]] = ranked
    return found


def _allied(contents: Contents, labels: list[Any]) -> tuple[Tensor, Tensor]:
    """Numbers for the stored labels [M] and for these [B], which are equal where the labels are."""
    numbers = {label: number for number, label in enumerate(labels)}
    stored = [numbers.get(label, -1) for label in contents.labels_of(contents.ids)]
    return contents.ids.new_tensor(stored), contents.ids.new_tensor(
        [numbers[label] for label in labels]
    )


def _defenders(contents: Contents, cues: Tensor, labels: list[Any] | None) -> Message:
    """The ids, squares and points [B, K, d] of this rank's nearest keys with each cue's label."""
    space: Space = contents.space
    if not (labels and len(contents)):
        none = cues.new_zeros(len(cues), 0, dtype=torch.long)
        return none, to_float64(cues[:, :0]), space.points.new_zeros(len(cues), 0, cues.shape[1])
    stored, wanted = _allied(contents, labels)
    views = space.comparisons(cues, None)
    rows, squares = map(
        torch.cat,
        zip(*(v.nearest(DEFENDERS, stored == wanted[p, None]) for p, v in views), strict=True),
    )
    return contents.ids_at(rows), squares, space.points[rows]


def _walls(
    contents: Contents,
    cues: Tensor,
    mask: Tensor | None,
    ids: Tensor,
    labels: list[Any] | None,
    defenders: Tensor,
    norm: float,
) -> Tensor:
    """The radii [B] against this rank's keys."""
    if not (len(contents) and len(cues)):
        return to_float64(cues[:, 0]) * 0 + torch.inf
    stored, wanted = _allied(contents, labels) if labels else (contents.ids, ids)
    radii = [
        nearest_wall(
            view,
            placed(defenders[part], view.mask, view.cosine),
            stored == wanted[part, None],
            norm,
        )
        for part, view in contents.space.comparisons(cues, mask)
    ]
    return torch.cat(radii)
