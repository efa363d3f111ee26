"""Follow a batch of drives until the attractor of each is known, in the form that suits its device.

`stepping` is the plain PyTorch form, and `cpu_kernel` and `cuda_kernel` take the same steps.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor
from torch.nn.functional import linear

from torch_tln._utils.tracing import in_graph, is_abstract, rowwise, uncompiled
from torch_tln._utils.validation import require_finite
from torch_tln.dynamics import stepping
from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.stepping import NOT_FINITE
from torch_tln.kernels import jit

CPU_KERNEL = "torch_tln.dynamics.cpu_kernel"
CUDA_KERNEL = "torch_tln.dynamics.cuda_kernel"
#: Up to this many multiplications, starting PyTorch's matrix product costs more than it saves.
SMALL_PRODUCT = 200_000


class Kernel(Protocol):
    """What both modules offer."""

    def accepts(self, product: Tensor) -> bool: ...

    def follow(
        self, chain: Chain, product: Tensor, bias: Tensor, last: Tensor | None
    ) -> Tensor: ...


class Status(IntEnum):
    """How a sample ended: on an attractor, on an unstable equilibrium, or still moving."""

    ATTRACTOR = 0
    SADDLE = 1
    UNDECIDED = 2


class Settled(NamedTuple):
    """The final `state` [..., n], its attractor's `index` (or -1), and a `Status` per sample."""

    state: Tensor
    index: Tensor  # type: ignore[assignment]
    status: Tensor

    @property
    def converged(self) -> Tensor:
        return self.index >= 0


def attractor_of(chain: Chain, drive: Tensor) -> Tensor:
    """The attractor [B] of each drive [B, n], or -1. It can be compiled, exported and mapped."""
    if in_graph():
        return _operator(drive.detach(), chain.epsilon, chain.delta, chain.c)
    return rowwise(partial(_attractor_of, chain), drive)


def _attractor_of(chain: Chain, drive: Tensor) -> Tensor:
    return _ends(chain, drive, drive.new_zeros(drive.shape[1])).clamp(min=-1)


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
        return _ends(chain, linear(cues, weight), bias).clamp(min=-1)
    kernel: Any = jit.load(CPU_KERNEL) if _is_small(cues, weight, bias) else None
    if kernel is not None and kernel.accepts(cues):
        ends = kernel.follow_map(chain, cues, weight, bias)
    else:
        ends = _ends(chain, linear(cues, weight), bias)
    # For a few cues, a list is quicker than PyTorch's reduction.
    lowest = min(ends.tolist(), default=0) if ends.numel() <= 64 else ends.min().item()
    if lowest == NOT_FINITE:
        require_finite("The drives that these cues encode to", linear(cues, weight) + bias)
    return ends.clamp(min=-1) if lowest < -1 else ends


def follow(chain: Chain, drive: Tensor) -> tuple[Tensor, Tensor]:
    """Each drive's end [B], as `stepping` codes it, and where that is negative, its last drive."""
    kernel = _kernel_for(drive)
    if kernel is None:
        return stepping.follow(chain, drive)
    last = drive.new_zeros(drive.shape)
    return kernel.follow(chain, drive, drive.new_zeros(drive.shape[1]), last), last


def _is_small(cues: Tensor, weight: Tensor, bias: Tensor) -> bool:
    """Whether the CPU kernel should take the product too. It checks no shapes of its own."""
    return (
        cues.is_cpu
        and cues.dtype is weight.dtype is bias.dtype
        and weight.shape == (bias.numel(), cues.shape[-1])
        and cues.numel() * bias.numel() <= SMALL_PRODUCT
    )


def _ends(chain: Chain, product: Tensor, bias: Tensor) -> Tensor:
    fits = bias.shape == (product.shape[1],) and bias.dtype == product.dtype
    kernel = _kernel_for(product) if fits else None
    if kernel is None:
        return stepping.follow(chain, (product + bias).detach())[0]
    return kernel.follow(chain, product, bias, None)


def _kernel_for(drive: Tensor) -> Kernel | None:
    name = CPU_KERNEL if drive.is_cpu else CUDA_KERNEL if drive.is_cuda else None
    if name is None or is_abstract(drive):
        return None
    kernel = cast("Kernel | None", jit.load(name))
    return kernel if kernel is not None and kernel.accepts(drive) else None
