"""The loops of `compiled_sets`, before and after its matrix product. All numbers are float32."""

import math

import numpy as np

from torch_tln.kernels.jit import helper, kernel
from torch_tln.kernels.reductions import larger, plus

#: A cue with more candidates than this is left to the PyTorch form.
MOST_CANDIDATES = 16
TINY = float(np.finfo(np.float32).tiny)


@helper(_nrt=False)
def _shift(rows: np.ndarray, centre: np.ndarray, shifted: np.ndarray, squares: np.ndarray) -> None:
    for row in range(len(rows)):
        total = rows.dtype.type(0)
        for k in range(len(centre)):
            entry = rows[row, k] - centre[k]
            shifted[row, k], total = entry, plus(total, entry * entry)
        squares[row] = total


@kernel()
def centre(
    cues: np.ndarray,
    keys: np.ndarray,
    centres: np.ndarray,
    q: np.ndarray,
    p: np.ndarray,
    lengths: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Write each set's mean key, the cues `q` and keys `p` taken from it, |q| and |p|²."""
    total = np.empty(keys.shape[2])
    for own in range(len(keys)):
        total.fill(0)
        for row in range(keys.shape[1]):
            for k in range(len(total)):
                total[k] += keys[own, row, k]
        for k in range(len(total)):
            centres[own, k] = total[k] / keys.shape[1]
        _shift(keys[own], centres[own], p[own], squares[own])
        _shift(cues[own], centres[own], q[own], lengths[own])
        for cue in range(cues.shape[1]):
            lengths[own, cue] = np.sqrt(lengths[own, cue])


@helper(_nrt=False)
def _square(cue: np.ndarray, key: np.ndarray) -> float:
    """The squared distance in float64, where float32 entries neither overflow nor underflow."""
    total = 0.0
    for k in range(len(cue)):
        total = plus(total, (np.float64(cue[k]) - np.float64(key[k])) ** 2)
    return total


@helper(_nrt=False)
def _nearest_in_float64(cue: np.ndarray, keys: np.ndarray, scores: np.ndarray, floor: float) -> int:
    """The first of the nearest candidates, or -1 if that must be left to the re-ranker."""
    least, leader = math.inf, -1
    for row in range(len(keys)):
        if scores[row] >= floor:
            least = min(least, _square(cue, keys[row]))
    reach = least * (1 + (len(cue) + 8) * 2.0**-51)
    for row in range(len(keys)):
        if scores[row] >= floor and _square(cue, keys[row]) <= reach:
            leader = row if leader < 0 else leader
            if _square(keys[leader], keys[row]) > 0:
                return -1
    return leader


@kernel()
def winners(
    cues: np.ndarray,
    keys: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
    squares: np.ndarray,
    found: np.ndarray,
    gamma: float,
) -> bool:
    """Write the rows to `found` [b, l], or give up at the first cue that needs more care.

    Hidden keys score -∞. The bound on the scores' round-off is that of `KeySets.candidates`.
    """
    for own in range(len(scores)):
        longest = 0.0
        for square in squares[own]:
            longest = square if square > longest or math.isnan(square) else longest
        spread = math.sqrt(longest + 4 * keys.shape[2] * TINY / gamma)
        for cue in range(scores.shape[1]):
            twice = spread * (spread + 2.0 * lengths[own, cue])
            if not twice < 1e37:  # Below this, no score is NaN or has overflowed.
                return False
            best, count, row = scores.dtype.type(-np.inf), np.int32(0), np.int32(0)
            for k in range(scores.shape[2]):
                best = larger(best, scores[own, cue, k])
            floor = scores.dtype.type(best - gamma * twice)
            for k in range(scores.shape[2]):
                is_candidate = scores[own, cue, k] >= floor
                count = np.int32(count + is_candidate)
                row = np.int32(row + (np.int32(k) if is_candidate else np.int32(0)))
            if best == -np.inf:
                row = np.int32(-1)
            elif count > MOST_CANDIDATES:
                return False
            elif count > 1:
                row = np.int32(
                    _nearest_in_float64(cues[own, cue], keys[own], scores[own, cue], floor)
                )
                if row < 0:
                    return False
            found[own, cue] = row
    return True
