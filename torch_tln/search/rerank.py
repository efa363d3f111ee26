"""The exact re-ranker, which decides whatever a prefilter's bounds leave open.

Candidates are ordered by their float64 distances. Where even those are within their round-off of
each other, they are ordered in exact arithmetic on the stored numbers. So only true ties remain,
and they go to the lowest row, which is the oldest.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, to_float64
from torch_tln.search.metric import Metric, mask_rows, observed


class _Pairs(NamedTuple):
    """Pairs of a cue and a key, as the rows `cue` [P] of `cues` and `row` [P] of `keys`."""

    cues: Tensor
    keys: Tensor
    mask: Tensor | None
    cue: Tensor
    row: Tensor

    def select(self, which: Tensor) -> "_Pairs":
        return self._replace(cue=self.cue[which], row=self.row[which])

    def vectors(self, part: slice) -> tuple[Tensor, Tensor, Tensor | None]:
        cue = self.cue[part]
        return self.cues[cue], self.keys[self.row[part]], mask_rows(self.mask, cue)


class _Products(NamedTuple):
    """`terms` times 2 to these `powers`: the first `split` sum to cue·key, the rest to key·key."""

    terms: tuple[int, ...]
    powers: tuple[int, ...]
    split: int


def rerank(
    metric: Metric,
    cues: Tensor,
    keys: Tensor,
    rows: Tensor,
    candidates: Tensor,
    k: int,
    mask: Tensor | None = None,
) -> Tensor:
    """The k nearest [B, k] of each cue's `rows` [B, W] of `keys`, among the `candidates` [B, W].

    They come nearest first, and the lowest row first among equals. Where they run out, -1 follows.
    """
    (cue, column), size = candidates.nonzero().T, cues.shape[1]
    pairs, parts = _Pairs(cues, keys, mask, cue, rows[cue, column]), []
    for part in chunks(len(cue), 8 * size):
        some_cues, some_keys, seen = pairs.vectors(part)
        parts.append(metric.lengths(some_cues, some_keys[:, None], seen)[:, 0])
    lengths = torch.cat(parts)
    order = _lexsort(lengths, cue.to(lengths.device))
    pairs, lengths = pairs.select(order.to(cue.device)), lengths[order]

    # A group is a run of one cue's candidates that float64 cannot tell apart.
    counts, number = candidates.sum(1), torch.arange(len(cue), device=cue.device)
    place = number - (counts.cumsum(0) - counts)[pairs.cue]
    starts = (place == 0) | are_apart(metric, lengths.roll(1), lengths, size).to(cue.device)
    first = number.where(starts, 0).cummax(0).values
    tied = (~(starts & starts.roll(-1)) & (place[first] < k)).nonzero()[:, 0]
    row = pairs.row
    if len(tied):
        ranks = _ranks_in_groups(metric, pairs.select(tied), row[first[tied]], first[tied])
        row[tied] = row[tied][_lexsort(row[tied], ranks, first[tied])]
    found = row.new_full((len(cues), k + 1), -1)
    found[pairs.cue, place.clamp(max=k)] = row
    return found[:, :k]


def are_apart(metric: Metric, first: Tensor, second: Tensor, size: int) -> Tensor:
    """Whether the exact value of each of the `first` lengths is surely below the `second`."""
    share, least = metric.length_error(size, first.dtype)
    return first.mul(1 + 3 * share).add_(3 * least) < second


def without_repeats(candidates: Tensor, keys: Tensor, sets: Tensor, k: int) -> Tensor:
    """`candidates` [B, T] without those that equal k earlier ones, which spares ranking them.

    Each cue's candidates are in the set `sets` [B] of keys [b, T, d].
    """
    weights = torch.arange(1, keys.shape[2] + 1, device=keys.device, dtype=keys.dtype).sqrt().sin()
    # Sorting by a random projection puts equal keys next to each other.
    order = ((keys - keys[:, :1].nan_to_num(0, 0, 0)) * weights).sum(2).argsort(stable=True)
    ranked = keys[torch.arange(len(keys), device=keys.device)[:, None], order]
    starts = (ranked != ranked.roll(1, 1)).any(2)
    first = (torch.arange(keys.shape[1], device=keys.device) * starts).cummax(1).values[sets]
    listed = candidates.gather(1, order := order[sets])
    earlier = listed.cumsum(1, dtype=torch.int32) - listed.int()
    listed &= earlier - earlier.gather(1, first) < k
    return torch.empty_like(listed).scatter_(1, order, listed)


def _lexsort(*columns: Tensor) -> Tensor:
    """The order that sorts by the last column, and among equals by the one before it."""
    order = columns[0].argsort(stable=True)
    for column in columns[1:]:
        order = order[column[order].argsort(stable=True)]
    return order


def _ranks_in_groups(metric: Metric, pairs: _Pairs, leader: Tensor, group: Tensor) -> Tensor:
    """Numbers [P] that order the pairs of each `group` exactly. `leader` is a row of the group."""
    keys, parts = pairs.keys, chunks(len(group), pairs.keys.shape[1])
    differs = torch.cat([(keys[pairs.row[part]] != keys[leader[part]]).any(1) for part in parts])
    mixed, ranks = torch.isin(group, group[differs]), torch.zeros_like(group)
    if differs.any():  # A group of equal keys needs no arithmetic.
        ranks[mixed] = group.new_tensor(_exact_ranks(metric, pairs.select(mixed)))
    return ranks


def _exact_ranks(metric: Metric, pairs: _Pairs) -> list[int]:
    """Numbers that order the pairs as `Metric.exact_rank` does."""
    found: list[_Products] = []
    for part in chunks(len(pairs.cue), 16 * pairs.keys.shape[1]):
        cues, keys, mask = pairs.vectors(part)
        (q, q_powers), (p, p_powers) = (
            _digits(observed(to_float64(x), mask)) for x in (cues, keys)
        )
        powers = tuple(a + b for a in q_powers + p_powers for b in p_powers)
        table = (torch.cat([q, p], 1) @ p.mT).flatten(1).long().tolist()
        found += [_Products(tuple(row), powers, len(q_powers) * len(p_powers)) for row in table]
    least, values = min(min(products.powers) for products in set(found)), {}
    for products in set(found):
        terms, powers, split = products
        whole = [term << power - least for term, power in zip(terms, powers, strict=True)]
        values[products] = metric.exact_rank(sum(whole[:split]), sum(whole[split:]))
    rank_of = {value: rank for rank, value in enumerate(sorted(set(values.values())))}
    ranks = {products: rank_of[value] for products, value in values.items()}
    return [ranks[products] for products in found]


def _digits(vectors: Tensor) -> tuple[Tensor, list[int]]:
    """Float64 vectors [P, d] as a sum of whole numbers [P, L, d] times 2 to L powers.

    The numbers are so small that a float64 dot product of two rows of them is exact.
    """
    bits, digits, powers = (53 - vectors.shape[1].bit_length()) // 2, [], list[int]()
    while (largest := vectors.abs().max().item()) or not powers:
        power = max(math.frexp(largest)[1] - bits, -1074)
        halves = 2.0 ** (power // 2), 2.0 ** (power - power // 2)  # Neither of them overflows.
        digit = (vectors / halves[0] / halves[1]).trunc()
        vectors = vectors - digit * halves[0] * halves[1]
        digits.append(digit)
        powers.append(power)
    return torch.stack(digits, 1), powers
