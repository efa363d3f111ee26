"""Exact nearest-neighbour search in a batch of key sets, each with its own cues.

As in `prefilter`, the nearest key has the largest score q·p - |p|²/2, with q and p taken from the
keys' mean, and a score's round-off has a known bound. The keys whose scores lie within that bound
of the best are a cue's *candidates*. Most cues have one, and the re-ranker decides for the others.

`compiled_sets` and `set_shortlists` do the usual case faster, on the CPU and on an accelerator.
"""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln._utils import numerics
from torch_tln._utils.numerics import chunks, dot_error, has_float64, is_accelerator, to_float64
from torch_tln._utils.precision import exact_products
from torch_tln._utils.torch_compat import is_exporting
from torch_tln._utils.tracing import is_eager
from torch_tln.search import compiled_sets, set_shortlists
from torch_tln.search.export import traceable_search
from torch_tln.search.key_mask import NO_KEY, NOT_FINITE, KeyMask
from torch_tln.search.metric import L2
from torch_tln.search.rerank import rerank, without_repeats
from torch_tln.search.set_shortlists import Winners

__all__ = [
    "NOT_FINITE",
    "NO_KEY",
    "KeyMask",
    "KeySets",
    "by_shortlists",
    "chunk_width",
    "nearest_in_sets",
]

#: On an accelerator, `KeySets` takes this many times the usual chunk. The re-ranker holds several
#: int64 tensors of that size, so it stays well below `ACCELERATOR_CHUNK`.
ACCELERATOR_CHUNKS = 8


def nearest_in_sets(cues: Tensor, keys: Tensor, hidden: KeyMask) -> Tensor:
    """For cues [..., L, d], the rows [..., L] of the nearest keys [..., M, d]; the first of equals.

    Both have one dtype, float32 or float64. A cue without an answer gets `NO_KEY` or `NOT_FINITE`.
    """
    cues, keys = cues.detach(), keys.detach()
    if is_exporting() or torch.jit.is_tracing():
        return _traceable(cues, keys, hidden.merged(cues, keys))
    search = _search if is_eager(cues, keys) else _operator
    return search(cues, keys, hidden.padding, hidden.pairs, hidden.causal)


def by_shortlists(
    cues: Tensor, keys: Tensor, hidden: KeyMask, unless: Tensor | None = None
) -> Winners | None:
    """`nearest_in_sets` for ordinary tensors on an accelerator, usually with a single wait.

    It gives None where the shortlists do not apply, or if any entry of `unless` is not zero.
    """
    if not set_shortlists.suits(cues, keys):
        return None
    cues, keys, lead = cues.detach(), keys.detach(), cues.shape[:-2]
    found = set_shortlists.search(cues, keys, hidden, unless)
    # Equal keys tie, and many would fill a shortlist. Without `pairs`, a cue that sees a key also
    # sees its earlier copies that are not padding, so the later ones can be hidden from all cues.
    if found is not None and found.unsure is not None and hidden.pairs is None:
        repeats = _repeats(keys, hidden.padding)
        found = set_shortlists.search(cues, keys, KeyMask(repeats, None, hidden.causal))
    if found is None or found.unsure is None:
        return found
    some, rows = found.unsure.flatten().nonzero()[:, 0], found.rows.view(-1, cues.shape[-2])
    cues, keys = (part.reshape(-1, *part.shape[-2:])[some] for part in (cues, keys))
    padding, pairs = (_of_sets(mask, lead, some) for mask in (hidden.padding, hidden.pairs))
    rows[some] = _by_candidates(cues, keys, padding, pairs, hidden.causal)
    return Winners(found.rows, complete=False)


def _repeats(keys: Tensor, padding: Tensor | None) -> Tensor:
    """[..., 1, M]: true for the padding, and for keys that equal an earlier one that is not."""
    shape, flat = (*keys.shape[:-2], 1, keys.shape[-2]), keys.reshape(-1, *keys.shape[-2:])
    real = keys.new_ones(shape, dtype=torch.bool) if padding is None else ~padding.expand(shape)
    sets = torch.arange(len(flat), device=keys.device)
    return ~without_repeats(real.reshape(flat.shape[:2]), flat, sets, 1).view(shape)


def _search(
    cues: Tensor, keys: Tensor, padding: Tensor | None, pairs: Tensor | None, causal: bool
) -> Tensor:
    on_device = is_accelerator(cues.device)
    if on_device and (found := by_shortlists(cues, keys, KeyMask(padding, pairs, causal))):
        return found.rows
    return _by_candidates(cues, keys, padding, pairs, causal)


def _by_candidates(
    cues: Tensor, keys: Tensor, padding: Tensor | None, pairs: Tensor | None, causal: bool
) -> Tensor:
    """The search for any data, which branches on the number of each cue's candidates."""
    lead, length, count = cues.shape[:-2], cues.shape[-2], keys.shape[-2]
    if (total := lead.numel() * length) == 0:
        return cues.new_empty((*lead, length), dtype=torch.long)
    if len(lead) != 1:
        cues, keys = cues.reshape(-1, *cues.shape[-2:]), keys.reshape(-1, *keys.shape[-2:])
    width = chunk_width(count, cues.device)
    with exact_products(cues.device):
        if total * width <= numerics.CHUNK and padding is None and pairs is None:
            if not causal and (search := compiled_sets.unmasked(cues, keys)):
                return torch.from_numpy(search.found.reshape(*lead, length))
            sets, hidden = KeySets(keys, None), KeyMask(causal=causal).merged(cues, keys)
            return sets.nearest(cues, sets.scored(cues), hidden).view(*lead, length)
        found = cues.new_empty((len(cues), length), dtype=torch.long)
        for some in chunks(len(cues), length * width):
            sets = KeySets(keys[some], _of_sets(padding, lead, some))
            for part in chunks(length, width):
                own = None if pairs is None else _of_sets(pairs[..., part, :], lead, some)
                hidden = KeyMask(sets.padding, own, causal).merged(cues[:, part], keys, part.start)
                block = cues[some, part]
                found[some, part] = sets.nearest(block, sets.scored(block), hidden)
    return found.view(*lead, length)


def chunk_width(entries: int, device: torch.device) -> int:
    """The width to give `chunks` for rows of this many entries."""
    return -(-entries // ACCELERATOR_CHUNKS) if is_accelerator(device) else entries


def _of_sets(mask: Tensor | None, lead: torch.Size, some: slice | Tensor) -> Tensor | None:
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


class KeySets:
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

    def candidates(self, scored: Scored) -> Tensor:
        """Overwrites the scores with one for each candidate, or with none if any is not finite.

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
        near = self.candidates(scored)
        # NumPy's argmax is vectorised on the CPU, and several times faster than PyTorch's.
        on_device = is_accelerator(near.device)
        found = near.argmax(2) if on_device else torch.from_numpy(near.numpy().argmax(2))
        unsure = near.sum(2).sub_(1).nonzero(as_tuple=True)
        if len(unsure[0]):
            found[unsure] = self._rerank(cues, hidden, unsure, near[unsure].bool())
        return found

    def _rerank(
        self, cues: Tensor, hidden: Tensor | None, unsure: tuple[Tensor, ...], listed: Tensor
    ) -> Tensor:
        """The rows [U] for the cues at `unsure`, whose candidates are `listed` [U, M]."""
        sets, points, count = unsure[0], cues[unsure], listed.shape[1]
        found, unbounded = torch.full_like(sets, NO_KEY), ~listed.any(1, keepdim=True)
        # These cues' scores are not finite, so each key that they see is a candidate.
        if unbounded.any():
            seen = unbounded if hidden is None else ~hidden.expand(*cues.shape[:2], count)[unsure]
            flawed = ~self.keys.isfinite().all(2)[sets]
            not_finite = (seen & flawed).any(1) | ~points.isfinite().all(1)
            listed = (listed | (unbounded & seen)) & ~not_finite[:, None]
            found.masked_fill_(not_finite, NOT_FINITE)
        # Comparing a cue with a key on its own is slow, so two cheaper steps come first.
        many = max(1024, cues.shape[0] * cues.shape[1] // 2)
        if listed.count_nonzero() > many:
            listed = without_repeats(listed, self.keys, sets, 1)
            if listed.count_nonzero() > many + len(sets) and cues.dtype != torch.float64:
                wide = self._in_float64
                scored = wide.scored(to_float64(cues))
                scored.without(hidden if hidden is None else hidden.to(wide.keys.device))
                finer = wide.candidates(scored).bool().to(listed.device)[unsure]
                listed &= finer | ~finer.any(1, keepdim=True)
        counts = listed.sum(1)
        found = torch.where(counts > 0, listed.byte().argmax(1), found)
        if len(tied := (counts > 1).nonzero()[:, 0]):
            first = sets[tied, None] * count
            rows = first + torch.arange(count, device=first.device)
            winner = rerank(L2, points[tied], self.keys.flatten(0, 1), rows, listed[tied], 1)
            found[tied] = (winner - first)[:, 0]
        return found

    @cached_property
    def _in_float64(self) -> "KeySets":
        keys = to_float64(self.keys)
        return KeySets(keys, None if self.padding is None else self.padding.to(keys.device))


def _traceable(cues: Tensor, keys: Tensor, hidden: Tensor | None) -> Tensor:
    """`traceable_search`, in which a key that is hidden or not finite affects no other cue."""
    dtype = torch.float64 if has_float64(cues.device) else cues.dtype
    q, p = cues.to(dtype), keys.to(dtype)
    flawed = (p - p).sum(-1)[..., None, :].isnan()
    hidden = torch.zeros_like(flawed) if hidden is None else hidden
    used = (~(flawed | hidden.all(-2, keepdim=True))).transpose(-1, -2)
    p = torch.where(used, p, 0)
    first_used = (p * (used.long().cumsum(-2) == 1)).sum(-2, keepdim=True)
    found = traceable_search(L2, q, [(p, hidden)], first_used, 1)[..., 0]
    return found.masked_fill((flawed & ~hidden).any(-1) | (q - q).sum(-1).isnan(), NOT_FINITE)


#: The search as an operator, which `torch.compile` and `torch.func` do not look into.
_operator = torch.library.custom_op(
    "torch_tln::nearest_in_sets", _search, mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)


@_operator.register_fake
def _shape(cues: Tensor, *others: object) -> Tensor:
    return cues.new_empty(cues.shape[:-1], dtype=torch.long)


@_operator.register_vmap
def _mapped(
    info: Any,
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
