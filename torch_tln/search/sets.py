"""Exact nearest-neighbour search in a batch of key sets, each with its own cues.

As in `neighbours`, the nearest key has the largest score q·p - |p|²/2, with q and p taken from the
keys' mean, and a score's round-off has a known bound. The keys whose scores lie within that bound
of the best are a cue's *contenders*. Most cues have one, and the others get a second look.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils import numerics
from torch_tln._utils.numerics import chunks, dot_error, has_float64, to_float64
from torch_tln._utils.precision import exact_products
from torch_tln._utils.torch_compat import is_exporting
from torch_tln._utils.tracing import is_eager
from torch_tln.search import compiled_sets
from torch_tln.search.ranking import among

#: In place of a row: the cue sees no key.
NONE = -1
#: In place of a row: the cue, or a key that it sees, is not finite.
BROKEN = -2


@dataclass(frozen=True)
class Hidden:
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


def nearest_in_sets(cues: Tensor, keys: Tensor, hidden: Hidden) -> Tensor:
    """For cues [..., L, d], the rows [..., L] of the nearest keys [..., M, d]; the first of equals.

    Both have one dtype, float32 or float64. A cue without an answer gets `NONE` or `BROKEN`.
    """
    cues, keys = cues.detach(), keys.detach()
    if is_exporting() or torch.jit.is_tracing():
        return _traceable(cues, keys, hidden.merged(cues, keys))
    search = _search if is_eager(cues, keys) else _operator
    return search(cues, keys, hidden.padding, hidden.pairs, hidden.causal)


def _search(
    cues: Tensor, keys: Tensor, padding: Tensor | None, pairs: Tensor | None, causal: bool
) -> Tensor:
    lead, length, count = cues.shape[:-2], cues.shape[-2], keys.shape[-2]
    if (total := lead.numel() * length) == 0:
        return cues.new_empty((*lead, length), dtype=torch.long)
    if len(lead) != 1:
        cues, keys = cues.reshape(-1, *cues.shape[-2:]), keys.reshape(-1, *keys.shape[-2:])
    with exact_products(cues.device):
        if total * count <= numerics.CHUNK and padding is None and pairs is None:
            if not causal and (search := compiled_sets.unmasked(cues, keys)):
                return torch.from_numpy(search.found.reshape(*lead, length))
            sets, hidden = Sets(keys, None), Hidden(causal=causal).merged(cues, keys)
            return sets.nearest(cues, sets.scored(cues), hidden).view(*lead, length)
        found = cues.new_empty((len(cues), length), dtype=torch.long)
        for some in chunks(len(cues), length * count):
            sets = Sets(keys[some], _of_sets(padding, lead, some))
            for part in chunks(length, count):
                own = None if pairs is None else _of_sets(pairs[..., part, :], lead, some)
                hidden = Hidden(sets.padding, own, causal).merged(cues[:, part], keys, part.start)
                block = cues[some, part]
                found[some, part] = sets.nearest(block, sets.scored(block), hidden)
    return found.view(*lead, length)


def _of_sets(mask: Tensor | None, lead: torch.Size, some: slice) -> Tensor | None:
    """The mask [b or 1, rows, M] of some of the flattened sets, without copying it for the rest."""
    if mask is None:
        return None
    flat = mask.reshape(-1, *mask.shape[-2:])
    if len(flat) == 1:
        return flat
    number = torch.arange(len(flat), device=mask.device).view(mask.shape[:-2])
    return flat[number.expand(lead).flatten()[some]]


class Scored(NamedTuple):
    """`cues` [b, l, d] from the keys' mean, their `length` [b, l, 1], and `scores` [b, l, M]."""

    cues: Tensor
    length: Tensor
    scores: Tensor

    def without(self, hidden: Tensor | None) -> "Scored":
        """Lower the scores of the `hidden` keys to -∞, in place."""
        if hidden is not None:
            barrier = torch.zeros_like(hidden, dtype=self.scores.dtype)
            self.scores.add_(barrier.masked_fill_(hidden, -torch.inf))
        return self


class Sets:
    """Keys [b, M, d], of which `padding` [b or 1, 1, M] may hold anything.

    The winners are exact only if `scored` ran with full-precision products.
    """

    def __init__(self, keys: Tensor, padding: Tensor | None) -> None:
        self.keys, self.padding = keys, padding
        if padding is None:
            self.centre = keys.mean(1, keepdim=True)
            self.centred = keys - self.centre
        else:
            real = (~padding).sum(2, keepdim=True).clamp(min=1)
            self.centre = keys.masked_fill(padding.mT, 0).sum(1, keepdim=True) / real
            self.centred = (keys - self.centre).masked_fill_(padding.mT, 0)
        self.square = torch.linalg.vector_norm(self.centred, dim=2).square_().unsqueeze(1)

    def scored(self, cues: Tensor) -> Scored:
        q = cues - self.centre
        scores = torch.bmm(q, self.centred.mT).sub_(self.square, alpha=0.5)
        return Scored(q, torch.linalg.vector_norm(q, dim=2, keepdim=True), scores)

    def contenders(self, scored: Scored) -> Tensor:
        """Overwrites the scores with one for each contender, or with none if any is not finite.

        Each score is off by at most γ (|q| + s / 2) s, where s is the length of the longest key.
        """
        q, length, scores = scored
        size, tiny = q.shape[2], torch.finfo(q.dtype).tiny
        # The added term stands for the squares and products that underflowed.
        gamma = dot_error(size, q.dtype)
        spread = self.square.amax(2, keepdim=True).add_(4 * size * tiny / gamma).sqrt_()
        twice = spread.add(length, alpha=2).mul_(spread)
        floor = scores.amax(2, keepdim=True).sub_(twice, alpha=gamma)
        return scores.ge_(floor.nan_to_num_(torch.nan, torch.nan, torch.nan))

    def nearest(self, cues: Tensor, scored: Scored, hidden: Tensor | None) -> Tensor:
        """The rows [b, l] for cues [b, l, d] that ignore `hidden` [b or 1, l or 1, M]."""
        _, length, scores = scored.without(hidden)
        found = compiled_sets.winners(cues, self.keys, scores, length[..., 0], self.square[:, 0])
        if found is not None:
            return found
        near = self.contenders(scored)
        # NumPy's argmax is vectorised on the CPU, and several times faster than PyTorch's.
        found = torch.from_numpy(near.numpy().argmax(2)) if near.is_cpu else near.argmax(2)
        unsure = near.sum(2).sub_(1).nonzero(as_tuple=True)
        if len(unsure[0]):
            found[unsure] = self._second_look(cues, hidden, unsure, near[unsure].bool())
        return found

    def _second_look(
        self, cues: Tensor, hidden: Tensor | None, unsure: tuple[Tensor, ...], near: Tensor
    ) -> Tensor:
        """The rows [U] for the cues at `unsure`, whose contenders are `near` [U, M]."""
        own, points, count = unsure[0], cues[unsure], near.shape[1]
        found, lost = torch.full_like(own, NONE), ~near.any(1, keepdim=True)
        if lost.any():
            seen = lost if hidden is None else ~hidden.expand(*cues.shape[:2], count)[unsure]
            flawed = ~self.keys.isfinite().all(2)
            broken = (seen & flawed[own]).any(1) | ~points.isfinite().all(1)
            near = (near | (lost & seen)) & ~broken[:, None]
            found.masked_fill_(broken, BROKEN)
        # Comparing a cue with a key on its own is slow, so two cheaper steps thin a crowd out.
        crowd = max(1024, cues.shape[0] * cues.shape[1] // 2)
        if near.count_nonzero() > crowd:
            near = _first_of_kind(near, self._kinds[own])
            if near.count_nonzero() > crowd + len(own) and cues.dtype != torch.float64:
                unseen = hidden if hidden is None else hidden.to(self._wide.keys.device)
                finer = self._wide.contenders(self._wide.scored(to_float64(cues)).without(unseen))
                finer = finer.bool().to(near.device)[unsure]
                near &= finer | ~finer.any(1, keepdim=True)
        winner = _closest(points, self.keys.flatten(0, 1), own * count, near)
        return torch.where(winner < count, winner, found)

    @cached_property
    def _wide(self) -> "Sets":
        keys = to_float64(self.keys)
        return Sets(keys, None if self.padding is None else self.padding.to(keys.device))

    @cached_property
    def _kinds(self) -> Tensor:
        """[b, M]: a number below M that only equal keys share, and that nearly all of them do."""
        keys = self.keys
        weights = torch.arange(1, keys.shape[2] + 1, device=keys.device, dtype=keys.dtype).sqrt()
        order = (self.centred * weights.sin()).sum(2).argsort(1)
        ranked = keys[torch.arange(len(keys), device=keys.device)[:, None], order]
        starts = (ranked[:, 1:] - ranked[:, :-1]).abs_().amax(2) != 0
        return torch.zeros_like(order).scatter_(1, order[:, 1:], starts.cumsum(1))


def _first_of_kind(near: Tensor, kinds: Tensor) -> Tensor:
    """`near` [U, M] without the keys that repeat an earlier one in it."""
    count = near.shape[1]
    priority = torch.arange(count, 0, -1, device=near.device, dtype=torch.int32) * near
    best = torch.zeros_like(priority).scatter_reduce_(1, kinds, priority, "amax")
    return near & (best.gather(1, kinds) == priority)


def _closest(cues: Tensor, keys: Tensor, start: Tensor, near: Tensor) -> Tensor:
    """For each cue [U, d], the j with `near`[j] for which keys[start + j] is nearest; M for none.

    Squared distances in float64 decide, and `ranking` does where they cannot tell two keys apart.
    """
    (count, size), (cue, column) = (near.shape[1], cues.shape[1]), near.nonzero(as_tuple=True)
    row, parts = start[cue] + column, list(chunks(len(cue), 8 * size))
    gaps = (to_float64(keys[row[part]]) - to_float64(cues[cue[part]]) for part in parts)
    square = torch.cat([gap.square_().sum(1) for gap in gaps])
    owner = cue.to(square.device)
    least = square.new_full((len(cues),), torch.inf).scatter_reduce_(0, owner, square, "amin")
    ceiling = (
        least * (1 + 4 * dot_error(size, square.dtype)) + size * torch.finfo(square.dtype).tiny
    )
    tied = (square <= ceiling[owner]).to(cue.device)
    cue, column, row = cue[tied], column[tied], row[tied]
    found = torch.full_like(start, count).scatter_reduce_(0, cue, column, "amin")
    leader = (start + found)[cue]
    if torch.equal(row, leader):
        return found
    differs = torch.cat([(keys[row[part]] != keys[leader[part]]).any(1) for part in parts])
    if len(close := cue[differs].unique()):
        rivals = torch.zeros_like(near).index_put_((cue, column), differs | (row == leader))
        rows = start[close, None] + torch.arange(count, device=near.device)
        points, keys = _within_range(cues[close], keys, rows, rivals[close])
        found[close] = among(points, keys, rows, rivals[close], 1)[:, 0] - start[close]
    return found


def _within_range(cues: Tensor, keys: Tensor, rows: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Float64 cues and keys, shrunk by a power of two if the squares of those used overflow."""
    if keys.dtype != torch.float64:
        return cues, keys
    idle = torch.ones_like(keys[:, :1], dtype=torch.bool).index_fill_(0, rows[used], False)
    keys = keys.masked_fill(idle, 0)
    factor = 2.0**-540 if cues.abs().max().maximum(keys.abs().max()) > 2.0**480 else 1.0
    return cues * factor, keys * factor


def _traceable(cues: Tensor, keys: Tensor, hidden: Tensor | None) -> Tensor:
    """The search without a branch on the data, for export: every score in float64.

    There is no second look, so the first contender wins.
    """
    dtype = torch.float64 if has_float64(cues.device) else cues.dtype
    q, p = cues.to(dtype), keys.to(dtype)
    flawed = (p - p).sum(-1)[..., None, :].isnan()
    hidden = torch.zeros_like(flawed) if hidden is None else hidden
    used = (~(flawed | hidden.all(-2, keepdim=True))).transpose(-1, -2)
    p = torch.where(used, p, 0)
    origin = (p * (used.long().cumsum(-2) == 1)).sum(-2, keepdim=True)
    q, p = q - origin, p - origin
    square = (p * p).sum(-1)[..., None, :]
    # ONNX Runtime 1.22 would fuse a transpose with a product, and has no float64 kernel for that.
    scores = (torch.einsum("...ld,...md->...lm", q, p) - square / 2).masked_fill(hidden, -torch.inf)
    error = 4 * torch.finfo(dtype).eps * (((q * q).sum(-1, keepdim=True) * square).sqrt() + square)
    floor = (scores - error).max(-1, keepdim=True).values
    found = (scores + error >= floor).int().argmax(-1).masked_fill(hidden.all(-1), NONE)
    return found.masked_fill((flawed & ~hidden).any(-1) | (q - q).sum(-1).isnan(), BROKEN)


#: The search as an operator, which `torch.compile` and `torch.func` do not look into.
_operator = torch.library.custom_op(
    "torch_tln::nearest_in_sets", _search, mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)


@_operator.register_fake
def _shape(cues: Tensor, *others: object) -> Tensor:
    return cues.new_empty(cues.shape[:-1], dtype=torch.long)


@_operator.register_vmap
def _mapped(
    info: "torch._functorch.autograd_function.VmapInfo",
    dims: tuple[int | None, ...],
    cues: Tensor,
    keys: Tensor,
    padding: Tensor | None,
    pairs: Tensor | None,
    causal: bool,
) -> tuple[Tensor, int]:
    """The mapped dimension is one more dimension of sets."""
    cues, keys = (
        rows.expand(info.batch_size, *rows.shape) if dim is None else rows.movedim(dim, 0)
        for rows, dim in zip((cues, keys), dims[:2], strict=True)
    )
    masks = (
        mask
        if mask is None or dim is None
        else mask.movedim(dim, 0)[:, *[None] * (cues.ndim - mask.ndim)]
        for mask, dim in zip((padding, pairs), dims[2:4], strict=True)
    )
    return _operator(cues, keys, *masks, causal), 0
