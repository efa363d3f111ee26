"""Settling as one Numba kernel. It takes the steps of `dynamics.stepping`, one row at a time.

The loops over neurons are written so that LLVM vectorises them. They count from zero, keep to the
drive's own type, and reduce through `plus` and `larger`. Nothing else may be reordered or fused,
so every neuron sees the same arithmetic, and a mirror-symmetric drive stays so to the last bit.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_tln.kernels.constants import CHECK_INTERVAL, MOVING, NOT_FINITE, RESTING, Constants
from torch_tln.kernels.jit import array, helper, in_parallel, kernel
from torch_tln.kernels.reductions import larger, plus

#: The entries that are worth another thread, to check once and to integrate. Each takes some
#: tenths of a millisecond.
CHECKING_GRAIN, STEPPING_GRAIN = 200_000, 4_000
#: The most work in one call of the kernel, in entries times steps, so that Ctrl-C is noticed within
#: some tenths of a second. A step's fixed cost equals that of `OVERHEAD` entries.
BLOCK, OVERHEAD = 100_000_000, 64
#: The places of the constants in the array that the kernel gets.
(
    C,
    INHIBITION,
    EXCITATION,
    ALPHA,
    BETA,
    CURVATURE,
    RATE,
    BALL_RADIUS,
    TOLERANCE,
    MAX_DRIVE,
    RESTING_SPEED,
) = range(len(Constants._fields))


def settle(
    constants: Constants,
    product: Tensor,
    bias: Tensor,
    max_steps: int,
    last: Tensor | None,
    weight: Tensor | None = None,
) -> Tensor:
    """The outcomes [B] of the drives `product + bias` [B, n], after at most `max_steps` steps.

    The drives that reach no attractor are left in `last` [B, n], if that is given. With a
    `weight` [n, d], the product is still to be taken, and the cues [B, d] stand in its place.
    """
    drives, biases = array(product), array(bias)
    if weight is not None:
        drives = _multiply(drives, array(weight))
    numbers, stopped = _as_array(constants, biases.dtype), drives[:0]
    steps = min(max_steps, max(CHECK_INTERVAL, BLOCK // (len(biases) + OVERHEAD)))
    if last is not None or steps < max_steps:
        stopped = np.empty_like(drives) if last is None else last.numpy()
    outcomes = _settle_in_blocks(drives, biases, numbers, steps, stopped)

    # On a very long chain even one drive can take more than a block, so it goes on in stages.
    for done in range(steps, max_steps, steps or 1):
        rows = np.flatnonzero(outcomes == MOVING)
        if len(rows) == 0:
            break
        moving, stage = stopped[rows], min(steps, max_steps - done)
        reached = np.empty_like(moving)
        outcomes[rows] = _settle_in_blocks(moving, np.zeros_like(biases), numbers, stage, reached)
        stopped[rows] = reached
    return torch.from_numpy(outcomes)


@kernel(fastmath={"reassoc", "nsz", "contract"})
def _multiply(cues: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """cues @ weight.T. The certificates allow for its sums in any order."""
    product = np.empty((len(cues), len(weight)), weight.dtype)
    for neuron in range(len(weight)):
        for row in range(len(cues)):
            total = weight.dtype.type(0)
            for entry in range(weight.shape[1]):
                total += cues[row, entry] * weight[neuron, entry]
            product[row, neuron] = total
    return product


def _settle_in_blocks(
    product: np.ndarray, bias: np.ndarray, constants: np.ndarray, steps: int, last: np.ndarray
) -> np.ndarray:
    """The outcomes of all rows, from calls of `_settle` that the threads share."""
    count, n = product.shape
    rows, outcomes, slowest = np.arange(count), np.empty(count, np.int64), (0, -1)
    if count * n <= STEPPING_GRAIN and count * (n + OVERHEAD) * steps <= BLOCK:
        _settle(rows, product, bias, constants, steps, outcomes, last, *slowest)
        return outcomes

    def share_out(rows: np.ndarray, steps: int, grain: int) -> None:
        def work(start: int, stop: int) -> None:
            nonlocal slowest
            data = product, bias, constants, steps, outcomes, last
            slowest = max(slowest, _settle(rows[start:stop], *data, *slowest))

        block = BLOCK // ((n + OVERHEAD) * max(1, steps))
        in_parallel(work, len(rows), grain // n + 1, block=max(1, block))

    # Most rows need no step. They are found first, so that the threads share the others evenly.
    share_out(rows, 0, CHECKING_GRAIN)
    share_out(rows[outcomes == MOVING], steps, STEPPING_GRAIN)
    return outcomes


@lru_cache(maxsize=64)
def _as_array(constants: Constants, dtype: np.dtype) -> np.ndarray:
    return np.array(constants, dtype)


@helper()
def _load(product: np.ndarray, bias: np.ndarray, constants: np.ndarray, y: np.ndarray) -> bool:
    """Write the clipped drive to y, and say whether it is finite."""
    size = y.dtype.type(0)
    for k in range(len(y)):
        y[k] = product[k] + bias[k]
        size = plus(size, abs(y[k]))
    if size <= constants[MAX_DRIVE]:
        return True
    largest = constants[MAX_DRIVE]
    for k in range(len(y)):
        if not math.isfinite(y[k]):
            return False
        largest = max(largest, abs(y[k]))
    for k in range(len(y)):
        y[k] /= largest / constants[MAX_DRIVE]
    return True


@helper()
def _at(y: np.ndarray, k: int) -> float:
    return y[k] if 0 <= k < len(y) else y.dtype.type(-math.inf)


@helper()
def _others_below(y: np.ndarray, bound: float, first: int, last: int) -> bool:
    """Whether no drive exceeds `bound`, apart from the neurons between `first` and `last`."""
    above = np.int32(0)
    for k in range(len(y)):
        above = np.int32(above + (y[k] > bound))
    for k in range(min(first, last), max(first, last) + 1):
        above = np.int32(above - (_at(y, k) > bound))
    return above == 0


@helper()
def _known_attractor(y: np.ndarray, constants: np.ndarray) -> int:
    real, alpha, curvature = y.dtype.type, constants[ALPHA], constants[CURVATURE]
    p, first, zero = y[0], np.int32(len(y) - 1), real(0)
    for k in range(len(y)):
        p = larger(p, y[k])
    for k in range(len(y)):
        first = min(first, np.int32(k) if y[k] == p else np.int32(len(y)))
    centre = int(np.int64(first))  # With one type of index, each helper is compiled once.
    side = 1 if _at(y, centre + 1) >= _at(y, centre - 1) else -1
    a2, a = _at(y, centre - 2 * side), _at(y, centre - side)
    q, q2 = _at(y, centre + side), _at(y, centre + 2 * side)

    if curvature > 0:
        gap, slope = alpha - min(max(p, zero), alpha), 1 + curvature * alpha * alpha / constants[C]
        above_alpha, q3 = max(p - alpha, zero) / math.sqrt(3), _at(y, centre + 3 * side)
        bound = real(above_alpha - curvature * gap * gap + slope * min(p, zero))
        known = (
            q - a > max(a2, zero) / math.sqrt(3)
            and (q2 <= bound or (q >= q2 and p - q2 > max(q3, zero) / math.sqrt(3)))
            and _others_below(y, bound, centre - side, centre + 2 * side)
        )
    else:
        distance = math.hypot(p - constants[RATE], q - constants[RATE])
        known = distance <= constants[BALL_RADIUS] and _others_below(y, zero, centre, centre + side)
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
        u[k + 1] = larger(dy[k], zero)
        total = plus(total, u[k + 1])
    c, inhibition, excitation = constants[C], constants[INHIBITION], constants[EXCITATION]
    for k in range(len(y)):
        dy[k] = inhibition * (u[k + 1] - total) + excitation * (u[k] + u[k + 2]) + c - dy[k]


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
        speed = larger(speed, abs(dy[k]))
    return speed <= constants[RESTING_SPEED]


@helper()
def _integrate(
    y: np.ndarray, constants: np.ndarray, max_steps: int, work: np.ndarray
) -> tuple[int, int]:
    """Step y in place until its outcome is known, and give that outcome and the number of steps.

    The rows of `work` after the first are scratch space.
    """
    real, c = y.dtype.type, constants[C]
    u, k1, k2, slope, k4 = work[1], work[2], work[3], work[4], work[5]
    _velocity(y, real(0), y, constants, u, k1)
    h = _stable_step(y, constants) / 4
    for count in range(1, max_steps + 1):
        size, spread = real(h), real(0)
        _velocity(y, real(0.5 * h), k1, constants, u, k2)
        _velocity(y, real(0.75 * h), k2, constants, u, slope)
        for k in range(len(y)):
            slope[k] = real(2 / 9) * k1[k] + real(3 / 9) * k2[k] + real(4 / 9) * slope[k]
        _velocity(y, size, slope, constants, u, k4)
        for k in range(len(y)):
            distance = abs(slope[k] - k2[k]) + abs(slope[k] - real(0.5) * (k1[k] + k4[k]))
            spread = larger(spread, distance / (abs(y[k] + size * slope[k]) + c))
        error = spread * h / constants[TOLERANCE]
        h *= 0.9 / (error + 0.01) ** (1 / 3)
        if error <= 1:
            for k in range(len(y)):
                y[k] += size * slope[k]
            k1, k4 = k4, k1
            outcome = _known_attractor(y, constants)
            if outcome != MOVING:
                return outcome, count
        if count >= CHECK_INTERVAL:
            h = min(h, _stable_step(y, constants))
        if count % CHECK_INTERVAL == 0 and _at_rest(k1[: len(y)], constants):
            return RESTING, count
    return MOVING, max_steps


@helper()
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy by a loop, because a slice assignment takes Numba seconds to compile."""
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
    max_steps: int,
    outcomes: np.ndarray,
    last: np.ndarray,
    most_steps: int,
    slowest: int,
) -> tuple[int, int]:
    """Write the outcomes of these rows, after at most `max_steps` steps.

    Blank cues take the most steps, and padding brings many of them. So a row that repeats the
    `slowest` row so far, which took `most_steps`, gets its outcome without integration. Both are
    returned for the next call, and `slowest` is -1 at first.
    """
    n = len(bias)
    # LLVM takes a scalar loop, which sums in another order, if two arrays lie close together. One
    # block with wide gaps keeps an answer from depending on where the allocator put them.
    work = np.zeros((6, n + 66), bias.dtype)
    y = work[0, :n]
    for row in rows:
        if not _load(product[row], bias, constants, y):
            outcomes[row] = NOT_FINITE
            continue
        outcome = _known_attractor(y, constants)
        if outcome == MOVING and slowest >= 0 and _equal(product[row], product[slowest]):
            outcome = outcomes[slowest]
            if len(last):
                _copy(last[slowest], y)
        elif outcome == MOVING and max_steps > 0:
            outcome, steps = _integrate(y, constants, max_steps, work)
            if steps > most_steps:
                slowest, most_steps = row, steps
        outcomes[row] = outcome
        if outcome < 0 and len(last):
            _copy(y, last[row])
    return most_steps, slowest
