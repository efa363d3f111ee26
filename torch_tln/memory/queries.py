"""The rules of recall, written once against a `Table` and an `Index`. Call them while reading."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast
from weakref import WeakSet

import torch
from torch import Tensor

from torch_tln._utils.numerics import (
    chunks,
    concatenate,
    cosine,
    has_float64,
    no_autocast,
    to_float64,
    unit,
)
from torch_tln._utils.precision import exact_products, product_error
from torch_tln._utils.tracing import is_abstract, rowwise, unwrap
from torch_tln.codec import Encoder
from torch_tln.dynamics.solver import SolverLike
from torch_tln.memory.labels import class_numbers
from torch_tln.memory.layout import Query, checked_limits, require_finite_cues
from torch_tln.memory.state import State
from torch_tln.memory.table import LocalTable, Snapshot, Table
from torch_tln.search.filter import EVERY_ROW, Filter
from torch_tln.search.index import Found, Index, LocalIndex
from torch_tln.search.metric import Metric, mask_rows, observed
from torch_tln.search.rerank import are_apart, rerank
from torch_tln.search.soft import soft_recall, straight_through

Result = TypeVar("Result")

#: If fewer entries than this are observed, and fewer than half, the best match may well be chance.
FEW = 64
#: It is then accepted only if chance gives so clear a lead less often than this.
CHANCE = 0.01
#: The encoders that have warned that they cannot use TF32.
_warned: WeakSet[Encoder] = WeakSet()


class Recalled(NamedTuple):
    """The `value` [B, v] for each cue, its `index` [B] or -1, and on request the `similarity` [B].

    Without the similarity, the index is a row and not an id.
    """

    value: Tensor
    index: Tensor  # type: ignore[assignment]
    similarity: Tensor


def recall(
    state: State, query: Query, details: bool, gradient: bool, solver: SolverLike | None = None
) -> Recalled:
    """With `gradient`, the cues get that of a soft recall."""

    def hard_recall(query: Query) -> tuple[Tensor, Tensor, Tensor]:
        rows = locate(state, query, solver)
        value = state.table.values_of(rows)
        if not details:
            return value, rows, query.cues.new_zeros(rows.shape)
        return value, state.table.ids_of(rows), _similarity(state.index, query, rows)

    value, index, similarity = _per_cue(hard_recall, query)
    if gradient:
        table = cast(LocalTable, state.table)
        columns = Snapshot(table.points, table.values, table.alive)
        with no_autocast(value.device):
            soft = soft_values(table.metric, columns, query, soft_filter(table, query))
        value = straight_through(value, soft)
    return Recalled(value, index, similarity)


def soft_filter(table: Table, query: Query) -> Filter:
    """`row_filter` for ids that were checked already, which also works under `vmap`."""
    among, exclude = (ids if ids is None else table.find_rows(ids) for ids in query[3:])
    return Filter(among=among, exclude=None if exclude is None else exclude[:, None])


def soft_values(metric: Metric, columns: Snapshot, query: Query, allowed: Filter) -> Tensor:
    """The softmax mixture of the values [B, v], whose gradient a recall passes on."""
    cues, (points, values, alive) = query.cues, columns
    if len(points) == 0:
        return cues[:, :0] @ values.to(cues.dtype)
    allowed = allowed.with_mask(alive, len(points))
    return soft_recall(unit(cues) if metric.embeds else cues, points, values, query.mask, allowed)


def classify(state: State, query: Query, k: int, has_default: int) -> tuple[Tensor, Tensor]:
    """The row [B] that decides each cue's label, and that label [B] if it is an integer."""
    table = state.table

    def rows_and_labels(query: Query) -> tuple[Tensor, Tensor]:
        rows = locate(state, query) if k == 1 else _vote(state, query, k)
        unmarked = table.label_type is int and not (has_default or is_abstract(rows))
        if unmarked and table.confuses_none(rows):
            warnings.warn(
                "Some cues recalled nothing and got the label -1, which stored patterns have too. "
                "To tell them apart, give classify() another `default`.",
                stacklevel=6,
            )
        return rows, _integer_labels(table, rows)

    return _per_cue(rows_and_labels, query)


def search(state: State, query: Query, k: int) -> tuple[Tensor, Tensor]:
    """The ids [B, k] of the nearest keys, and their distances."""

    def nearest(query: Query) -> tuple[Tensor, Tensor]:
        rows, distances = _neighbours(state, query, k, measure=True)
        return state.table.ids_of(rows), cast(Tensor, distances)

    return _per_cue(nearest, query)


def lookup(state: State, query: Query) -> tuple[Tensor, Tensor, Tensor]:
    """The keys [B, d], values [B, v] and integer labels [B], for a query whose cues are ids [B]."""

    def entries(ids: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        table, rows = state.table, state.table.rows_of(ids, blank=True)
        return state.index.reconstruct(rows), table.values_of(rows), _integer_labels(table, rows)

    return rowwise(entries, query.cues)


def locate(state: State, query: Query, solver: SolverLike | None = None) -> Tensor:
    """The row [B] that each cue recalls, or -1."""
    (cues, mask, within, *_), index, encoder = query, state.index, state.encoder
    require_recall(state, query)
    allowed = row_filter(state.table, query)
    if len(state.table) == 0 or (not is_abstract(cues) and cues.shape[0] == 0):
        require_finite_cues(cues)
        return cues.new_full(cues.shape[:1], -1, dtype=torch.long)
    with exact_products(cues.device):
        if encoder.finds_nearest:
            found = _search(index, query, 1 if mask is None else 2, allowed, within is not None)
            rows = (
                found.rows[:, 0] if solver is None else _solve_from(state, found.rows[:, 0], solver)
            )
        else:
            _warn_of_tf32(encoder, cues)
            rows = settle(encoder, cues, mask, solver)
            found = Found(rows if mask is None else index.search(cues, 2, mask=mask).rows, None)
        if mask is not None:
            rows = rows.where(_is_singled_out(index, cues, mask, rows, found.rows), -1)
    if within is None:
        return rows
    distances = found.distances
    if distances is None:
        distances = cast(LocalIndex, index).distances(cues, rows[:, None], mask)
    return rows.where(_is_within(state.table, rows, distances[:, 0], within), -1)


def settle(
    encoder: Encoder, cues: Tensor, mask: Tensor | None = None, solver: SolverLike | None = None
) -> Tensor:
    """The attractor [B] on which each cue's target ends, or -1. Call it with exact products."""
    if mask is None and solver is None and encoder.checks_cues:
        try:
            return encoder.locate(cues)
        except ValueError:
            require_finite_cues(cues)
            raise
    require_finite_cues(cues)
    whole = cues if mask is None else encoder.complete(cues, mask)
    if solver is None:
        return encoder.locate(whole)
    return encoder.network.settle(encoder(whole), solver=solver).index


def require_recall(state: State, query: Query) -> None:
    """Refuse options that a recall from this state cannot take."""
    if not (state.encoder.finds_nearest or (query.among is None and query.exclude is None)):
        raise ValueError(
            'A recall takes `among` and `exclude` only with encoder="nearest". With any encoder, '
            "search() takes them."
        )
    if query.within is None:
        require_patterns(state.table)
    else:
        checked_limits(query.within, len(state.table))


def require_patterns(table: Table) -> None:
    if len(table) == 0:
        raise ValueError("The memory is empty. Call store() first.")


def row_filter(table: Table, query: Query) -> Filter:
    """The query's `among` and `exclude` as rows."""
    if query.among is None and query.exclude is None:
        return EVERY_ROW
    among, exclude = (i if i is None else table.rows_of(unwrap(i), blank=True) for i in query[3:])
    return Filter(among=among, exclude=None if exclude is None else exclude[:, None])


def lead_ratio(metric: Metric, mask: Tensor) -> Tensor:
    """ρ [1 or B] in float64: the recalled key may be at most ρ times as far as the next.

    Among random points in k dimensions, the two smallest distances have (d₁ / d₂)ᵏ uniform on
    [0, 1], which gives ρ where few entries are observed.
    """
    count = to_float64(mask.sum(1))
    dimensions = (count - metric.lost_dimensions).clamp(min=0)
    ratio = (torch.full_like(count, CHANCE).log() / dimensions).exp()
    return torch.where(count < min(FEW, mask.shape[1] / 2), ratio, 1)


def _per_cue(function: Callable[[Query], Result], query: Query) -> Result:
    """`function(query)` on ordinary tensors, even inside `torch.func`."""

    def call(cues: Tensor, mask: Tensor | None, exclude: Tensor | None) -> Result:
        exclude = None if exclude is None else exclude.expand(cues.shape[0])
        return function(Query(cues, mask, query.within, query.among, exclude))

    return rowwise(call, query.cues, query.mask, query.exclude)


def _neighbours(state: State, query: Query, k: int, measure: bool) -> Found:
    """The k nearest keys that the query allows, with -1 and infinity for those out of reach."""
    (cues, _, within, *_), table = query, state.table
    within = None if within is None else checked_limits(within, len(table))
    allowed, measure = row_filter(table, query), measure or within is not None
    with exact_products(cues.device):
        rows, distances = _search(state.index, query, k, allowed, measure)
    if distances is not None and k > 1 and not is_abstract(distances):
        distances = distances.cummax(1).values  # Rounding must not undo the exact order.
    if within is None or distances is None or len(table) == 0:
        return Found(rows, distances)
    near = _is_within(table, rows, distances, within)
    return Found(rows.where(near, -1), distances.where(near, torch.inf))


def _search(index: Index, query: Query, k: int, allowed: Filter, measure: bool) -> Found:
    """`Index.search`, with the memory's own error for cues that are not finite."""
    if not index.checks_cues(query.mask, allowed):
        require_finite_cues(query.cues)
    try:
        return index.search(query.cues, k, mask=query.mask, allowed=allowed, measure=measure)
    except ValueError:
        require_finite_cues(query.cues)
        raise


def _warn_of_tf32(encoder: Encoder, cues: Tensor) -> None:
    promoted = cues.dtype == torch.float32 and has_float64(cues.device) and not is_abstract(cues)
    if promoted and product_error(cues.device) and encoder not in _warned:
        _warned.add(encoder)
        warnings.warn(
            "This process allows TF32 or bfloat16 in float32 matrix products, for which this "
            "encoder's certificates do not hold. Its products therefore run in float64, which is "
            'slow on most GPUs. Call torch.set_float32_matmul_precision("highest"), or use '
            'encoder="nearest".',
            RuntimeWarning,
            stacklevel=2,
        )


def _vote(state: State, query: Query, k: int) -> Tensor:
    """The row [B] of the nearest key with the most frequent label among the k nearest."""
    require_recall(state, query)
    k = min(k, max(1, len(state.table)))
    rows = _neighbours(state, query, k, measure=False).rows
    if query.mask is not None:
        rows = rows.where(query.mask.any(1, keepdim=True), -1)
    classes = class_numbers(state.table.labels_of(rows.flatten()), rows.device).view(rows.shape)
    winners = []
    for part in chunks(rows.shape[0], k * k, whole=is_abstract(rows), device=rows.device):
        some, present = classes[part], rows[part] >= 0
        votes = ((some[:, :, None] == some[:, None]) & present[:, None]).sum(2) * present
        winners.append(rows[part].gather(1, votes.argmax(1, keepdim=True))[:, 0])
    return concatenate(winners)


def _solve_from(state: State, rows: Tensor, solver: SolverLike) -> Tensor:
    """The nearest encoder's target is the attractor of a row, and a solve must stay there."""
    if not isinstance(state.table, LocalTable):
        raise ValueError("A ShardedMemory has no network to solve. Leave `solver` out.")
    network, attractor = state.encoder.network, state.table.positions(rows)
    ends = network.settle(network.attractors(attractor), solver=solver).index
    return rows.where(ends == attractor, -1)


def _is_singled_out(
    index: Index, cues: Tensor, mask: Tensor, rows: Tensor, nearest_two: Tensor
) -> Tensor:
    """Whether the observed entries put each of the `rows` [B] clearly ahead of every other key."""
    metric, (first, second), size = index.metric, nearest_two.unbind(1), cues.shape[1]
    own, other = index.lengths(cues, nearest_two, mask).unbind(1)
    ahead = (second < 0) | are_apart(metric, own, other, size).to(rows.device)
    if not is_abstract(cues) and len(close := (~ahead).nonzero()[:, 0]):
        # The second key takes the lower row here, so that it wins an exact tie.
        keys = index.reconstruct(nearest_two[close].flip(1)).flatten(0, 1)
        pairs = torch.arange(len(keys), device=keys.device).view(-1, 2)
        winner = rerank(metric, cues[close], keys, pairs, pairs >= 0, 1, mask_rows(mask, close))
        ahead[close] = winner[:, 0] == pairs[:, 1]
    ratio, count = lead_ratio(metric, mask), mask.sum(1)
    clear = (second < 0) | ((ratio == 1) | ((own <= ratio * other) & (ratio > 0))).to(rows.device)
    return ((rows == first) & ahead & clear & (count > 0)) | (count == size)


def _is_within(table: Table, rows: Tensor, distances: Tensor, within: Tensor) -> Tensor:
    """Whether each distance is at most the limit of its row."""
    limit = to_float64(unwrap(within))
    if limit.ndim:
        places = table.positions(rows)
        limit = limit[places.to(limit.device)].to(to_float64(distances).device)
    return (to_float64(distances) <= limit).to(rows.device)


def _similarity(index: Index, query: Query, rows: Tensor) -> Tensor:
    """The cosine [B] between each cue and its key on the observed entries; zero for -1."""
    cues, similarities = query.cues, []
    for part in chunks(cues.shape[0], cues.shape[1], whole=is_abstract(cues), device=cues.device):
        keys = index.reconstruct(rows[part]).to(cues.dtype)
        similarities.append(cosine(cues[part], observed(keys, mask_rows(query.mask, part))))
    return concatenate(similarities)


def _integer_labels(table: Table, rows: Tensor) -> Tensor:
    return table.labels_of(rows) if table.label_type is int else torch.full_like(rows, -1)
