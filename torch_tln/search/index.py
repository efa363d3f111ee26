"""Exact nearest-neighbour search in bounded memory, over keys that come, change and go.

A prefilter bounds every key's score. If the bounds of a cue's best keys do not overlap, they are
its answer. If they do, the re-ranker decides between the candidates. A cue with more candidates
than a shortlist holds goes on to the next prefilter, and in the end to an exhaustive search.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_tln._utils.numerics import (
    CHUNK,
    chunks,
    has_float64,
    rows_at,
    to_compute_dtype,
    to_float64,
    wait_for,
)
from torch_tln._utils.tracing import is_abstract
from torch_tln.search.bisectors import Noise, nearest_bisector
from torch_tln.search.byte_prefilter import BytePrefilter
from torch_tln.search.export import traceable_search
from torch_tln.search.filter import EVERY_ROW, Filter
from torch_tln.search.metric import ROUND_OFF, Metric, mask_rows, observed
from torch_tln.search.prefilter import (
    MANY,
    FloatPrefilter,
    Prefilter,
    Shortlist,
    masked_shortlist,
    suits_bfloat16,
)
from torch_tln.search.rerank import rerank, without_repeats

Kind = TypeVar("Kind", bound=Prefilter)
Stage = Callable[[Tensor, Filter, Any], Shortlist | None]

#: Cues searched at a time, at most.
BATCH = 1024
#: Reading the keys, as every search must, costs about as much as this many more cues.
CALL = 16
#: Small searches never load the compiler: the byte prefilter waits for this many products.
BYTES_AFTER = 1 << 26
#: A filter that leaves at most this share of the rows is served from a copy of them.
SUBSET = 1 / 4
#: How many of the nearest keys with a cue's own label may defend that label.
OWN_KEYS = 8


class Found(NamedTuple):
    """The `rows` [B, k] of the nearest keys or -1, and on request their `distances` [B, k]."""

    rows: Tensor
    distances: Tensor | None


class Index(ABC):
    """The keys of a table under a `metric`. A *row* names a key, and an older key has a lower row.

    Cues are [B, d], finite, and zero where their `mask` [1 or B, d] hides an entry.
    """

    metric: Metric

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
        parts = chunks(cues.shape[0], 4 * rows.shape[1] * cues.shape[1], whole=is_abstract(cues))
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
        self.searched = 0
        self.reset()

    def reset(self) -> None:
        """Drop everything that was derived from the keys."""
        self.prefilters: dict[type[Prefilter], Prefilter] = {}
        self._subset: _Subset | None = None

    def follow(self, keys: Tensor, points: Tensor, alive: Tensor | None, dropped: int) -> None:
        """Take the same rows without the first `dropped`, followed by any new ones."""
        self.keys, self.points, self.alive, self._subset = keys, points, alive, None
        kept = self.prefilters.items()
        self.prefilters = {kind: one for kind, one in kept if one.advance(dropped, len(keys))}

    def erase(self, rows: Tensor) -> None:
        """Remove all that the prefilters hold of these rows."""
        for prefilter in self.prefilters.values():
            prefilter.erase(rows)

    def rewrite(self, rows: Tensor, points: Tensor) -> None:
        """Note that these rows of the `points` [M, d] have changed, before calling `follow`."""
        for prefilter in self.prefilters.values():
            prefilter.rewrite(rows, points)

    def search(
        self,
        cues: Tensor,
        k: int,
        *,
        mask: Tensor | None = None,
        allowed: Filter = EVERY_ROW,
        measure: bool = False,
    ) -> Found:
        count, defined = min(k, self.keys.shape[0]), self.metric.is_defined(cues)
        if count == 0 or (not is_abstract(cues) and len(cues) == 0):
            rows = cues.new_full((cues.shape[0], k), -1, dtype=torch.long)
            return Found(rows, cues.new_full(rows.shape, torch.inf) if measure else None)
        if defined is None:
            rows = self._search(cues, count, mask, allowed)
        else:  # A cue with no point would tie with every key, so any other takes its place.
            rows = self._search(cues.where(defined[:, None], 1), count, mask, allowed)
            rows = rows.where(defined[:, None], -1)
        distances = self.distances(cues, rows, mask) if measure else None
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
        rivals = rivals.with_mask(self.alive, len(self.keys))
        return nearest_bisector(self.metric, self.keys, self.points, cues, own, rivals, noise)

    def distances(self, cues: Tensor, rows: Tensor, mask: Tensor | None = None) -> Tensor:
        """The metric's distances [B, k] to the keys `rows` [B, k], and infinity for -1."""
        if mask is None and not is_abstract(cues):
            lengths = self._quick_lengths(cues, rows.clamp(min=0)).where(rows >= 0, torch.inf)
        else:
            lengths = self.lengths(cues, rows, mask)
        return to_compute_dtype(self.metric.measure(lengths), cues)

    def positions(self, rows: Tensor) -> Tensor:
        """How many keys are older than each of these rows, and -1 for -1."""
        if self.alive is None:
            return rows
        return (self.alive.long().cumsum(0) - 1)[rows.clamp(min=0)].where(rows >= 0, -1)

    def _search(self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter) -> Tensor:
        if is_abstract(cues):
            return self._search_traceable(cues, k, mask, allowed)
        few = allowed.among is not None and len(allowed.among) <= SUBSET * len(self.keys)
        if few and allowed.classes is None:
            return self._search_subset(cues, k, mask, allowed)
        allowed = allowed.with_mask(self.alive, len(self.keys))
        if allowed.classes is not None and allowed.same and len(cues) > MANY:
            return self._search_by_label(cues, k, mask, allowed)
        self.searched += CALL + len(cues)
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
        stages = stages or self._stages(cues, k, mask, allowed)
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

    def _stages(
        self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter
    ) -> Iterator[Stage]:
        """The prefilters that suit this search, the fastest first."""
        points = self.points
        if mask is not None:
            yield lambda q, allowed, mask: masked_shortlist(
                self.metric, q, points, k, allowed, mask
            )
            return
        # A single search for a few cues takes less time than encoding the keys.
        worthwhile = self.searched >= 2 * CALL and self.searched * points.numel() >= BYTES_AFTER
        if worthwhile and allowed.classes is None and BytePrefilter.suits(points):
            yield lambda q, allowed, _: self._built(BytePrefilter).shortlist(q, points, k, allowed)
        shortlist = self._built(FloatPrefilter).shortlist
        if suits_bfloat16(cues, points):
            yield lambda q, allowed, _: shortlist(q, points, k, allowed, bfloat16=True)
        yield lambda q, allowed, _: shortlist(q, points, k, allowed)

    def _built(self, kind: type[Kind]) -> Kind:
        built = self.prefilters.get(kind)
        built = built or self.prefilters.setdefault(
            kind, kind(self.metric, self.points, self.alive)
        )
        built.catch_up(self.points)
        return cast(Kind, built)

    def _search_exhaustively(
        self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter
    ) -> Tensor:
        """Re-rank, tile by tile, every key that float64 bounds cannot rule out."""
        shared = mask if mask is not None and len(mask) == 1 else None
        if allowed.classes is None:
            rows = self._without_repeats(k, shared, allowed)
            if len(rows) <= len(self.keys) // 2:
                return _search_copy(self._copy_rows(rows), rows, cues, k, mask, allowed)
        metric, best = self.metric, cues.new_zeros((len(cues), 0), dtype=torch.long)
        q, same_set = metric.project(cues, mask), best.new_zeros(len(cues))
        ceilings = q.new_full((len(q), k), torch.inf)
        for tile in chunks(len(self.keys), max(cues.shape)):
            keys = self.keys[tile]
            stop = tile.start + len(keys)
            lower, upper = metric.square_bounds(q, metric.project(keys, None), mask)
            if (hidden := allowed.hidden(tile.start, stop)) is not None:
                upper.masked_fill_(hidden.to(q.device), torch.inf)
            ceilings = torch.cat([ceilings, upper], 1).topk(k, largest=False).values
            listed = (lower <= ceilings[:, -1:]).to(keys.device)
            listed = listed if hidden is None else listed & ~hidden
            if listed.count_nonzero() > 2 * k * len(q):
                listed = without_repeats(listed, observed(keys, shared)[None], same_set, k)
            rows = torch.arange(tile.start, stop, device=keys.device).expand(len(q), -1)
            candidates = torch.cat([best, rows], 1), torch.cat([best >= 0, listed], 1)
            best = rerank(metric, cues, self.keys, *candidates, k, mask)
        return best

    def _without_repeats(self, k: int, mask: Tensor | None, allowed: Filter) -> Tensor:
        """The visible rows, without most of those that cannot win for their older copies."""
        visible, kept = allowed.visible, []
        copies = k if allowed.exclude is None else k + allowed.exclude.shape[1]
        for part in chunks(*self.keys.shape):
            keys = observed(self.keys[part], mask)
            listed = (
                torch.ones_like(keys[:, 0], dtype=torch.bool) if visible is None else visible[part]
            )
            one_set = listed.new_zeros(1, dtype=torch.long)
            kept.append(without_repeats(listed[None], keys[None], one_set, copies)[0])
        return torch.cat(kept).nonzero()[:, 0]

    def _search_subset(self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter) -> Tensor:
        """Search a copy of the few allowed rows, which is kept for the next such search."""
        among, subset = cast(Tensor, allowed.among), self._subset
        if subset is None or not torch.equal(subset.among, among):
            rows = among[among >= 0].unique()
            subset = _Subset(among.clone(), rows, self._copy_rows(rows))
            wait_for(subset.copy.keys)
            self._subset = subset
        return _search_copy(subset.copy, subset.rows, cues, k, mask, allowed)

    def _search_by_label(
        self, cues: Tensor, k: int, mask: Tensor | None, allowed: Filter
    ) -> Tensor:
        """Cues with the same labels go together, and meet only the keys that have those labels."""
        found = cues.new_empty((len(cues), k), dtype=torch.long)
        for some in allowed.wanted.argsort().split(MANY):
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

    def _quick_lengths(self, cues: Tensor, rows: Tensor) -> Tensor:
        """`lengths` in the cues' precision, or through float64 where that would be out of range.

        All chunks share one buffer, since fresh pages cost several times more than the arithmetic.
        """
        (count, k), size, found = rows.shape, cues.shape[1], []
        parts, q = list(chunks(count, 2 * k * size)), self.metric.embed(cues)
        buffer = self.points.new_empty(rows[parts[0]].numel(), size)
        for part in parts:
            wanted = rows[part].flatten()
            points = torch.index_select(self.points, 0, wanted, out=buffer[: len(wanted)])
            found.append(points.view(-1, k, size).to(q.dtype).sub_(q[part, None]).norm(dim=2))
        length = torch.cat(found)
        info = torch.finfo(length.dtype)
        cue, place = (~((length > info.tiny**0.25) & (length < info.max**0.5))).nonzero().T
        for part in chunks(len(cue), size) if len(cue) else ():
            pairs = cue[part], place[part]
            # A cue that equals its point is rightly at distance zero, and needs no float64.
            if not torch.equal(q[cue[part]], self.points[rows[pairs]].to(q.dtype)):
                wide = self.lengths(cues[cue[part]], rows[pairs][:, None])[:, 0]
                length[pairs] = to_compute_dtype(wide, length).where(
                    (q[cue[part]] != self.points[rows[pairs]]).any(1), 0
                )
        return length

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"prefilters": {}, "_subset": None}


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


def _require_range(points: Tensor) -> None:
    """Beyond this range no bound rules a key out, and each would need exact arithmetic."""
    if points.dtype == torch.float64 and not points.square().sum(1).isfinite().all():
        raise ValueError("The cues or patterns overflow float64 when squared. Rescale them.")
