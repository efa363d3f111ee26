"""The Lipschitz bound of a whole model, as the product of its modules' bounds."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_tln._utils.precision import detached_mode
from torch_tln._utils.validation import as_shape
from torch_tln.certify.lipschitz.layers import RULES, Shapes
from torch_tln.certify.lipschitz.operator_norms import round_up
from torch_tln.certify.lipschitz.snapshot import naming, placement, snapshot

#: A subclass can override these methods without changing what the module computes.
HARMLESS = {"__init__", "__repr__", "__annotate_func__", "extra_repr", "reset_parameters"}


def lipschitz_bound(module: nn.Module, shape: int | Sequence[int]) -> Tensor:
    """A proved L with `|module(x) - module(y)| ≤ L |x - y|` in l2, for all inputs of one shape.

    The bound follows from the weights as they are now. It holds for the function that they define
    in exact arithmetic, so the round-off of a forward pass comes on top. The module is not changed.

    It covers `nn.Sequential`, linear layers, convolutions, pooling, padding, reshaping, most
    activations, and batch norm and dropout in evaluation mode, also with parametrised weights. A
    module of your own joins in with a method `lipschitz_bound(self)` or
    `lipschitz_bound(self, shape)`. That returns a number, which is taken on trust, and it may call
    this function on the module's parts.

    Args:
        module: Maps a batch `[B, *shape]` to one tensor `[B, ...]`, each sample on its own.
        shape: The shape of one input, without the batch.

    Returns:
        The bound, rounded up: a float64 scalar on the CPU, without a gradient.

    Raises:
        ValueError: If the shape does not fit, or if some module has no proved bound: an unknown
            one, a subclass, one with a forward hook or with weights that are not finite, or
            dropout, batch norm or `spectral_norm` in training mode. The message names the module.

    Example:
        >>> from torch import nn
        >>> from torch_tln.nn import lipschitz_bound
        >>> model = nn.Sequential(nn.AvgPool2d(2), nn.Sigmoid(), nn.Flatten())
        >>> round(lipschitz_bound(model, (1, 28, 28)).item(), 6)
        0.125
    """
    shape = as_shape("shape", shape)
    default = torch.empty(0, device="cpu")
    with private_copy(module, default) as (model, like):
        return bound_of_copy(model, like.new_zeros(2, *shape))


@contextmanager
def private_copy(module: nn.Module, default: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
    """A `snapshot` and its `placement`, in a context without gradients, autocast or TF32."""
    like = placement(module, default) if isinstance(module, nn.Module) else default
    with detached_mode(like.device):
        yield snapshot(module), like


def bound_of_copy(model: nn.Module, batch: Tensor) -> Tensor:
    """The bound of a `snapshot`. The `batch` runs through it, to show each module's shapes."""
    names = {id(module): name for name, module in model.named_modules()}
    product = 1.0
    for module in _in_order(model):
        with naming(names.get(id(module), ""), module):
            own = _has_own_bound(module)
            output = run(module, batch)
            shapes = Shapes(tuple(batch.shape[1:]), tuple(output.shape[1:]))
            factor = _own_bound(module, shapes) if own else RULES[type(module)](module, shapes)
            if factor == 0 or product == 0:
                product = 0.0
            elif factor != 1:
                product = round_up(product * factor)
            if not math.isfinite(product):
                raise ValueError("takes the bound beyond float64. Scale the weights down.")
        batch = output
    return torch.tensor(product, dtype=torch.float64, device="cpu")


def run(module: nn.Module, batch: Tensor) -> Tensor:
    """The module's output for a copy of the batch, checked to be one row for each sample."""
    try:
        output = module(batch.clone())
    except (RuntimeError, ValueError, IndexError, TypeError, AssertionError) as error:
        raise ValueError(
            f"fails on {batch.dtype} samples of shape {tuple(batch.shape[1:])}: {error}"
        ) from error
    if not isinstance(output, Tensor) or not output.is_floating_point():
        found = output.dtype if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(f"returns {found}. Make it return one tensor of floating-point numbers.")
    if output.numel() == 0:
        raise ValueError(f"returns the empty shape {tuple(output.shape)}. Check its sizes.")
    if output.shape[:1] != batch.shape[:1]:
        raise ValueError(
            f"turns a batch of shape {tuple(batch.shape)} into {tuple(output.shape)}, so it mixes "
            "the samples. Keep the batch as the first axis, and give the shape without it."
        )
    return output


def _in_order(module: nn.Module) -> Iterator[nn.Module]:
    """The modules that an input passes, each as often as it is called."""
    if type(module) is nn.Sequential and "lipschitz_bound" not in vars(module):
        for child in module:
            yield from _in_order(child)
    else:
        yield module


def _has_own_bound(module: nn.Module) -> bool:
    """Whether the module's own method gives its bound, or else a rule. Refuses if neither does."""
    kind = type(module)
    if module is None:
        raise ValueError("stands in a Sequential. Put nn.Identity() in its place.")
    if "lipschitz_bound" in vars(module):
        return True
    author = next((base for base in kind.__mro__ if "lipschitz_bound" in vars(base)), None)
    if author is not None:
        _require_same_methods(kind, author)
        return True
    if kind in RULES:
        return False
    base = next((base for base in kind.__mro__ if base in RULES or base is nn.Sequential), None)
    reason = (
        f"is a subclass of {base.__name__}, and may compute something else"
        if base
        else "has no known Lipschitz bound"
    )
    raise ValueError(
        f"{reason}. Replace it, or give its class a method lipschitz_bound(self, shape) that "
        "returns a proved bound."
    )


def _require_same_methods(kind: type, author: type) -> None:
    """An inherited bound is about the methods of the class `author`, which defines it."""
    added = {name for base in kind.__mro__ if base not in author.__mro__ for name in vars(base)}
    for name in sorted(added - HARMLESS):
        original = inspect.getattr_static(author, name, None)
        is_method = inspect.isroutine(original) or isinstance(original, property)
        if (is_method or name == "forward") and inspect.getattr_static(kind, name) is not original:
            raise ValueError(
                f"inherits lipschitz_bound from {author.__name__}, but overrides {name}. Define "
                f"lipschitz_bound in {kind.__name__} too."
            )


def _own_bound(module: Any, shapes: Shapes) -> float:
    method = module.lipschitz_bound
    arguments = _arguments(method, shapes.input)
    try:
        bound = method(*arguments.args, **arguments.kwargs)
    except ValueError as error:
        raise ValueError(f"has a lipschitz_bound method that failed: {error}") from error
    value = bound.item() if isinstance(bound, Tensor) and bound.numel() == 1 else bound
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 0 <= value < math.inf:
        raise ValueError(
            f"has a lipschitz_bound method that returned {bound!r}. Make it return one finite "
            "number that is not negative."
        )
    return float(value)


def _arguments(method: Any, shape: tuple[int, ...]) -> inspect.BoundArguments:
    """The shape if the method has a parameter for it, and otherwise nothing."""
    if callable(method):
        signature = inspect.signature(method)
        calls: list[tuple[tuple, dict]] = [((), {"shape": shape}), ((shape,), {}), ((), {})]
        for args, kwargs in calls:
            try:
                return signature.bind(*args, **kwargs)
            except TypeError:
                continue
    raise ValueError(
        "has a lipschitz_bound that cannot be called. Define it as lipschitz_bound(self) or as "
        "lipschitz_bound(self, shape)."
    )
