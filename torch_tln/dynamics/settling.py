"""Follow a batch of drives until the attractor of each is known, in the form that suits its device.

`stepping` is the plain PyTorch form. The kernels `settle_cpu` and `settle_cuda` take its steps.
"""

from __future__ import annotations

import math
from enum import IntEnum
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from torch_tln import kernels
from torch_tln._utils.numerics import is_accelerator
from torch_tln._utils.tracing import in_graph, is_abstract, rowwise, uncompiled
from torch_tln._utils.validation import require_finite
from torch_tln.dynamics import basins, stepping
from torch_tln.dynamics.chain import Chain
from torch_tln.kernels.constants import NOT_FINITE, Constants
from torch_tln.kernels.notice import NOTICE

#: Up to this many multiplications, the CPU's kernel takes an encoder's product itself.
SMALL_PRODUCT = 200_000


class Status(IntEnum):
    """How a state ended in `CSTLN.settle`.

    Attributes:
        ATTRACTOR: Its attractor is known.
        SADDLE: It came to rest on an unstable equilibrium.
        UNDECIDED: It was still moving at the step limit, or at the solver's horizon.
    """

    ATTRACTOR = 0
    SADDLE = 1
    UNDECIDED = 2


class Settled(NamedTuple):
    """Where a batch of states ended.

    Attributes:
        state: The final states [..., n]. One that reaches an attractor is exactly that attractor.
        index: The attractor of each, [...], or -1.
        status: The value of a `Status` for each, [...].
    """

    state: Tensor
    index: Tensor  # type: ignore[assignment]
    status: Tensor

    @property
    def converged(self) -> Tensor:
        """Whether each state reached an attractor, boolean [...]."""
        return self.index >= 0


def attractor_of(chain: Chain, drive: Tensor) -> Tensor:
    """The attractor [B] of each drive [B, n], or -1. It can be compiled, exported and mapped."""
    if in_graph():
        return _operator(drive.detach(), chain.epsilon, chain.delta, chain.c)
    return rowwise(partial(_attractor_of, chain), drive)


def _attractor_of(chain: Chain, drive: Tensor) -> Tensor:
    return _outcomes(chain, drive, drive.new_zeros(drive.shape[1])).clamp(min=-1)


@torch.library.custom_op(
    "torch_tln::attractor_of", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)
def _operator(drive: Tensor, epsilon: float, delta: float, c: float) -> Tensor:
    """Settling as one node of a compiled graph, for drives [..., n]."""
    found = _attractor_of(Chain(epsilon, delta, c), drive.reshape(-1, drive.shape[-1]))
    return found.reshape(drive.shape[:-1])


_operator.register_fake(lambda drive, *chain: drive.new_empty(drive.shape[:-1], dtype=torch.long))
_operator.register_vmap(
    lambda info, dims, drive, *chain: (_operator(drive.movedim(dims[0], 0), *chain), 0)
)


@uncompiled
def attractor_of_map(chain: Chain, cues: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`attractor_of` for the drives `linear(cues, weight, bias)`, which must be finite.

    A kernel adds the bias, checks and settles in one pass, and the host waits for it once.
    """
    if is_abstract(cues):
        return _outcomes(chain, linear(cues, weight), bias).clamp(min=-1)
    if (outcomes := _of_small_map(chain, cues, weight, bias)) is None:
        outcomes = _outcomes(chain, linear(cues, weight), bias)
    # For a few cues, a list is quicker than PyTorch's reduction.
    lowest = min(outcomes.tolist(), default=0) if outcomes.numel() <= 64 else outcomes.min().item()
    if lowest == NOT_FINITE:
        require_finite("The drives that these cues encode to", linear(cues, weight) + bias)
    return outcomes.clamp(min=-1) if lowest < -1 else outcomes


def integrate(chain: Chain, drive: Tensor) -> stepping.Stopped:
    """`stepping.integrate`, by a kernel if there is one.

    A sample that reaches an attractor has no meaningful last drive.
    """
    last = drive.new_zeros(drive.shape)
    outcomes = _by_kernel(chain, drive, drive.new_zeros(drive.shape[1]), last)
    return (
        stepping.integrate(chain, drive) if outcomes is None else stepping.Stopped(outcomes, last)
    )


def _outcomes(chain: Chain, product: Tensor, bias: Tensor) -> Tensor:
    """The outcomes [B] of the drives `product + bias`."""
    outcomes = _by_kernel(chain, product, bias, None)
    return (
        stepping.integrate(chain, (product + bias).detach()).outcome
        if outcomes is None
        else outcomes
    )


def _of_small_map(chain: Chain, cues: Tensor, weight: Tensor, bias: Tensor) -> Tensor | None:
    """The outcomes for a cue or two on the host, whose product is quicker than a call of BLAS."""
    (count, *entries), (n, size), dtype = cues.shape, weight.shape, cues.dtype
    if (
        count * n * size > SMALL_PRODUCT
        or is_accelerator(cues.device)
        or not (weight.is_cpu and bias.is_cpu and dtype in (torch.float32, torch.float64))
        or (entries, bias.shape, weight.dtype, bias.dtype) != ([size], (n,), dtype, dtype)
    ):
        return None
    steps = stepping.max_steps(chain, n)
    return _on_cpu(kernel_constants(chain, dtype), cues, bias, steps, None, weight)


def _by_kernel(chain: Chain, product: Tensor, bias: Tensor, last: Tensor | None) -> Tensor | None:
    """The outcomes from the device's kernel, or None if no kernel can take these tensors.

    A kernel checks no shapes, and any error would put it out of use, so they are checked here.
    """
    dtype, on_host = product.dtype, not is_accelerator(product.device)
    if (
        is_abstract(product)
        or not (on_host or product.is_cuda)
        or dtype not in (torch.float32, torch.float64)
        or (bias.shape, bias.dtype, bias.device) != (product.shape[1:], dtype, product.device)
    ):
        return None
    steps = stepping.max_steps(chain, product.shape[1])
    arguments = kernel_constants(chain, dtype), product, bias, steps, last
    return _on_cpu(*arguments) if on_host else _on_cuda(*arguments)


def _on_cpu(*arguments: Any) -> Tensor | None:
    return kernels.run("settle_cpu", lambda kernel: kernel.settle(*arguments))


def _on_cuda(constants: Constants, product: Tensor, *arguments: Any) -> Tensor | None:
    def work(kernel: ModuleType) -> Tensor | None:
        if product.shape[1] > kernel.MAX_NEURONS:
            return None
        _require_agreement(kernel, product.device, product.dtype, kernel.tile(product.shape[1])[1])
        return kernel.settle(constants, product, *arguments)

    return kernels.run("settle_cuda", work)


@cache
def _require_agreement(
    kernel: ModuleType, device: torch.device, dtype: torch.dtype, width: int
) -> None:
    """Check one build of the CUDA kernel against the PyTorch form, on seeded drives."""
    chain, n = Chain(), max(2, width - 1)
    generator = torch.Generator().manual_seed(0)
    drive = torch.randn(32, n, generator=generator, dtype=dtype, device="cpu")
    drive[0], drive[1, 0] = 1e30 * drive[0], torch.nan
    drive, steps = drive.to(device), stepping.max_steps(chain, n)
    with NOTICE.compiling():  # This is each build's first launch, which returns once it is built.
        found = kernel.settle(kernel_constants(chain, dtype), drive, drive.new_ones(n), steps, None)
    # One drive may be so near a border that round-off decides its outcome.
    if (found != stepping.integrate(chain, drive + 1).outcome).sum() > 1:
        raise RuntimeError("they disagree with that code on this device.")


@lru_cache(maxsize=64)
def kernel_constants(chain: Chain, dtype: torch.dtype) -> Constants:
    """The chain as a kernel takes it, for drives of this dtype."""
    return Constants(
        c=chain.c,
        inhibition=1 + chain.delta,
        excitation=chain.epsilon + chain.delta,
        alpha=chain.alpha,
        beta=chain.beta if chain.has_polytopes else -math.inf,
        curvature=chain.curvature if chain.has_cone else -math.inf,
        rate=chain.rate,
        ball_radius=-math.inf if chain.has_cone else basins.ball_radius(chain),
        tolerance=stepping.TOLERANCE,
        max_drive=min(stepping.MAX_DRIVE * chain.c, torch.finfo(dtype).max),
        resting_speed=stepping.resting_speed(chain, dtype),
    )
