"""Settling as one Triton kernel. It takes the steps of `dynamics.stepping` without a host sync.

Each program holds a tile of drives [rows, width] in registers, and loops until all have ended. The
width is a power of two, and in the columns from n on, drive and velocity stay zero.
Whatever belongs to a whole row has the shape [rows, 1].
"""

from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_tln.kernels import constants as shared
from torch_tln.kernels.constants import Constants

#: The longest chain whose drives fit in registers. A longer one takes the PyTorch form.
MAX_NEURONS = 4096
#: Short chains share a program, until its tile has this many entries.
TILE = 128

#: The places of the constants in the tensor that the kernel gets.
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
) = map(tl.constexpr, range(len(Constants._fields)))
MOVING, RESTING, NOT_FINITE, CHECK_INTERVAL = map(
    tl.constexpr, (shared.MOVING, shared.RESTING, shared.NOT_FINITE, shared.CHECK_INTERVAL)
)
INFINITY, ROOT_3 = tl.constexpr(float("inf")), tl.constexpr(3**0.5)


def settle(
    constants: Constants, product: Tensor, bias: Tensor, max_steps: int, last: Tensor | None
) -> Tensor:
    """As `settle_cpu.settle`, for chains of at most `MAX_NEURONS`."""
    (count, n), product = product.shape, product.contiguous()
    (rows, width), outcomes = tile(n), product.new_empty(count, dtype=torch.long)
    with torch.cuda.device_of(product):
        settle_kernel[(triton.cdiv(count, rows),)](
            product,
            bias.contiguous(),
            _as_tensor(constants, product.dtype, product.device),
            outcomes,
            torch.empty_like(product) if last is None else last,
            count,
            n,
            max_steps,
            rows,
            width,
            **options(width),
        )
    return outcomes


def tile(n: int) -> tuple[int, int]:
    """The rows and the width of a tile, for a chain of n neurons."""
    width = triton.next_power_of_2(n)
    return max(1, TILE // width), width


def options(width: int) -> dict[str, int]:
    """The compiler's options. Fusion could round two neurons differently and break a symmetry."""
    return {"num_warps": min(16, max(1, width // 128)), "enable_fp_fusion": False}


@lru_cache(maxsize=64)
def _as_tensor(constants: Constants, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(constants, dtype=dtype, device=device)


@triton.jit
def _largest(y: tl.tensor) -> tl.tensor:
    return tl.max(y, 1, keep_dims=True)


@triton.jit
def _known_attractor(y: tl.tensor, k: tl.tensor, n: tl.tensor, constants: tl.tensor) -> tl.tensor:
    c, alpha = tl.load(constants + C), tl.load(constants + ALPHA)
    curvature = tl.load(constants + CURVATURE)
    y = tl.where(k < n, y, -INFINITY)
    p = _largest(y)
    centre = tl.min(tl.where(y == p, k, n), 1, keep_dims=True)
    before = _largest(tl.where(k == centre - 1, y, -INFINITY))
    after = _largest(tl.where(k == centre + 1, y, -INFINITY))
    side = tl.where(after >= before, 1, -1)
    place = (k - centre) * side
    a2, a = _largest(tl.where(place == -2, y, -INFINITY)), tl.minimum(before, after)
    q, q2 = tl.maximum(before, after), _largest(tl.where(place == 2, y, -INFINITY))
    far = _largest(tl.where((place < -1) | (place > 2), y, -INFINITY))

    if curvature > 0:
        gap = alpha - tl.minimum(tl.maximum(p, 0), alpha)
        slope = 1 + curvature * alpha * alpha / c
        bound = tl.maximum(p - alpha, 0) / ROOT_3 - curvature * gap * gap + slope * tl.minimum(p, 0)
        q3 = _largest(tl.where(place == 3, y, -INFINITY))
        follows = (q2 <= bound) | ((q >= q2) & (p - q2 > tl.maximum(q3, 0) / ROOT_3))
        known = (far <= bound) & (q - a > tl.maximum(a2, 0) / ROOT_3) & follows
    else:
        rate = tl.load(constants + RATE)
        distance = tl.sqrt((p - rate) * (p - rate) + (q - rate) * (q - rate))
        known = (far <= 0) & (q2 <= 0) & (a <= 0) & (distance <= tl.load(constants + BALL_RADIUS))
    known |= (far <= 0) & (a <= 0) & (q >= alpha) & (p <= tl.load(constants + BETA)) & (p > q2)
    return tl.where(known, centre + tl.minimum(side, 0), MOVING)


@triton.jit
def _velocity(
    y: tl.tensor, k: tl.tensor, length: tl.tensor, scratch: tl.tensor, constants: tl.tensor
) -> tl.tensor:
    """Neighbours exchange their rates through memory, at the addresses `scratch` [rows, width].

    `tl.gather` would do it in registers, but its code grows with the square of the width, and
    takes minutes to compile from a thousand neurons on.
    """
    u, present = tl.maximum(y, 0), k < length
    tl.store(scratch, u, present)
    tl.debug_barrier()
    beside = tl.load(scratch - 1, present & (k > 0), 0) + tl.load(scratch + 1, k + 1 < length, 0)
    tl.debug_barrier()
    others = tl.load(constants + INHIBITION) * (u - tl.sum(u, 1, keep_dims=True))
    dy = others + tl.load(constants + EXCITATION) * beside + tl.load(constants + C) - y
    return tl.where(present, dy, 0)


@triton.jit
def _stable_step(y: tl.tensor, constants: tl.tensor) -> tl.tensor:
    active = tl.maximum(tl.sum((y > 0).to(y.dtype), 1, keep_dims=True), 1)
    return 2 / (1 + tl.load(constants + INHIBITION) * active)


# One build serves all calls with the same tile, so that it is the one that was checked.
@triton.jit(
    do_not_specialize=["batch", "n", "max_steps"],
    do_not_specialize_on_alignment=["product", "bias", "constants", "outcomes", "last"],
)
def settle_kernel(
    product: tl.tensor,
    bias: tl.tensor,
    constants: tl.tensor,
    outcomes: tl.tensor,
    last: tl.tensor,
    batch: tl.tensor,
    n: tl.tensor,
    max_steps: tl.tensor,
    rows: tl.constexpr,
    width: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * rows + tl.arange(0, rows)[:, None]
    k = tl.broadcast_to(tl.arange(0, width)[None, :], (rows, width))
    length, scratch = tl.where(row < batch, n, 0), last + row * n + k
    present = k < length
    y = tl.load(product + row * n + k, present, 0) + tl.load(bias + k, present, 0)

    size = _largest(tl.where(tl.abs(y) < INFINITY, tl.abs(y), INFINITY))
    usable = (size < INFINITY) & (row < batch)
    y = tl.where(usable, y, 0) / tl.maximum(size / tl.load(constants + MAX_DRIVE), 1)
    outcome = tl.where(usable, _known_attractor(y, k, n, constants), NOT_FINITE)

    k1, h = _velocity(y, k, length, scratch, constants), _stable_step(y, constants) / 4
    count = tl.full((), 0, tl.int32)
    while (tl.max((outcome == MOVING).to(tl.int32)) > 0) & (count < max_steps):
        count += 1
        h = tl.where(outcome == MOVING, h, 0)
        k2 = _velocity(y + 0.5 * h * k1, k, length, scratch, constants)
        k3 = _velocity(y + 0.75 * h * k2, k, length, scratch, constants)
        slope = (2 * k1 + 3 * k2 + 4 * k3) / 9
        proposal = y + h * slope
        k4 = _velocity(proposal, k, length, scratch, constants)
        distance = tl.abs(slope - k2) + tl.abs(slope - 0.5 * (k1 + k4))
        spread = _largest(distance / (tl.abs(proposal) + tl.load(constants + C)))
        error = spread * h / tl.load(constants + TOLERANCE)
        y, k1 = tl.where(error <= 1, proposal, y), tl.where(error <= 1, k4, k1)
        h *= 0.9 * tl.exp(-tl.log(error + 0.01) / 3)
        if count >= CHECK_INTERVAL:
            h = tl.minimum(h, _stable_step(y, constants))
        outcome = tl.where(outcome == MOVING, _known_attractor(y, k, n, constants), outcome)
        if count % CHECK_INTERVAL == 0:
            rests = _largest(tl.abs(k1)) <= tl.load(constants + RESTING_SPEED)
            outcome = tl.where((outcome == MOVING) & rests, RESTING, outcome)

    tl.store(outcomes + row, outcome, row < batch)
    tl.store(scratch, y, present)
