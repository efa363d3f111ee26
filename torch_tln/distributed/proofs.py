"""Certificates of a sharded memory, put together as a single memory's are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, round_down, to_float64
from torch_tln._utils.validation import one_of
from torch_tln.certify import Certificate
from torch_tln.certify.guarantee import by_label, require_options, strictest, unrejected
from torch_tln.distributed import queries
from torch_tln.distributed.peers import Message
from torch_tln.distributed.queries import Query
from torch_tln.distributed.shard import Shard
from torch_tln.dynamics.polytopes import DUAL
from torch_tln.storage.bank import EMPTY
from torch_tln.storage.labels import numbered


class Claim(NamedTuple):
    """The options of `certify`."""

    method: str | None
    norm: float
    keep: str

    def check(self, shard: Shard) -> None:
        one_of("For the nearest encoder, method", self.method, (None, "lp", "cone", "best"))
        one_of("norm", self.norm, DUAL)
        require_options(self.keep, shard.layout.label_type is not None or len(shard) == 0)

    def certificate(self, radius: Tensor, ids: Tensor) -> Certificate:
        side = None if self.method == "cone" else radius
        return Certificate(radius, ids, side, side, {})


def proved_for_all(
    shard: Shard, claim: Claim, ask: Callable[[Tensor], Query]
) -> tuple[Tensor, Tensor]:
    """The radii and ids [M] of the stored patterns. Each rank brings its own as cues, in turns."""
    contents = shard.contents

    def options() -> Message:
        if len(shard) == 0:
            raise ValueError(EMPTY)
        query = ask(contents.keys[:0])
        return claim, *(
            part if part is None else part.tolist() for part in (query.mask, query.within)
        )

    first, *others = shard.exchange(options, "certify for all patterns")
    if any(other != first for other in others):
        raise ValueError("Without cues the ranks share the work, so give all the same options.")
    everyone, width = shard.everyones(), contents.keys.shape[1] * len(shard.counts)
    radii = [
        proved(shard, claim, ask(contents.keys[part]), contents.ids[part], everyone)
        for part in chunks(max(shard.counts), width)
    ]
    shares = shard.exchange(lambda: (contents.ids, torch.cat(radii)))
    ids, radius = map(torch.cat, zip(*shares, strict=True))
    return radius[ids.argsort()], everyone[0]


def proved(shard: Shard, claim: Claim, query: Query, ids: Tensor, everyone: Any) -> Tensor:
    """The radii [B] of cues that should recall `ids`. `everyone` is for a limit per pattern."""
    (cues, mask, _, within), cosine = query, shard.layout.metric == "cosine"
    rows = shard.fetch(lambda: ids, keys=True, values=False)
    own, place = queries.points_of(shard, rows.keys), queries.places(ids, everyone).clamp(min=0)
    labelled, each = (
        claim.keep == "label" and by_label(mask),
        within is not None and within.ndim > 0,
    )

    def radius(query: Query, labels: list[Any] | None, limits: Tensor | None) -> Tensor:
        count = len(query.cues)
        walls = queries.wall_radii(shard, query, ids[:count], own[:count], labels, claim.norm)
        if limits is not None and count and len(shard):
            limit = to_float64(limits)[place.to(limits.device)] if each else to_float64(limits)
            walls = walls.minimum(unrejected(cues, own, limit, claim.norm, mask, cosine))
        return round_down(walls, cues).where(ids[:count] >= 0, 0)

    # Every rank asks twice, whatever its options, so that the ranks stay in step.
    whole, nothing = query._replace(mask=None), Query(cues[:0], None, 1)
    limits = within
    if labelled and within is not None and each and len(shard):
        limits = strictest(to_float64(within), ids.new_tensor(numbered(everyone[1])))
    of_label = radius(whole if labelled else nothing, rows.labels if labelled else None, limits)
    of_index = radius(
        (whole if labelled else query) if each or not labelled else nothing, None, within
    )
    if not labelled:
        return of_index
    return of_label.maximum(of_index) if each else of_label
