"""Exact nearest-neighbour search in bounded memory, over keys that come, change and go.

A prefilter bounds every key's score. If the bounds of a cue's best keys do not overlap, they are
its answer. If they do, the re-ranker decides between the candidates. A cue with more candidates
than a shortlist holds goes on to the next prefilter, and in the end to an exhaustive search.

Each of those steps waits for the one before. So an accelerator first measures a whole shortlist in
float64, checks once that this decided every cue, and takes those steps only for any others.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln._utils.numerics import (
    CHUNK,
    chunks,
    has_float64,
    is_accelerator,
    is_float64_accelerator,
    rows_at,
    to_compute_dtype,
    to_float64,
    wait_for,
)
from torch_tln._utils.tracing import is_abstract
from torch_tln._utils.validation import require_finite
from torch_tln.search import accelerator, byte_prefilter, exhaustive
from torch_tln.search.bisectors import Noise, nearest_bisector, nearest_listed_bisector
from torch_tln.search.export import traceable_search
from torch_tln.search.filter import EVERY_ROW, Filter
from torch_tln.search.metric import (
    ROUND_OFF,
    Metric,
    distances_to_rows,
    mask_rows,
    observed,
)
from torch_tln.search.prefilter import MANY
from torch_tln.search.prefilters import Prefilters, Stage
from torch_tln.search.rerank import rerank

#: Cues searched at a time, at most.
BATCH = 1024
#: A filter that leaves at most this share of the rows is served from a copy of them.
SUBSET = 1 / 4
#: For this many cues, that copy pays even if the filter is never used again.
SUBSET_CUES = 32
#: How many of the nearest keys with a cue's own label may defend that label.
OWN_KEYS = 8
#: Among at least so many keys, a search lists so many rivals of each cue before all are tried.
LISTED_FROM, RIVALS = 1500, 32


class Found(NamedTuple):
    """The `rows` [B, k] of the nearest keys or -1, and on request their `distances` [B, k]."""

    rows: Tensor
    distances: Tensor | None


class Index(ABC):
    """The keys of a table under a `metric`. A *row* names a key, and an older key has a lower row.

    Cues are [B, d], finite, and zero where their `mask` [1 or B, d] hides an entry.
    """

    metric: Metric

    def checks_cues(self, mask: Tensor | None, allowed: Filter) -> bool:
        """Whether such a search itself raises a `ValueError` for cues that are not finite."""
        return False

    @abstractmethod
    def search(
        self,
        cues: Tensor,
        k: int,
        *,
        mask: Tensor | None = None,
        allowed: Filter = EVERY_ROW,
        measure: bool = False,
    ) -> Found:
        """The k nearest `allowed` keys, exactly: nearest first, and oldest first among equals."""

    @abstractmethod
    def reconstruct(self, rows: Tensor) -> Tensor:
        """The keys [..., d] of these rows, and zeros for -1."""

    @abstractmethod
    def nearest_bisector(self, cues: Tensor, own: Tensor, rivals: Filter, noise: Noise) -> Tensor:
        """`bisectors.nearest_bisector` for the cues' `own` keys [B, K, d]."""

    def radius(
        self, cues: Tensor, rows: Tensor, noise: Noise, allowed: Filter = EVERY_ROW
    ) -> Tensor:
        """The float64 radius [B] within which the nearest `allowed` key stays that of `rows` [B].

        If the filter names a label for each cue, any key with that label may take its place. The
        other keys are then the rivals.
        """
        metric, own = self.metric, self.reconstruct(rows[:, None])
        if allowed.wanted is not None:
            nearest = self.search(cues, OWN_KEYS, allowed=allowed).rows
            own = self.reconstruct(nearest.where(nearest >= 0, rows[:, None]))
            rivals = allowed._replace(same=False)
        else:
            rivals = allowed.excluding(rows)
            plain = noise.norm == 2 and noise.mask is None and not metric.embeds
            if plain and torch.equal(cues, own[:, 0].to(cues.dtype)):
                return self._half_distance(cues, rivals)
        radius = self.nearest_bisector(cues, own, rivals, noise)
        # A key with no point on the observed entries has no bisectors to measure.
        if (defined := metric.is_defined(observed(own[:, 0], noise.mask))) is not None:
            radius = radius.where(defined.to(radius.device), 0)
        return metric.to_cue_radius(radius, cues, noise.norm)

    def _half_distance(self, cues: Tensor, rivals: Filter) -> Tensor:
        """The l2 radius around a stored key is half the distance to the nearest other one."""
        rows = self.search(cues, 1, allowed=rivals).rows
        lengths = self.lengths(cues, rows)[:, 0].nan_to_num(0, 0)
        radius = (lengths * (0.5 - ROUND_OFF) - torch.finfo(lengths.dtype).tiny).clamp(min=0)
        return radius.where(rows[:, 0].to(radius.device) >= 0, torch.inf)

    def lengths(self, cues: Tensor, rows: Tensor, mask: Tensor | None = None) -> Tensor:
        """`Metric.lengths` [B, k] to the keys `rows` [B, k], and infinity for -1."""
        width, whole = 4 * rows.shape[1] * cues.shape[1], is_abstract(cues)
        parts = chunks(cues.shape[0], width, whole=whole, device=cues.device)
        lengths = torch.cat(
            [
                self.metric.lengths(cues[part], self.reconstruct(rows[part]), mask_rows(mask, part))
                for part in parts
            ]
        )
        return lengths.where(rows.to(lengths.device) >= 0, torch.inf)


class _Subset(NamedTuple):
    """An index over a `copy` of some sorted `rows`, for filters that list them as `among`."""

    among: Tensor
    rows: Tensor
    copy: "LocalIndex"


class LocalIndex(Index):
    """An index over `keys` [M, d] and their `points`, which it refers to and does not copy.

    Rows that are false in `alive` [M] are holes. The prefilters are built when they are first
    needed. Several threads may search at once.
    """

    def __init__(self, metric: Metric, keys: Tensor, points: Tensor | None = None) -> None:
        self.metric, self.keys = metric, keys
        self.points = metric.embed(keys) if points is None else points
        self.alive: Tensor | None = None
        self.reset()

    def reset(self) -> None:
        """Drop everything that was derived from the keys."""
        self.prefilters = Prefilters(self.metric, self.points, self.alive)
        self._subset: _Subset | None = None
        self._last_among: Tensor | None = None

    def follow(self, keys: Tensor, points: Tensor, alive: Tensor | None, dropped: int) -> None:
        """Take the same rows without the first `dropped`, followed by any new ones."""
        self.keys, self.points, self.alive = keys, points, alive
        self._subset = self._last_among = None
        self.prefilters = self.prefilters.following(points, alive, dropped)

    def erase(self, rows: Tensor) -> None:
        """Remove all that the prefilters hold of these rows."""
        for prefilter in self.prefilters.built.values():
            prefilter.erase(rows)

    def rewrite(self, rows: Tensor, points: Tensor) -> None:
        """Note that these rows of the `points` [M, d] have changed, before calling `follow`."""
        for prefilter in self.prefilters.built.values():
            prefilter.rewrite(rows, points)

    def checks_cues(self, mask: Tensor | None, allowed: Filter) -> bool:
        """An accelerator finds them in its one check at the end, which spares it another."""
        plain = mask is None and allowed.among is None and allowed.classes is None
        return plain and is_float64_accelerator(self.keys.device) and self.keys.shape[0] > 0

    def search(
        self,
        cues: Tensor,
        k: int,
        *,
        mask: Tensor | None = None,
        allowed: Filter = EVERY_ROW,
        measure: bool = False,
    ) -> Found:
        count = min(k, self.keys.shape[0])
        if count == 0 or (not is_abstract(cues) and len(cues) == 0):
            rows = cues.new_full((cues.shape[0], k), -1, dtype=torch.long)
            return Found(rows, cues.new_full(rows.shape, torch.inf) if measure else None)
        if self.checks_cues(mask, allowed) and not is_abstract(cues):
            rows, distances = self._search_at_once(cues, count, allowed, measure)
        else:
            rows, distances = self._search_in_steps(cues, count, mask, allowed, measure)
        if count < k:
            rows = pad(rows, (0, k - count), value=-1)
            distances = (
                None if distances is None else pad(distances, (0, k - count), value=torch.inf)
            )
        return Found(rows, distances)

    def reconstruct(self, rows: Tensor) -> Tensor:
        return rows_at(self.keys, rows.flatten()).unflatten(0, rows.shape)

    def nearest_bisector(self, cues: Tensor, own: Tensor, rivals: Filter, noise: Noise) -> Tensor:
        if len(self.keys) == 0 or len(cues) == 0:
            return torch.full_like(to_float64(cues[:, 0]), torch.inf)

        def against_all(some: Tensor | slice) -> Tensor:
            others = rivals.for_cues(some).with_mask(self.alive, len(self.keys))
            query = cues[some], own[some], others, noise.for_cues(some)
            return nearest_bisector(self.metric, self.keys, self.points, *query)

        def from_a_list(some: slice) -> Tensor:
            def search(points: Tensor) -> tuple[Tensor, Any]:
                return self.search(points, RIVALS, allowed=rivals.for_cues(some), measure=True)

            query = cues[some], own[some], noise.for_cues(some)
            radius, sure = nearest_listed_bisector(search, self.keys, *query)
            if len(rest := (~sure).nonzero()[:, 0]):
                radius[rest] = against_all(rest + some.start)
            return radius

        plain = noise.norm == 2 and noise.mask is None and noise.low is None
        many = len(self.keys) >= LISTED_FROM and not is_accelerator(cues.device)
        if not (plain and many and not self.metric.embeds):
            return against_all(slice(None))
        return torch.cat([from_a_list(part) for part in chunks(len(cues), 2 * cues.shape[1])])

    def distances(self, cues: Tensor, rows: Tensor, mask: Tensor | None = None) -> Tensor:
        """The metric's distances [B, k] to the keys `rows` [B, k], and infinity for -1."""
        plain = mask is None and cues.dtype != torch.float64 and not is_abstract(cues)
        if plain and not is_accelerator(cues.device):
            # In float64, the squares of narrower numbers are always in range.
            q = self.metric.embed(cues)
            lengths = byte_prefilter.measure(q, self.points, rows)
            if lengths is None:
                lengths = distances_to_rows(q.double(), self.points, rows)
        else:
            lengths = self.lengths(cues, rows, mask)
        return to_compute_dtype(self.metric.measure(lengths), cues)

    def positions(self, rows: Tensor) -> Tensor:
        """How many keys are older than each of these rows, and -1 for -1."""
        if self.alive is None:
            return rows
        return (self.alive.long().cumsum(0) - 1)[rows.clamp(min=0)].where(rows >= 0, -1)

    def _search_in_steps(
        self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter, measure: bool
    ) -> Found:
        if (defined := self.metric.is_defined(cues)) is None:
            rows = self._search(cues, k, mask, allowed)
        else:  # A cue with no point would tie with every key, so any other takes its place.
            rows = self._search(cues.where(defined[:, None], 1), k, mask, allowed)
            rows = rows.where(defined[:, None], -1)
        return Found(rows, self.distances(cues, rows, mask) if measure else None)

    def _search_at_once(self, cues: Tensor, k: int, allowed: Filter, measure: bool) -> Found:
        """For an accelerator: no branch on the data before the one check at the end."""
        if self.prefilters.has_axes(len(cues)):
            require_finite("The cues", cues)
            return self._search_in_steps(cues, k, None, allowed, measure)
        visible = allowed.with_mask(self.alive, len(self.keys))
        rows, lengths, sure = accelerator.search(self.prefilters, self.keys, cues, k, visible)
        distances = to_compute_dtype(self.metric.measure(lengths), cues) if measure else None
        if not sure.all():
            require_finite("The cues", cues)
            some = (~sure.all(1)).nonzero()[:, 0]
            again = self._search_in_steps(cues[some], k, None, allowed.for_cues(some), measure)
            rows[some] = again.rows
            if distances is not None:
                distances[some] = cast(Tensor, again.distances)
        return Found(rows, distances)

    def _search(self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter) -> Tensor:
        if is_abstract(cues):
            return self._search_traceable(cues, k, mask, allowed)
        few = allowed.among is not None and len(allowed.among) <= SUBSET * len(self.keys)
        if few and allowed.classes is None and (subset := self._subset_for(allowed, len(cues))):
            return _search_copy(subset.copy, subset.rows, cues, k, mask, allowed)
        allowed = allowed.with_mask(self.alive, len(self.keys))
        if allowed.classes is not None and allowed.same and len(cues) > MANY:
            return self._search_by_label(cues, k, mask, allowed)
        if len(cues) * max(CHUNK // BATCH, k) <= CHUNK:
            return self._search_batch(cues, k, mask, allowed)
        parts = chunks(len(cues), max(CHUNK // BATCH, k))
        return torch.cat(
            [self._search_batch(cues[p], k, mask_rows(mask, p), allowed.for_cues(p)) for p in parts]
        )

    def _search_batch(
        self,
        cues: Tensor,
        k: int,
        mask: Tensor | None,
        allowed: Filter,
        stages: Iterator[Stage] | None = None,
    ) -> Tensor:
        """Try the next of the `stages`. If its bounds decide all cues, it costs one host sync."""
        stages = stages or self.prefilters.stages(cues, k, mask is not None, allowed)
        points = self.metric.embed(cues, mask)
        shortlist = next(filter(None, (stage(points, allowed, mask) for stage in stages)), None)
        if shortlist is None:
            return self._search_exhaustively(cues, k, mask, allowed)
        rows, lower, upper = shortlist
        found, best = rows[:, :k].contiguous(), lower[:, :k]
        clear = best > upper[:, 1 : k + 1]
        if clear.all():
            return found
        unsure = (~(clear | (best == -torch.inf)).all(1)).nonzero()[:, 0]
        _require_range(points[unsure])
        candidates = ~((upper < best.amin(1, keepdim=True)) | (lower == -torch.inf))
        overflows = candidates[unsure, -1]
        if len(some := unsure[~overflows]):
            listed = rows[some], candidates[some] & (rows[some] >= 0)
            found[some] = rerank(
                self.metric, cues[some], self.keys, *listed, k, mask_rows(mask, some)
            )
        if len(some := unsure[overflows]):
            rest = mask_rows(mask, some), allowed.for_cues(some)
            found[some] = self._search_batch(cues[some], k, *rest, stages)
        return found

    def _search_exhaustively(
        self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter
    ) -> Tensor:
        if allowed.classes is None:
            rows = exhaustive.distinct_rows(self.keys, k, mask, allowed)
            if len(rows) <= len(self.keys) // 2:
                return _search_copy(self._copy_rows(rows), rows, cues, k, mask, allowed)
        return exhaustive.search(self.metric, self.keys, cues, k, mask, allowed)

    def _subset_for(self, allowed: Filter, count: int) -> _Subset | None:
        """A copy of the few allowed rows, if it pays for `count` cues or the filter has come again.

        It is kept for the next such search.
        """
        among, subset, last = cast(Tensor, allowed.among), self._subset, self._last_among
        if subset is not None and torch.equal(subset.among, among):
            self._last_among = None
            return subset
        self._last_among = among = among.clone()
        if count < SUBSET_CUES and (last is None or not torch.equal(last, among)):
            return None
        rows = among[among >= 0].unique()
        subset = _Subset(among, rows, self._copy_rows(rows))
        wait_for(subset.copy.keys)
        self._subset = subset
        return subset

    def _search_by_label(
        self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter
    ) -> Tensor:
        """Cues with the same labels go together, and meet only the keys that have those labels."""
        found = cues.new_empty((len(cues), k), dtype=torch.long)
        for some in _by_label(allowed.wanted):
            own = allowed.for_cues(some)
            listed = torch.isin(cast(Tensor, own.classes), own.wanted)
            rows = (listed if own.visible is None else listed & own.visible).nonzero()[:, 0]
            query = cues[some], k, mask_rows(mask, some), own
            if len(rows) > SUBSET * len(self.keys):
                found[some] = self._search_batch(*query)
            else:
                found[some] = _search_copy(self._copy_rows(rows), rows, *query)
        return found

    def _copy_rows(self, rows: Tensor) -> "LocalIndex":
        points = self.points.index_select(0, rows)
        keys = self.keys.index_select(0, rows) if self.metric.embeds else points
        return LocalIndex(self.metric, keys, points)

    def _search_traceable(
        self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter
    ) -> Tensor:
        """Tiles bound the memory, but each adds operations for each of the k neighbours."""
        dtype, count = torch.float64 if has_float64(cues.device) else cues.dtype, len(self.keys)
        allowed = allowed.with_mask(self.alive, count)
        tiles = [
            (self.points[tile], allowed.hidden(tile.start, min(tile.stop, count)))
            for tile in chunks(count, BATCH // k)
        ]
        q, centre = self.metric.embed(cues, mask).to(dtype), self.points[:1].to(dtype)
        return traceable_search(self.metric, q, tiles, centre, k, mask)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "prefilters": Prefilters(self.metric, self.points, self.alive),
            "_subset": None,
        }


def _search_copy(
    copy: LocalIndex, rows: Tensor, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter
) -> Tensor:
    """Search the `copy` of some sorted `rows`, which are all that the filter allows to any cue."""
    if len(rows) == 0:
        return rows.new_full((len(cues), k), -1)
    exclude, classes = allowed.exclude, None if allowed.classes is None else allowed.classes[rows]
    if exclude is not None:
        place = torch.searchsorted(rows, exclude.contiguous()).clamp(max=len(rows) - 1)
        exclude = place.where(rows[place] == exclude, -1)
    allowed = allowed._replace(among=None, visible=None, exclude=exclude, classes=classes)
    found = copy.search(cues, k, mask=mask, allowed=allowed).rows
    return rows[found].where(found >= 0, -1)


def _by_label(wanted: Tensor) -> Iterator[Tensor]:
    """Groups of about `MANY` to `BATCH` cues. A group ends with a label, unless it is full."""
    labels, order = wanted.sort()
    start = 0
    for stop in labels.unique_consecutive(return_counts=True)[1].cumsum(0).tolist():
        if stop - start >= MANY or stop == len(order):
            yield from order[start:stop].split(BATCH)
            start = stop


def _require_range(points: Tensor) -> None:
    """Beyond this range no bound rules a key out, and each would need exact arithmetic."""
    if points.dtype == torch.float64 and not points.square().sum(1).isfinite().all():
        raise ValueError("The cues or patterns overflow float64 when squared. Rescale them.")
