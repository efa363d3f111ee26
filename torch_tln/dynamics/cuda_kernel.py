"""Settling as one Triton kernel. It takes the steps of `stepping`, and never waits for the host.

Each program holds a tile of drives [rows, width] in registers, and loops until all have ended. The
width is a power of two, and in the columns from n on, drive and velocity stay zero.
Whatever belongs to a whole row has the shape [rows, 1].
"""

from functools import cache, lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_tln.dynamics import stepping
from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.constants import Constants
from torch_tln.kernels.jit import warn_of_fallback

#: The longest chain whose drives fit in registers. A longer one takes the PyTorch form.
LONGEST = 4096
#: Short chains share a program, until its tile has this many entries.
TILE = 128

#: The places of the constants in the tensor that the kernel gets.
C, INHIBITION, RELIEF, ALPHA, BETA, BEND, RATE, REACH, TOLERANCE, HUGE, RESTING_SPEED = map(
    tl.constexpr, range(len(Constants._fields))
)
MOVING, RESTING, NOT_FINITE, PATIENCE = map(
    tl.constexpr, (stepping.MOVING, stepping.RESTING, stepping.NOT_FINITE, stepping.PATIENCE)
)
INFINITY, ROOT_3 = tl.constexpr(float("inf")), tl.constexpr(3**0.5)


def accepts(product: Tensor) -> bool:
    """Whether the kernel can take these drives. Each of its builds is checked on first use."""
    n = product.shape[1]
    return n <= LONGEST and _passes_check(product.device, product.dtype, tile(n)[1])


def follow(chain: Chain, product: Tensor, bias: Tensor, last: Tensor | None) -> Tensor:
    """The ends [B] of the drives `product + bias`. Those with no attractor are left in `last`."""
    (count, n), product = product.shape, product.contiguous()
    (rows, width), ends = tile(n), product.new_empty(count, dtype=torch.long)
    with torch.cuda.device_of(product):
        settle[(triton.cdiv(count, rows),)](
            product,
            bias.contiguous(),
            _constants(chain, product.dtype, product.device),
            ends,
            torch.empty_like(product) if last is None else last,
            count,
            n,
            stepping.max_steps(chain, n),
            rows,
            width,
            **options(width),
        )
    return ends


def tile(n: int) -> tuple[int, int]:
    """The rows and the width of a tile, for a chain of n neurons."""
    width = triton.next_power_of_2(n)
    return max(1, TILE // width), width


def options(width: int) -> dict[str, int]:
    """Fused products could round differently from neuron to neuron, and break a symmetry."""
    return {"num_warps": min(16, max(1, width // 128)), "enable_fp_fusion": False}


@lru_cache(maxsize=64)
def _constants(chain: Chain, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(Constants.of(chain, dtype), dtype=dtype, device=device)


@cache
def _passes_check(device: torch.device, dtype: torch.dtype, width: int) -> bool:
    """Whether the kernel builds, runs, and ends where the PyTorch form does on seeded drives."""
    chain, n = Chain(), max(2, width - 1)
    generator = torch.Generator().manual_seed(0)
    drive = torch.randn(32, n, generator=generator, dtype=dtype, device="cpu")
    drive[0], drive[1, 0] = 1e30 * drive[0], torch.nan
    drive = drive.to(device)
    try:
        ends = follow(chain, drive, drive.new_ones(n), None)
        # One drive may be so near a border that round-off decides its end.
        if (ends != stepping.follow(chain, drive + 1)[0]).sum() <= 1:
            return True
        warn_of_fallback(__name__, "they disagree with that code on this device.")
    except Exception as error:  # Triton's compiler and driver raise errors of many kinds.
        warn_of_fallback(__name__, error)
    return False


@triton.jit
def _largest(y: tl.tensor) -> tl.tensor:
    return tl.max(y, 1, keep_dims=True)


@triton.jit
def _known_attractor(y: tl.tensor, k: tl.tensor, n: tl.tensor, constants: tl.tensor) -> tl.tensor:
    c, alpha, bend = tl.load(constants + C), tl.load(constants + ALPHA), tl.load(constants + BEND)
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

    if bend > 0:
        gap, slope = alpha - tl.minimum(tl.maximum(p, 0), alpha), 1 + bend * alpha * alpha / c
        ceiling = tl.maximum(p - alpha, 0) / ROOT_3 - bend * gap * gap + slope * tl.minimum(p, 0)
        q3 = _largest(tl.where(place == 3, y, -INFINITY))
        follows = (q2 <= ceiling) | ((q >= q2) & (p - q2 > tl.maximum(q3, 0) / ROOT_3))
        known = (far <= ceiling) & (q - a > tl.maximum(a2, 0) / ROOT_3) & follows
    else:
        rate = tl.load(constants + RATE)
        distance = tl.sqrt((p - rate) * (p - rate) + (q - rate) * (q - rate))
        known = (far <= 0) & (q2 <= 0) & (a <= 0) & (distance <= tl.load(constants + REACH))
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
    dy = others + tl.load(constants + RELIEF) * beside + tl.load(constants + C) - y
    return tl.where(present, dy, 0)


@triton.jit
def _stable_step(y: tl.tensor, constants: tl.tensor) -> tl.tensor:
    active = tl.maximum(tl.sum((y > 0).to(y.dtype), 1, keep_dims=True), 1)
    return 2 / (1 + tl.load(constants + INHIBITION) * active)


# One build serves all calls with the same tile, so that it is the one that was checked.
@triton.jit(
    do_not_specialize=["batch", "n", "limit"],
    do_not_specialize_on_alignment=["product", "bias", "constants", "ends", "last"],
)
def settle(
    product: tl.tensor,
    bias: tl.tensor,
    constants: tl.tensor,
    ends: tl.tensor,
    last: tl.tensor,
    batch: tl.tensor,
    n: tl.tensor,
    limit: tl.tensor,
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
    y = tl.where(usable, y, 0) / tl.maximum(size / tl.load(constants + HUGE), 1)
    end = tl.where(usable, _known_attractor(y, k, n, constants), NOT_FINITE)

    k1, h = _velocity(y, k, length, scratch, constants), _stable_step(y, constants) / 4
    count = tl.full((), 0, tl.int32)
    while (tl.max((end == MOVING).to(tl.int32)) > 0) & (count < limit):
        count += 1
        h = tl.where(end == MOVING, h, 0)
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
        if count >= PATIENCE:
            h = tl.minimum(h, _stable_step(y, constants))
        end = tl.where(end == MOVING, _known_attractor(y, k, n, constants), end)
        if count % PATIENCE == 0:
            rests = _largest(tl.abs(k1)) <= tl.load(constants + RESTING_SPEED)
            end = tl.where((end == MOVING) & rests, RESTING, end)

    tl.store(ends + row, end, row < batch)
    tl.store(scratch, y, present)
