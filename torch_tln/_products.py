"""Matrix products in full precision, without touching a setting that other threads share.

The certificates and the nearest-pattern search bound their round-off, and those bounds are for IEEE
arithmetic. Autocast belongs to one thread, so it is switched off. TF32 and its kin belong to the
whole process, so they stay as they are, and this thread's float32 products run in float64.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode
from torch.utils._pytree import tree_leaves, tree_map

from torch_tln._numerics import has_float64, no_autocast
from torch_tln._transforms import transformed

#: The operators that a reduced precision can affect.
PRODUCTS = frozenset(
    {"mm", "bmm", "mv", "dot", "addmm", "addmv", "addbmm", "baddbmm", "matmul", "linear", "einsum"}
    | {"tensordot", "inner", "linalg_matmul", "linalg_multi_dot", "linalg_vecdot", "linalg_pinv"}
    | {"cdist", "_cdist_forward", "_euclidean_dist"}
)
#: What `torch.backends.*.matmul.fp32_precision` reads, without the detour that doubles its cost.
_precision = getattr(torch._C, "_get_fp32_precision_getter", None)


def is_reduced(kind: str) -> bool:
    """Whether the process lets float32 products on this type of device run in TF32 or bfloat16."""
    if _precision is None:  # Before version 2.9, PyTorch has one setting for all devices.
        return torch.get_float32_matmul_precision() != "highest"
    return _precision("cuda" if kind == "cuda" else "mkldnn", "matmul") not in ("ieee", "none")


def is_inexact(kind: str) -> bool:
    """Whether `exact_products` has anything to do on this type of device."""
    return torch.is_autocast_enabled(kind) or is_reduced(kind)


def exact_products(device: torch.device) -> AbstractContextManager[Any]:
    """Full precision in this thread, whatever autocast or TF32 setting the caller has."""
    if not torch.compiler.is_compiling() and is_reduced(device.type) and has_float64(device):
        return _widened(device)
    return no_autocast(device)


@contextmanager
def updating(device: torch.device) -> Iterator[None]:
    """For work on what is stored: no gradients, and tensors that outlive the caller's modes."""
    outside = temporarily_clear_interpreter_stack() if transformed() else nullcontext()
    with outside, torch.inference_mode(False), torch.no_grad(), exact_products(device):
        yield


@contextmanager
def _widened(device: torch.device) -> Iterator[None]:
    """Only this thread's stack of modes changes.

    Entering a mode with `with` also sets flags of the whole process. Threads that overlap would
    leave those set, and `torch.compile` would then silently compile nothing.
    """
    mode = _Float64Products()  # PyTorch 2.8 crashes if its stack holds the last reference.
    with no_autocast(device):
        _push_mode(mode)
        try:
            yield
        finally:
            _pop_mode()


class _Float64Products(TorchDispatchMode):
    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        if name.rstrip("_") not in PRODUCTS or not any(map(_is_float32, tree_leaves(args))):
            return function(*args, **kwargs)
        target = args[0] if name.endswith("_") else kwargs.pop("out", None)
        wide = tree_map(lambda part: part.double() if _is_float32(part) else part, args)
        result = function.overloadpacket(*wide, **kwargs)
        return result.float() if target is None else target.resize_(result.shape).copy_(result)


def _is_float32(part: object) -> bool:
    return isinstance(part, Tensor) and part.dtype == torch.float32
