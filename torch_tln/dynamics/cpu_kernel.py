"""Settling as one Numba kernel. It takes the steps of `stepping`, one sample at a time.

The loops over neurons are written so that LLVM vectorises them. They count from zero, keep to the
drive's own type, and reduce through `_plus` and `_larger`. Nothing else may be reordered or fused,
so every neuron sees the same arithmetic, and a mirror-symmetric drive stays so to the last bit.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tln.dynamics import stepping
from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.constants import Constants
from torch_tln.dynamics.stepping import MOVING, NOT_FINITE, PATIENCE, RESTING
from torch_tln.kernels.jit import array, helper, in_parallel, kernel, warn_of_fallback

#: The entries that are worth another thread, to look at once and to integrate. Each takes some
#: tenths of a millisecond.
LOOKING_GRAIN, STEPPING_GRAIN = 200_000, 4_000
#: The places of the constants in the array that the kernel gets.
C, INHIBITION, RELIEF, ALPHA, BETA, BEND, RATE, REACH, TOLERANCE, HUGE, RESTING_SPEED = range(
    len(Constants._fields)
)


def accepts(product: Tensor) -> bool:
    return product.dtype in (torch.float32, torch.float64) and _compiles(product.dtype)


def follow(chain: Chain, product: Tensor, bias: Tensor, last: Tensor | None) -> Tensor:
    """The ends [B] of the drives `product + bias`. Those with no attractor are left in `last`."""
    return _follow(chain, array(product), bias, last)


def follow_map(chain: Chain, cues: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`follow` for the product of a few cues [B, d] and a `weight` [n, d], which it takes too."""
    return _follow(chain, _multiply(array(cues), array(weight)), bias, None)


def _follow(chain: Chain, drives: np.ndarray, bias: Tensor, last: Tensor | None) -> Tensor:
    count, n = drives.shape
    ends, stopped = np.empty(count, np.int64), drives[:0] if last is None else last.numpy()
    data = drives, array(bias), _constants(chain, bias.dtype)

    rows, limit = np.arange(count), stepping.max_steps(chain, n)
    if count * n <= STEPPING_GRAIN:
        _settle(rows, *data, limit, ends, stopped)
    else:  # Look at all rows first, so that only those that are left are shared out.
        _in_threads(rows, LOOKING_GRAIN // n + 1, *data, 0, ends, stopped)
        _in_threads(rows[ends == MOVING], STEPPING_GRAIN // n + 1, *data, limit, ends, stopped)
    return torch.from_numpy(ends)


def _in_threads(rows: np.ndarray, grain: int, *arguments: Any) -> None:
    in_parallel(lambda start, stop: _settle(rows[start:stop], *arguments), len(rows), grain)


@cache
def _compiles(dtype: torch.dtype) -> bool:
    drive = torch.ones(1, 2, dtype=dtype, device="cpu")
    try:
        follow(Chain(), drive, drive[0], None)
    except Exception as error:  # Numba and LLVM raise errors of many kinds.
        warn_of_fallback(__name__, error)
        return False
    return True


@lru_cache(maxsize=64)
def _constants(chain: Chain, dtype: torch.dtype) -> np.ndarray:
    return np.array(
        Constants.of(chain, dtype), np.float64 if dtype == torch.float64 else np.float32
    )


@helper(fastmath={"reassoc", "nsz"})
def _plus(total: float, term: float) -> float:
    """A sum that may be taken in any order."""
    return total + term


@helper(fastmath={"nnan", "nsz"})
def _larger(first: float, second: float) -> float:
    """A maximum of numbers that are not NaN."""
    return first if first > second else second


@kernel(fastmath={"reassoc", "nsz", "contract"})
def _multiply(cues: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """cues @ weight.T. The certificates allow for its sums in any order."""
    product = np.empty((len(cues), len(weight)), weight.dtype)
    for neuron in range(len(weight)):
        for row in range(len(cues)):
            total = weight.dtype.type(0)
            for k in range(weight.shape[1]):
                total += cues[row, k] * weight[neuron, k]
            product[row, neuron] = total
    return product


@helper()
def _load(product: np.ndarray, bias: np.ndarray, constants: np.ndarray, y: np.ndarray) -> bool:
    """Write the clipped drive to y, and say whether it is finite."""
    size = y.dtype.type(0)
    for k in range(len(y)):
        y[k] = product[k] + bias[k]
        size = _plus(size, abs(y[k]))
    if size <= constants[HUGE]:
        return True
    largest = constants[HUGE]
    for k in range(len(y)):
        if not math.isfinite(y[k]):
            return False
        largest = max(largest, abs(y[k]))
    for k in range(len(y)):
        y[k] /= largest / constants[HUGE]
    return True


@helper()
def _at(y: np.ndarray, k: int) -> float:
    return y[k] if 0 <= k < len(y) else y.dtype.type(-math.inf)


@helper()
def _others_below(y: np.ndarray, bound: float, first: int, last: int) -> bool:
    """Whether no drive exceeds `bound`, but for the neurons from `first` to `last`, either way."""
    above = np.int32(0)
    for k in range(len(y)):
        above = np.int32(above + (y[k] > bound))
    for k in range(min(first, last), max(first, last) + 1):
        above = np.int32(above - (_at(y, k) > bound))
    return above == 0


@helper()
def _known_attractor(y: np.ndarray, constants: np.ndarray) -> int:
    real, alpha, bend = y.dtype.type, constants[ALPHA], constants[BEND]
    p, first, zero = y[0], np.int32(len(y) - 1), real(0)
    for k in range(len(y)):
        p = _larger(p, y[k])
    for k in range(len(y)):
        first = min(first, np.int32(k) if y[k] == p else np.int32(len(y)))
    centre = int(np.int64(first))  # With one type of index, each helper is compiled once.
    side = 1 if _at(y, centre + 1) >= _at(y, centre - 1) else -1
    a2, a = _at(y, centre - 2 * side), _at(y, centre - side)
    q, q2 = _at(y, centre + side), _at(y, centre + 2 * side)

    if bend > 0:
        gap, slope = alpha - min(max(p, zero), alpha), 1 + bend * alpha * alpha / constants[C]
        ceiling = max(p - alpha, zero) / math.sqrt(3) - bend * gap * gap + slope * min(p, zero)
        bound, q3 = real(ceiling), _at(y, centre + 3 * side)
        known = (
            q - a > max(a2, zero) / math.sqrt(3)
            and (q2 <= bound or (q >= q2 and p - q2 > max(q3, zero) / math.sqrt(3)))
            and _others_below(y, bound, centre - side, centre + 2 * side)
        )
    else:
        distance = math.hypot(p - constants[RATE], q - constants[RATE])
        known = distance <= constants[REACH] and _others_below(y, zero, centre, centre + side)
    if not known and q >= alpha and q2 < p <= constants[BETA]:
        known = _others_below(y, zero, centre, centre + 2 * side)
    return centre + min(side, 0) if known else MOVING


@helper()
def _velocity(
    y: np.ndarray, h: float, k0: np.ndarray, constants: np.ndarray, u: np.ndarray, dy: np.ndarray
) -> None:
    """Write the velocity at y + h k₀ to dy. The rates go to u, between two zeros."""
    zero = total = y.dtype.type(0)
    for k in range(len(y)):
        dy[k] = y[k] + h * k0[k]
        u[k + 1] = _larger(dy[k], zero)
        total = _plus(total, u[k + 1])
    c, inhibition, relief = constants[C], constants[INHIBITION], constants[RELIEF]
    for k in range(len(y)):
        dy[k] = inhibition * (u[k + 1] - total) + relief * (u[k] + u[k + 2]) + c - dy[k]


@helper()
def _stable_step(y: np.ndarray, constants: np.ndarray) -> float:
    active = np.int32(0)
    for k in range(len(y)):
        active = np.int32(active + (y[k] > y.dtype.type(0)))
    return 2 / (1 + constants[INHIBITION] * max(active, 1))


@helper()
def _at_rest(dy: np.ndarray, constants: np.ndarray) -> bool:
    speed = dy.dtype.type(0)
    for k in range(len(dy)):
        speed = _larger(speed, abs(dy[k]))
    return speed <= constants[RESTING_SPEED]


@helper()
def _integrate(
    y: np.ndarray, constants: np.ndarray, limit: int, work: np.ndarray
) -> tuple[int, int]:
    """Step y in place until its end is known, and give that end and the number of steps.

    The rows of `work` after the first are scratch space.
    """
    real, c = y.dtype.type, constants[C]
    u, k1, k2, slope, k4 = work[1], work[2], work[3], work[4], work[5]
    _velocity(y, real(0), y, constants, u, k1)
    h = _stable_step(y, constants) / 4
    for count in range(1, limit + 1):
        size, spread = real(h), real(0)
        _velocity(y, real(0.5 * h), k1, constants, u, k2)
        _velocity(y, real(0.75 * h), k2, constants, u, slope)
        for k in range(len(y)):
            slope[k] = real(2 / 9) * k1[k] + real(3 / 9) * k2[k] + real(4 / 9) * slope[k]
        _velocity(y, size, slope, constants, u, k4)
        for k in range(len(y)):
            distance = abs(slope[k] - k2[k]) + abs(slope[k] - real(0.5) * (k1[k] + k4[k]))
            spread = _larger(spread, distance / (abs(y[k] + size * slope[k]) + c))
        error = spread * h / constants[TOLERANCE]
        h *= 0.9 / (error + 0.01) ** (1 / 3)
        if error <= 1:
            for k in range(len(y)):
                y[k] += size * slope[k]
            k1, k4 = k4, k1
            end = _known_attractor(y, constants)
            if end != MOVING:
                return end, count
        if count >= PATIENCE:
            h = min(h, _stable_step(y, constants))
        if count % PATIENCE == 0 and _at_rest(k1[: len(y)], constants):
            return RESTING, count
    return MOVING, limit


@helper()
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """A slice assignment would take seconds to compile."""
    for k in range(len(source)):
        target[k] = source[k]


@helper()
def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    for k in range(len(first)):  # noqa: SIM110 (Numba has no generator expressions.)
        if first[k] != second[k]:
            return False
    return True


@kernel()
def _settle(
    rows: np.ndarray,
    product: np.ndarray,
    bias: np.ndarray,
    constants: np.ndarray,
    limit: int,
    ends: np.ndarray,
    last: np.ndarray,
) -> None:
    """Write the ends of these rows, after at most `limit` steps.

    Blank cues are the slowest, and come in numbers as padding. So the start that took the most
    steps is remembered, and a row that repeats it gets its end without integration.
    """
    n = len(bias)
    # LLVM takes a scalar loop, which sums in another order, if two arrays lie close together. One
    # block with wide gaps keeps an answer from depending on where the allocator put them.
    work = np.zeros((6, n + 66), bias.dtype)
    y = work[0, :n]
    slowest, most_steps = -1, 0
    for row in rows:
        if not _load(product[row], bias, constants, y):
            ends[row] = NOT_FINITE
            continue
        end = _known_attractor(y, constants)
        if end == MOVING and slowest >= 0 and _equal(product[row], product[slowest]):
            end = ends[slowest]
            if len(last):
                _copy(last[slowest], y)
        elif end == MOVING and limit > 0:
            end, steps = _integrate(y, constants, limit, work)
            if steps > most_steps:
                slowest, most_steps = row, steps
        ends[row] = end
        if end < 0 and len(last):
            _copy(y, last[row])
