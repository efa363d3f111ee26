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
from torch_tln._utils.numerics import dot_error, has_float64, is_accelerator, no_autocast
from torch_tln._utils.torch_compat import allows_tf32
from torch_tln.search.key_mask import NO_KEY, KeyMask

#: The keys in a shortlist. The share of cues that have as many within the round-off of their scores
#: falls with this power of the round-off, so a few keys serve batches of any ordinary size.
SHORTLIST = 4
#: Where the scores' relative round-off is above this, the shortlists are twice as long.
COARSE = 1e-4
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
    device = cues.device
    return (
        is_accelerator(device) and has_float64(device) and cues.numel() > 0 and keys.shape[-2] > 1
    )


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
    rows, lengths, scores = (_joined(part) for part in zip(*parts, strict=True))
    nearest, runner_up = lengths.unbind(-1)

    # Each check holds where its excess is below -`least`, which stands for all that underflowed.
    excess, gamma = nearest.new_empty(2, *nearest.shape), 2 * dot_error(size, torch.float64)
    least = 32 * size * torch.finfo(cues.dtype).tiny
    least += 2 * math.sqrt(size * torch.finfo(torch.float64).tiny)
    torch.sub(nearest, runner_up, alpha=1 - gamma, out=excess[0])
    if count > scorer.shortlist:
        torch.addcmul(scores[..., -1], nearest, nearest, value=(1 + gamma) / 2, out=excess[1])
        excess[1].sub_(scorer.squares[..., :length], alpha=(1 - scorer.slack) / 2)
    else:
        excess = excess[:1]
    may_see_none = hidden.padding is not None or hidden.pairs is not None
    if may_see_none:
        excess.nan_to_num_(-math.inf)  # A cue that sees no key has ∞ - ∞, and nothing to prove.
    worst, square, furthest, objection = _read(
        excess, scorer.squares, nearest if may_see_none else None, unless
    )
    if objection != 0:
        return None

    complete = furthest < math.inf
    rows = rows[..., 0] if complete else rows[..., 0].masked_fill(nearest.isinf(), NO_KEY)
    # Below this limit on the squares, no score or distance has overflowed, and none is NaN.
    limit = torch.finfo(cues.dtype).max / 64
    if worst < -least and square < limit:
        return Winners(rows, complete)
    proved = (excess.amax((0, -1)) < -least) & (scorer.squares.amax(-1) < limit)
    return Winners(rows, False, ~proved)


class _Scorer:
    """Scores s with |q - p|² ≥ (1 - `slack`) |q|² - 2 s, for cues q and keys p from the keys' mean.

    The exact score is q·p - |p|²/2. Its round-off, with that of the centring and of |q|², is below
    `slack` (|q|² + |p|²) / 2. Each key's score includes its own share of that, so that one long key
    does not widen the bound of the others. `squares` [..., L + M] holds |q|², and then |p|².
    """

    def __init__(self, cues: Tensor, keys: Tensor) -> None:
        (length, size), centre = cues.shape[-2:], keys.mean(-2, keepdim=True)
        points = cues.new_empty(*cues.shape[:-2], length + keys.shape[-2], size)
        self.cues = torch.sub(cues, centre, out=points[..., :length, :])
        self.keys = torch.sub(keys, centre, out=points[..., length:, :])
        self.squares = vector_norm(points, dim=-1).square_()
        self.slack = 3 * dot_error(size, cues.dtype)
        if cues.dtype == torch.float32 and allows_tf32(cues.device.type):
            self.cues, self.keys = _split(points, length)
            # There are three times the terms, and tensor cores may truncate their sums.
            self.slack = 3 * dot_error(6 * size, cues.dtype) + SPLIT_ERROR
        self.shortlist = SHORTLIST if self.slack < COARSE else 2 * SHORTLIST

    def __call__(self, part: slice) -> Tensor:
        """The scores [..., l, M] of some of the cues."""
        cues, count = self.cues[..., part, :], self.keys.shape[-2]
        squares = self.squares[..., -count:].view(-1, 1, count)
        q, p = (rows.view(-1, *rows.shape[-2:]) for rows in (cues, self.keys))
        scores = torch.baddbmm(squares, q, p.mT, beta=(self.slack - 1) / 2)
        return scores.view(*cues.shape[:-1], count)


def _split(points: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Cues and keys of 3 d entries, whose product survives a rounding of both to TF32 or bfloat16.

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
    lengths = vector_norm(listed - cues.double()[..., None, :], dim=-1)
    if mask is not None:
        lengths.masked_fill_(scores[..., : scorer.shortlist].isneginf(), math.inf)
    lengths, place = lengths.topk(2, largest=False)
    return rows.gather(-1, place[..., :1]), lengths, scores


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -2)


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
