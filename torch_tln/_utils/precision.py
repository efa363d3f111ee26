"""Matrix products in full precision, without touching a setting that other threads share.

The certificates and the nearest-pattern search bound their round-off, and those bounds are for IEEE
arithmetic. Autocast belongs to one thread, so it is switched off. TF32 and its kin belong to the
whole process, so they stay as they are, and this thread's float32 products run in float64. A
prefilter may widen its bounds by `product_error` instead, and multiply in `reduced_products`.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_tln._utils import torch_compat
from torch_tln._utils.numerics import has_float64, no_autocast
from torch_tln._utils.torch_compat import allows_tf32, in_transform

#: The operators that a reduced precision can affect.
PRODUCTS = frozenset(
    {"mm", "bmm", "mv", "dot", "addmm", "addmv", "addbmm", "baddbmm", "matmul", "linear", "einsum"}
    | {"tensordot", "inner", "linalg_matmul", "linalg_multi_dot", "linalg_vecdot", "linalg_pinv"}
    | {"cdist", "_cdist_forward", "_euclidean_dist"}
)


_thread = threading.local()


def product_error(device: torch.device) -> float:
    """The share of Σ|aᵢbᵢ| by which the process's setting may move a float32 product; often zero.

    TF32 keeps 10 bits of each factor after the first, and bfloat16 keeps 7. Either may cut the
    others off where it could round them.
    """
    if not allows_tf32(device.type):
        return 0.0
    return (1 + 2.0 ** (-7 if torch_compat.allows_bfloat16() else -10)) ** 2 - 1


@contextmanager
def reduced_products() -> Iterator[None]:
    """Inside `exact_products`, let this thread's products follow the process's setting again."""
    _thread.reduced = True
    try:
        yield
    finally:
        _thread.reduced = False


def is_inexact(kind: str) -> bool:
    """Whether `exact_products` has anything to do on this type of device."""
    return torch.is_autocast_enabled(kind) or allows_tf32(kind)


def exact_products(device: torch.device) -> AbstractContextManager[Any]:
    """Full precision in this thread, whatever autocast or TF32 setting the caller has."""
    if not torch.compiler.is_compiling() and allows_tf32(device.type) and has_float64(device):
        return _float64_products(device)
    return no_autocast(device)


@contextmanager
def detached_mode(device: torch.device) -> Iterator[None]:
    """For work on what is stored: no gradients, and tensors that outlive the caller's modes."""
    outside = torch_compat.outside_transforms() if in_transform() else nullcontext()
    with outside, torch.inference_mode(False), torch.no_grad(), exact_products(device):
        yield


@contextmanager
def _float64_products(device: torch.device) -> Iterator[None]:
    with no_autocast(device), torch_compat.intercept_operators(_in_float64):
        yield


def _in_float64(operator: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Run a product of float32 tensors in float64, and any other operator as it is."""
    name = operator.overloadpacket.__name__
    is_product = name.rstrip("_") in PRODUCTS and any(map(_is_float32, args))
    if not is_product or getattr(_thread, "reduced", False):
        return operator(*args, **kwargs)
    target = args[0] if name.endswith("_") else kwargs.pop("out", None)
    result = operator.overloadpacket(*map(_promote, args), **kwargs)
    return result.float() if target is None else target.resize_(result.shape).copy_(result)


def _promote(part: Any) -> Any:
    if isinstance(part, list | tuple):
        return list(map(_promote, part))
    return part.double() if _is_float32(part) else part


def _is_float32(part: object) -> bool:
    if isinstance(part, list | tuple):
        return any(map(_is_float32, part))
    return isinstance(part, Tensor) and part.dtype == torch.float32
