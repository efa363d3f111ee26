"""The layers' straight-through gradient on the CPU, with one Numba kernel between the products.

`nn.encoders._Logits` defines the logits, and takes the same gradient in PyTorch.
"""

import numpy as np
import torch
from torch import Tensor

from torch_tln.kernels.jit import array, helper, in_parallel, kernel
from torch_tln.kernels.reductions import larger

#: The number of scores that is worth another thread.
GRAIN = 1 << 15
#: A gradient needs no bound on its round-off, so sums may be taken in any order.
ANY_ORDER = {"reassoc", "contract", "nsz"}
#: Logits further than this below the largest are raised to that level, where the weight is 1e-13.
LOGIT_RANGE = np.float32(30)
#: 1 / j! from j = 9 down to 0.
TAYLOR = tuple(np.float32(1) / np.cumprod([1, *range(1, 10)], dtype=np.float32)[::-1])


def backward(
    search: list[Tensor], values: Tensor, grad_output: Tensor, sharpness: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of the cues, keys and `values` [b, M, v], from `grad_output` [b, L, v].

    `search` holds the first six arguments of `_backward`. All numbers are float32.
    """
    cues, keys = search[:2]
    grad_scores = torch.bmm(grad_output, values.mT)
    grad_cues, grad_keys, grad_values = (x.new_empty(x.shape) for x in (cues, keys, values))
    tensors = *search, grad_output, grad_scores, grad_cues, grad_keys, grad_values
    arrays = [array(tensor) for tensor in tensors]

    def some_sets(start: int, stop: int) -> None:
        _backward(*(part[start:stop] for part in arrays), float(sharpness))  # type: ignore[call-arg,arg-type]

    in_parallel(some_sets, len(cues), -(-GRAIN // grad_scores[0].numel()))
    grad_cues.baddbmm_(grad_scores, keys)
    return grad_cues, grad_keys.baddbmm_(grad_scores.mT, cues), grad_values


@helper(fastmath={"contract", "nnan", "nsz"})
def _exp(x: np.float32) -> np.float32:
    """eˣ = (e^(x / 32))³² to five digits, for x ≤ 0. Numba's own would keep a loop scalar."""
    x, y = (x if x > -LOGIT_RANGE else -LOGIT_RANGE) * np.float32(1 / 32), np.float32(0)
    for coefficient in TAYLOR:
        y = y * x + coefficient
    for _ in range(5):
        y *= y
    return y


@helper(fastmath=ANY_ORDER, _nrt=False)
def _softmax_backward(
    scores: np.ndarray,
    mean_square: float,
    floor: float,
    sharpness: float,
    grad: np.ndarray,
    work: np.ndarray,
) -> float:
    """Turn `grad` [M], in place, from the gradient of one cue's weights into that of its scores.

    Returns twice the gradient of `floor`, the term that is added to the variance of the scores.
    """
    real, count, logits, weights = work.dtype.type, len(scores), work[0], work[1]
    square, top = real(0), real(-np.inf)
    for m in range(count):
        logits[m] = scores[m] + mean_square * real(0.5)
        square += logits[m] * logits[m]
        top = larger(top, logits[m])
    variance = square / real(count) + floor
    factor, total, mean = sharpness / np.sqrt(variance), real(0), real(0)
    for m in range(count):
        weights[m] = _exp((logits[m] - top) * factor)
        total += weights[m]
        mean += weights[m] * grad[m]
    mean, share, along = mean / total, factor / total, real(0)
    for m in range(count):
        grad[m] = share * weights[m] * (grad[m] - mean)
        along += grad[m] * logits[m]
    along /= variance
    for m in range(count):
        grad[m] -= logits[m] * (along / real(count))
    return -along


@kernel(fastmath=ANY_ORDER)
def _backward(
    cues: np.ndarray,
    keys: np.ndarray,
    scores: np.ndarray,
    cue_norms: np.ndarray,
    mean_squares: np.ndarray,
    winners: np.ndarray,
    grad_output: np.ndarray,
    grad_scores: np.ndarray,
    grad_cues: np.ndarray,
    grad_keys: np.ndarray,
    grad_values: np.ndarray,
    sharpness: float,
) -> None:
    """The gradient apart from its matrix products, for `cues` and `keys` centred on the keys' mean.

    `grad_scores` [b, L, M] holds the gradient of the weights on entry, and that of the scores on
    return. `grad_values` is written whole. The caller adds the products of `grad_scores` with the
    keys and the cues to `grad_cues` and `grad_keys`.
    """
    real, (count, size) = keys.dtype.type, keys.shape[1:]
    work, shift = np.empty((3, count), real), np.empty(size, real)
    for b in range(len(scores)):
        mean_square, grad_mean_square, columns = mean_squares[b], real(0), work[2]
        columns.fill(0)
        shift.fill(0)
        grad_values[b].fill(0)
        for cue in range(scores.shape[1]):
            mean_distance, row = mean_square + cue_norms[b, cue] ** 2, grad_scores[b, cue]
            floor = mean_square * mean_distance / real(size)
            grad_floor = _softmax_backward(
                scores[b, cue], mean_square, floor, real(sharpness), row, work
            ) / real(size)
            grad_mean_square += grad_floor * (mean_distance + mean_square) / real(count)
            for m in range(count):
                columns[m] += row[m]
            for k in range(size):
                grad_cues[b, cue, k] = grad_floor * mean_square * cues[b, cue, k]
                shift[k] += grad_cues[b, cue, k]
            winner = winners[b, cue]
            for k in range(grad_output.shape[2]):
                grad_values[b, winner, k] += grad_output[b, cue, k]
        # The cues were centred on the keys' mean, so each key gets -1 / M of the cues' gradient.
        for m in range(count):
            scale = grad_mean_square - columns[m]
            for k in range(size):
                grad_keys[b, m, k] = scale * keys[b, m, k] - shift[k] * real(1 / count)
