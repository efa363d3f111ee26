"""The only module that uses PyTorch's private names.

Each name is looked up with a fallback, which assumes that the feature behind it is not in use. A
later PyTorch that drops one therefore still runs an ordinary recall. Other modules only override
the hooks that `nn.Module` leaves to its subclasses, such as `_apply`.
"""

import os
import pkgutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Function = TypeVar("Function", bound=Callable[..., Any])


def _find(name: str, fallback: Any) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        return fallback


def _never(*arguments: object) -> bool:
    return False


# Transforms and tracers.

#: Whether this call is inside a transform of `torch.func`, such as `grad` or `vmap`.
in_transform = _find("torch._C:_are_functorch_transforms_active", _never)
#: Whether a transform has wrapped a tensor, whether that was `vmap`, and the tensor inside.
is_wrapped = _find("torch._C:_functorch.is_functorch_wrapped_tensor", _never)
is_batched = _find("torch._C:_functorch.is_batchedtensor", _never)
unwrap_once = _find("torch._C:_functorch.get_unwrapped", None)
#: A context in which the enclosing transforms do not apply.
outside_transforms = _find(
    "torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack", nullcontext
)
#: A context in which a subclass's `__torch_function__` is not called.
without_torch_function = _find("torch._C:DisableTorchFunctionSubclass", nullcontext)
#: Checks a condition when a compiled or exported graph runs.
assert_in_graph = _find("torch:_assert_async", _never)

_FakeTensor = _find("torch._subclasses.fake_tensor:FakeTensor", ())
_get_dispatch_mode = _find("torch._C:_get_dispatch_mode", None)
_PROXY_MODE = _find("torch._C:_TorchDispatchModeKey.PROXY", None)
_HAS_EXPORT_FLAG = hasattr(torch.compiler, "_is_exporting_flag")


def is_exporting() -> bool:
    """`torch.compiler.is_exporting()`, except that PyTorch 2.8 says yes under `torch.compile`."""
    return torch.compiler._is_exporting_flag if _HAS_EXPORT_FLAG else torch.compiler.is_exporting()


def is_fake(tensor: Tensor) -> bool:
    return type(tensor) is not Tensor and isinstance(tensor, _FakeTensor)


def in_make_fx() -> bool:
    """Whether `make_fx` is recording the operations."""
    return None not in (_get_dispatch_mode, _PROXY_MODE) and bool(_get_dispatch_mode(_PROXY_MODE))


def in_forward_ad() -> bool:
    """Whether forward-mode derivatives are being taken, which a custom backward pass lacks."""
    return getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def assume_constant_result(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, which would import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@assume_constant_result
def in_compiled_subgraph() -> bool:
    """While compiling, whether the tracer is inside a checkpoint or another higher-order call."""
    tracer = _find("torch._dynamo.symbolic_convert:InstructionTranslator.current_tx", None)
    return tracer is None or tracer().output.current_tracer.parent is not None


_register_node = _find("torch.utils._pytree:register_pytree_node", None)


def register_result(kind: type) -> None:
    """Let PyTorch's tree functions reach the tensors of a dataclass, and no other field."""

    def flatten(result: object) -> tuple[list[Tensor], Any]:
        tensors = {name: part for name, part in vars(result).items() if isinstance(part, Tensor)}
        others = {name: part for name, part in vars(result).items() if name not in tensors}
        return list(tensors.values()), (list(tensors), others)

    def unflatten(tensors: Iterable[Any], context: Any) -> object:
        return kind(**dict(zip(context[0], tensors, strict=True)), **context[1])

    if _register_node is not None:
        _register_node(kind, flatten, unflatten, serialized_type_name=f"torch_tln.{kind.__name__}")


# Autograd.

_graph_task_id = _find("torch._C:_current_graph_task_id", lambda: -1)


def in_backward() -> bool:
    """Whether a backward pass is running in this thread, as when a checkpoint repeats a call."""
    return _graph_task_id() >= 0


#: The number that this thread's next autograd node will get.
next_node_number = _find("torch._C:_autograd._get_sequence_nr", lambda: 0)
_current_node = _find("torch._C:_current_autograd_node", lambda: None)


def current_node() -> tuple[int, str]:
    """The number and the name of the autograd node that is running; -1 and "" if unknown."""
    node = _current_node()
    return (node._sequence_nr(), node.name()) if hasattr(node, "_sequence_nr") else (-1, "")


def tensor_version(tensor: Tensor) -> int:
    """How often the storage was written into. Tensors from `inference_mode` keep no count."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


# The precision of matrix products.

_fp32_precision = _find("torch._C:_get_fp32_precision_getter", None)
_DispatchMode = _find("torch.utils._python_dispatch:TorchDispatchMode", None)
_push_mode = _find("torch.utils._python_dispatch:_push_mode", None)
_pop_mode = _find("torch.utils._python_dispatch:_pop_mode", None)


def allows_tf32(device_type: str) -> bool:
    """Whether the process lets float32 products on this type of device run in TF32 or bfloat16."""
    if device_type == "cuda" and os.environ.get("NVIDIA_TF32_OVERRIDE", "0") != "0":
        return True  # NVIDIA's libraries then use TF32, whatever PyTorch asks of them.
    if _fp32_precision is None:  # Before version 2.9, PyTorch has one setting for all devices.
        return torch.get_float32_matmul_precision() != "highest"
    backend = "cuda" if device_type == "cuda" else "mkldnn"
    return _fp32_precision(backend, "matmul") not in ("ieee", "none")


def allows_bfloat16() -> bool:
    """Whether the process's setting for float32 products goes as low as bfloat16 anywhere."""
    if _fp32_precision is None:
        return torch.get_float32_matmul_precision() == "medium"
    return "bf16" in (_fp32_precision(backend, "matmul") for backend in ("cuda", "mkldnn"))


def intercept_operators(handler: Callable[..., Any]) -> AbstractContextManager[None]:
    """Pass this thread's operators to `handler(operator, args, kwargs)`.

    Entering a dispatch mode with `with` also sets flags of the whole process. Threads that overlap
    would leave those set, and `torch.compile` would then silently compile nothing.
    """
    if None in (_DispatchMode, _push_mode, _pop_mode):
        raise RuntimeError(
            "With this version of PyTorch, torch-tln cannot keep its matrix products out of TF32. "
            'Call torch.set_float32_matmul_precision("highest"), or upgrade torch-tln.'
        )
    return _pushed(_Intercepting(handler))


class _Intercepting(_DispatchMode or object):  # type: ignore[misc]
    def __init__(self, handler: Callable[..., Any]) -> None:
        super().__init__()
        self.handler = handler

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return self.handler(operator, args, kwargs or {})


@contextmanager
def _pushed(mode: object) -> Iterator[None]:
    """This frame keeps the mode alive: PyTorch 2.8 crashes if its stack has the last reference."""
    _push_mode(mode)
    try:
        yield
    finally:
        _pop_mode()


def extension_path() -> str:
    """The shared library through which PyTorch's C interface can be reached."""
    return _find("torch._C:__file__", "")


# The registries of `nn.Module`.

#: The attributes in which a module keeps its buffers, parameters and submodules.
REGISTRIES = ("_buffers", "_parameters", "_modules")


def buffer_registry(module: nn.Module) -> dict[str, Tensor | None]:
    """The module's own buffers by name, into which `functional_call` writes the caller's."""
    return module.__dict__.get("_buffers", {})


def is_persistent(module: nn.Module, buffer: str) -> bool:
    return buffer not in module.__dict__.get("_non_persistent_buffers_set", ())


def is_replica(module: nn.Module) -> bool:
    """Whether `DataParallel` made this module as a replica of another."""
    return module.__dict__.get("_is_replica", False)


def is_under_fsdp(module: nn.Module) -> bool:
    return module.__dict__.get("_is_fsdp_managed_module", False)


def with_children(attributes: dict[str, Any], children: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a module, as its `__getstate__` gives them, with some other submodules."""
    return attributes | {"_modules": attributes["_modules"] | children}


# What a call of a module runs. A Lipschitz bound rests on these, so they have no fallback.


def _require(owner: object, name: str) -> Any:
    if not hasattr(owner, name):
        raise ValueError(
            f"This version of PyTorch has no {name}, so torch-tln cannot tell what a module "
            "computes, and proves no Lipschitz bound. Upgrade torch-tln."
        )
    return getattr(owner, name)


def has_forward_hooks(module: nn.Module) -> bool:
    """Whether the module itself has a forward hook or a forward pre-hook."""
    return any(_require(module, name) for name in ("_forward_hooks", "_forward_pre_hooks"))


def has_global_forward_hooks() -> bool:
    """Whether a forward hook or a forward pre-hook is registered for all modules."""
    names = ("_global_forward_hooks", "_global_forward_pre_hooks")
    return any(_require(nn.modules.module, name) for name in names)


def conv_padding(convolution: nn.Module) -> list[int]:
    """What a convolution passes to `pad` if its padding mode is not zeros."""
    return _require(convolution, "_reversed_padding_repeated_twice")


def undo_compile(module: nn.Module) -> None:
    """Undo `module.compile()`. A copy's compiled call may still run the original module."""
    module.__dict__.pop("_compiled_call_impl", None)
