"""The usual case of `sets` on an accelerator: a fixed list of operators, and one wait at its end.

A matrix product gives each cue a shortlist of fixed size, and float64 distances pick its winner.
That winner is the nearest key if two checks hold: no key outside the shortlist can be as near, and
the runner-up is further away by more than float64's round-off. The host reads both at once.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_tln._utils import numerics
from torch_tln._utils.numerics import concatenate, dot_error, is_float64_accelerator, no_autocast
from torch_tln._utils.torch_compat import allows_tf32
from torch_tln.search.key_mask import NO_KEY, KeyMask

#: The keys in a shortlist. The share of cues that have as many within the round-off of their scores
#: falls with this power of the round-off, so a few keys serve batches of any ordinary size.
SHORTLIST = 4
#: Where the scores' relative round-off is above this, the shortlists are twice as long.
COARSE = 4e-5
#: The entries that `_Scorer` adds to each vector. One would do, but four keep the rows aligned.
EXTRA = 4
#: Up to this many entries, γ is so small that 1.1 γ |q| |p| also covers its own round-off.
MAX_SIZE = 1 << 16
#: What `_split` adds to the round-off of q·p, in units of |q| |p|.
SPLIT_ERROR = 2.0**-12


class Winners(NamedTuple):
    """The `rows` [..., L] of the nearest keys.

    They are proved unless `unsure` [...] is given and true for their set. With `complete`, the host
    knows that every cue has a key, and need not ask the device again.
    """

    rows: Tensor
    complete: bool
    unsure: Tensor | None = None


def suits(cues: Tensor, keys: Tensor) -> bool:
    """Whether `search` is the way to find the nearest keys [..., M, d] of cues [..., L, d]."""
    fits = cues.numel() > 0 and keys.shape[-2] > 1 and keys.shape[-1] <= MAX_SIZE
    return fits and is_float64_accelerator(cues.device)


def search(
    cues: Tensor, keys: Tensor, hidden: KeyMask, unless: Tensor | None = None
) -> Winners | None:
    """The winners, or None if any entry of `unless` is not zero, which costs no further wait."""
    (length, size), count = cues.shape[-2:], keys.shape[-2]
    with no_autocast(cues.device):
        scorer = _Scorer(cues, keys)
        width = cues.shape[:-2].numel() * max(count, scorer.shortlist * size)
        step = max(1, numerics.ACCELERATOR_CHUNK // width)
        parts = [
            _shortlisted(scorer, cues, keys, hidden, slice(start, start + step))
            for start in range(0, length, step)
        ]
    rows, distances, scores = (concatenate(part, -2) for part in zip(*parts, strict=True))
    nearest, runner_up = distances.unbind(-1)

    # A check holds where its excess is at most -`least`, which stands for all that underflowed.
    excess, gamma = nearest.new_empty(2, *nearest.shape), 2 * dot_error(size, torch.float64)
    least = 32 * (size + EXTRA) * torch.finfo(cues.dtype).tiny
    least += 2 * math.sqrt(size * torch.finfo(torch.float64).tiny)
    torch.sub(nearest, runner_up, alpha=1 - gamma, out=excess[0])
    if count > scorer.shortlist:
        torch.addcmul(scores[..., -1], nearest, nearest, value=(1 + gamma) / 2, out=excess[1])
        cue_lengths = scorer.lengths[..., :length]
        excess[1].addcmul_(cue_lengths, cue_lengths, value=(scorer.slack - 1) / 2)
    else:
        excess = excess[:1]
    if hidden.padding is not None or hidden.pairs is not None:
        # A cue that sees no key has ∞ - ∞. It just passes, which tells the host that there is one.
        excess.nan_to_num_(-least)
    worst, longest, objection = _read(excess, scorer.lengths, unless)
    if objection != 0:
        return None

    # Below this length, no score or distance has overflowed, and none is NaN.
    limit, rows = math.sqrt(torch.finfo(cues.dtype).max) / 8, rows[..., 0]
    if worst < -least and longest < limit:
        return Winners(rows, complete=True)
    rows = rows.masked_fill(nearest.isinf(), NO_KEY)
    if worst <= -least and longest < limit:
        return Winners(rows, complete=False)
    proved = (excess.amax((0, -1)) <= -least) & (scorer.lengths.amax(-1) < limit)
    return Winners(rows, complete=False, unsure=~proved)


class _Scorer:
    """Scores s with |q - p|² ≥ (1 - `slack`) |q|² - 2 s, for cues q and keys p from the keys' mean.

    The exact score is q·p - |p|²/2. With the centring, its round-off is below γ (1.1 |q| |p| +
    1.5 |p|²) + `slack` |q|²/2. Each score includes the first of these terms for its own key, so one
    long key does not widen the bound of the others. `lengths` [..., L + M] holds |q| and then |p|,
    in float64.
    """

    def __init__(self, cues: Tensor, keys: Tensor) -> None:
        (length, size), centre = cues.shape[-2:], keys.mean(-2, keepdim=True)
        is_reduced = cues.dtype == torch.float32 and allows_tf32(cues.device.type)
        self.gamma = dot_error(size + EXTRA, cues.dtype)
        if is_reduced:  # There are three times the terms, and tensor cores may truncate their sums.
            self.gamma = dot_error(6 * (size + EXTRA), cues.dtype) + SPLIT_ERROR
        self.slack = dot_error(0, cues.dtype) + 3 * dot_error(size, torch.float64)
        self.shortlist = SHORTLIST if self.gamma < COARSE else 2 * SHORTLIST

        points = cues.new_empty(*cues.shape[:-2], length + keys.shape[-2], size + EXTRA)
        centred, extra = points.tensor_split([size], -1)
        torch.sub(cues, centre, out=centred[..., :length, :])
        torch.sub(keys, centre, out=centred[..., length:, :])
        self.lengths = vector_norm(centred, dim=-1, dtype=torch.float64)
        # The extra entries add 1.1 γ |q| |p| to the product.
        factor = math.sqrt(1.1 * self.gamma / EXTRA)
        torch.mul(self.lengths[..., None].expand_as(extra), factor, out=extra)
        key_lengths, self.squares = self.lengths[..., length:], keys.new_empty(keys.shape[:-1])
        torch.mul(key_lengths, key_lengths, out=self.squares)
        sides = _split(points, length) if is_reduced else points.tensor_split([length], -2)
        self.cues, self.keys = sides

    def __call__(self, part: slice) -> Tensor:
        """The scores [..., l, M] of some of the cues."""
        cues, count = self.cues[..., part, :], self.keys.shape[-2]
        squares = self.squares.view(-1, 1, count)
        q, p = (rows.view(-1, *rows.shape[-2:]) for rows in (cues, self.keys))
        scores = torch.baddbmm(squares, q, p.mT, beta=1.5 * self.gamma - 0.5)
        return scores.view(*cues.shape[:-1], count)


def _split(points: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Cues and keys, thrice as wide, whose product survives their rounding to TF32 or bfloat16.

    The first `length` points are the cues. Each entry is a high part, which bfloat16 holds exactly,
    plus a low part of under 2⁻⁷ of it, and q·p = q_high·p_high + q_low·p_high + q·p_low. Rounding
    changes an operand by less than 2⁻⁷ of itself, so the three terms are off by 0, 2⁻¹⁴ and twice
    2⁻¹⁴ of |q| |p|. An unsplit product would be off by 2⁻⁶, and need very long shortlists.
    """
    high = (points.view(torch.int32) & -(1 << 16)).view(torch.float32)
    (q, _), (q_high, p_high), (q_low, p_low) = (
        rows.tensor_split([length], -2) for rows in (points, high, points - high)
    )
    return torch.cat([q_high, q_low, q], -1), torch.cat([p_high, p_high, p_low], -1)


def _shortlisted(
    scorer: _Scorer, cues: Tensor, keys: Tensor, hidden: KeyMask, part: slice
) -> tuple[Tensor, Tensor, Tensor]:
    """For some cues: the winner [..., l, 1], the two least distances, and the highest scores.

    The last of those scores is that of the best key outside the shortlist, if there is one.
    """
    scores, cues, (count, size) = scorer(part), cues[..., part, :], keys.shape[-2:]
    if (mask := hidden.of_cues(part).merged(cues, keys, part.start)) is not None:
        scores.masked_fill_(mask, -math.inf)
    scores, rows = scores.topk(min(scorer.shortlist + 1, count))
    rows = rows[..., : scorer.shortlist]
    listed = keys[..., None, :].expand(*keys.shape[:-1], rows.shape[-1], size)
    listed = listed.gather(-3, rows[..., None].expand(*rows.shape, size))
    distances = vector_norm(listed - cues.double()[..., None, :], dim=-1)
    if mask is not None:
        distances.masked_fill_(scores[..., : scorer.shortlist].isneginf(), math.inf)
    distances, place = distances.topk(2, largest=False)
    return rows.gather(-1, place[..., :1]), distances, scores


def _read(signed: Tensor, *others: Tensor | None) -> list[float]:
    """The largest entry of `signed`, and the largest magnitude in each other, for a single wait.

    A tensor with a NaN gives NaN, and None gives zero.
    """
    given = [other for other in others if other is not None]
    largest = signed.new_empty(1 + len(given))
    torch.amax(signed.view(-1), 0, out=largest[0])
    for place, other in enumerate(given, 1):
        vector_norm(other, math.inf, dtype=largest.dtype, out=largest[place])
    numbers = iter(largest.tolist())
    return [0.0 if tensor is None else next(numbers) for tensor in (signed, *others)]
