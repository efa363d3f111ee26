"""How code whose loops depend on the data meets PyTorch's transforms and tracers."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_tln._utils import torch_compat
from torch_tln._utils.torch_compat import Function, in_transform, is_exporting

Result = TypeVar("Result")

NO_TRACING = (
    "A recall branches on its input, so torch.jit and the legacy ONNX exporter cannot capture it: "
    "a trace would freeze the example's answers. Use torch.export.export, and for ONNX hand its "
    "program to torch.onnx.export."
)


def in_graph() -> bool:
    """Whether `torch.compile` is tracing this call, as opposed to `torch.export`."""
    return torch.compiler.is_compiling() and not is_exporting()


def is_abstract(tensor: Tensor) -> bool:
    """Whether the values cannot be read: under `torch.export`, or a fake or meta tensor."""
    return torch_compat.is_fake(tensor) or tensor.is_meta or is_exporting()


def uncompiled(function: Function) -> Function:
    """Keep `torch.compile` out of a function whose loops depend on the data.

    `torch.compiler.disable` as a decorator would import the compiler along with this package.
    """

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if in_graph():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return cast(Function, wrapper)


def is_eager(*tensors: Tensor) -> bool:
    """Whether Python may branch on these tensors' values: nothing records or transforms them."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or in_transform():
        return False
    recorded = torch_compat.in_make_fx()
    kinds = Tensor, torch.nn.Parameter
    return not recorded and all(type(tensor) in kinds and not tensor.is_meta for tensor in tensors)


def refuse_tracing() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(NO_TRACING)


def needs_gradient(tensor: Tensor) -> bool:
    """`requires_grad` where gradients are on. Under `vmap`, only the wrapped tensor shows it."""
    while in_transform() and not tensor.requires_grad and torch_compat.is_batched(tensor):
        tensor = torch_compat.unwrap_once(tensor)
    return tensor.requires_grad and torch.is_grad_enabled()


def unwrap(tensor: Tensor) -> Tensor:
    """The ordinary tensor behind one that `torch.func` has wrapped, without its gradient."""
    while torch_compat.is_wrapped(tensor):
        if torch_compat.is_batched(tensor):
            raise ValueError(
                "Only a recall works under vmap, and only from one memory. Make this call outside "
                "vmap, with the whole batch."
            )
        tensor = torch_compat.unwrap_once(tensor)
    return tensor


def rowwise(function: Callable[..., Result], *rows: Tensor | None) -> Result:
    """`function(*rows)` on ordinary tensors, even inside `torch.func`. It passes no gradient.

    The function must treat each of B rows on its own. Its first argument is [B, ...], and any other
    is that too, or [1, ...] for all rows, or None. It gives one or more tensors [B, ...].
    """
    refuse_tracing()
    if not in_transform():
        return function(
            *[row.detach() if row is not None and row.requires_grad else row for row in rows]
        )
    return _Rowwise.apply(function, *(row if row is None else row.detach() for row in rows))


class _Rowwise(torch.autograd.Function):
    """`torch.func` unwraps the arguments of such a function, and `vmap` only adds more rows."""

    @staticmethod
    def forward(function: Callable[..., Any], *rows: Tensor | None) -> Any:
        return function(*rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> tuple[Any, int]:
        function, *rows = (
            argument if dim is None else argument.movedim(dim, 0)
            for argument, dim in zip(arguments, dims, strict=True)
        )
        lead = info.batch_size, rows[0].shape[0 if dims[1] is None else 1]
        for number, (row, dim) in enumerate(zip(rows, dims[1:], strict=True)):
            if row is not None and not (number and dim is None and len(row) == 1):
                rows[number] = row.expand(*lead, *row.shape[1 if dim is None else 2 :]).flatten(
                    0, 1
                )
        result = rowwise(function, *rows)
        if isinstance(result, Tensor):
            return result.unflatten(0, lead), 0
        return tuple(part.unflatten(0, lead) for part in result), 0
