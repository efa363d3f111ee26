"""The straight-through gradient, apart from its matrix products, as one Numba kernel.

`scores` defines the logits and derives their gradient, in the names that are used here.
"""

import numpy as np

from torch_tln.kernels.jit import helper, kernel

#: A gradient needs no bound on its round-off, so sums may be taken in any order.
ANY_ORDER = {"reassoc", "contract", "nsz"}
#: The weight of a logit that lies further than this below the largest is taken as at that distance.
DEPTH = np.float32(30)
#: 1 / j! from j = 9 down to 0.
TAYLOR = tuple(np.float32(1) / np.cumprod([1, *range(1, 10)], dtype=np.float32)[::-1])


@helper(fastmath={"contract", "nnan", "nsz"})
def _exp(x: np.float32) -> np.float32:
    """eˣ = (e^(x / 32))³² to five digits, for x ≤ 0. Numba's own would keep a loop scalar."""
    x, y = (x if x > -DEPTH else -DEPTH) * np.float32(1 / 32), np.float32(0)
    for coefficient in TAYLOR:
        y = y * x + coefficient
    for _ in range(5):
        y *= y
    return y


@helper(fastmath={"nnan", "nsz"})
def _larger(first: float, second: float) -> float:
    """A maximum of numbers that are not NaN."""
    return first if first > second else second


@helper(fastmath=ANY_ORDER, _nrt=False)
def _through_one_cue(
    scores: np.ndarray,
    typical: float,
    random: float,
    sharpness: float,
    pull: np.ndarray,
    work: np.ndarray,
) -> float:
    """Turn `pull` from the gradient of a cue's weights into that of its scores.

    Gives the gradient of `random`, the variance's second term, times two.
    """
    real, count, logits, weights = work.dtype.type, len(scores), work[0], work[1]
    square, top = real(0), real(-np.inf)
    for m in range(count):
        logits[m] = scores[m] + typical * real(0.5)
        square += logits[m] * logits[m]
        top = _larger(top, logits[m])
    variance = square / real(count) + random
    factor, total, mean = sharpness / np.sqrt(variance), real(0), real(0)
    for m in range(count):
        weights[m] = _exp((logits[m] - top) * factor)
        total += weights[m]
        mean += weights[m] * pull[m]
    mean, share, along = mean / total, factor / total, real(0)
    for m in range(count):
        pull[m] = share * weights[m] * (pull[m] - mean)
        along += pull[m] * logits[m]
    along /= variance
    for m in range(count):
        pull[m] -= logits[m] * (along / real(count))
    return -along


@kernel(fastmath=ANY_ORDER)
def backward(
    cues: np.ndarray,
    keys: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
    typicals: np.ndarray,
    winners: np.ndarray,
    gradient: np.ndarray,
    pull: np.ndarray,
    d_cues: np.ndarray,
    d_keys: np.ndarray,
    d_values: np.ndarray,
    sharpness: float,
) -> None:
    """For sets of centred `cues` and `keys`, all in float32, and the output's `gradient`.

    `pull` [b, L, M] comes as the weights' gradient and leaves as the scores'. `d_values` is written
    whole, and `d_cues` and `d_keys` lack only the products of `pull` with the keys and the cues.
    """
    real, (count, size) = keys.dtype.type, keys.shape[1:]
    work, shift = np.empty((3, count), real), np.empty(size, real)
    for own in range(len(scores)):
        typical, d_typical, columns = typicals[own], real(0), work[2]
        columns.fill(0)
        shift.fill(0)
        d_values[own].fill(0)
        for cue in range(scores.shape[1]):
            reach, row = typical + lengths[own, cue] ** 2, pull[own, cue]
            random = typical * reach / real(size)
            d_random = _through_one_cue(
                scores[own, cue], typical, random, real(sharpness), row, work
            ) / real(size)
            d_typical += d_random * (reach + typical) / real(count)
            for m in range(count):
                columns[m] += row[m]
            for k in range(size):
                d_cues[own, cue, k] = d_random * typical * cues[own, cue, k]
                shift[k] += d_cues[own, cue, k]
            winner = winners[own, cue]
            for k in range(gradient.shape[2]):
                d_values[own, winner, k] += gradient[own, cue, k]
        # Moving all cues and keys together changes nothing, and the keys' mean takes that up.
        for m in range(count):
            scale = d_typical - columns[m]
            for k in range(size):
                d_keys[own, m, k] = scale * keys[own, m, k] - shift[k] * real(1 / count)
