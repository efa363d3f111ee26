"""Tensors that belong to a module, but that PyTorch's tools cannot reach as its buffers."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_tln._utils.torch_compat import buffer_registry, is_persistent, without_torch_function

Conversion = Callable[[Tensor], Tensor]


def destination(fn: Conversion, tensor: Tensor) -> tuple[torch.device, torch.dtype]:
    """Where `Module._apply(fn)` would send the tensor.

    Only that is taken from `fn`, so that it cannot cast integers, share storage or blank it.
    """
    probe = fn(tensor.new_empty(1))
    return probe.device, probe.dtype if tensor.is_floating_point() else tensor.dtype


def placeholder(tensor: Tensor) -> Tensor:
    """The tensor itself, unless it is an empty one on the meta device: then it fits any shape.

    Loaders such as that of transformers build a model there, and insist that each saved tensor has
    the shape of the one that it replaces. The shapes in a memory depend on what is loaded.
    """
    return tensor.as_subclass(_Placeholder) if tensor.is_meta and tensor.numel() == 0 else tensor


class _AnyShape:
    def __init__(self, shape: torch.Size) -> None:
        self.shape = shape

    def __eq__(self, other: object) -> bool:
        return True

    def __iter__(self) -> Iterator[int]:
        return iter(self.shape)

    def __getitem__(self, index: int) -> int:
        return self.shape[index]


class _Placeholder(Tensor):
    """Only its own `shape` is special: every operation sees the ordinary tensor."""

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with without_torch_function():
            return function(*cls._ordinary(args), **(kwargs or {}))

    @classmethod
    def _ordinary(cls, argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(cls._ordinary, argument))
        return argument.as_subclass(Tensor) if isinstance(argument, cls) else argument

    @property
    def shape(self) -> _AnyShape:  # type: ignore[override]
        return _AnyShape(self.size())


def saved_buffers(module: nn.Module) -> list[str]:
    """The names of the buffers of a `HiddenBuffers` that are in its state dict."""
    names = (name for name in buffer_registry(module) if is_persistent(module, name))
    return [name for name in names if getattr(module, name) is not None]


class HiddenBuffers(nn.Module):
    """A module whose buffers follow `.to()` and enter the state dict, but not `buffers()`.

    That keeps them from being averaged or broadcast, and lets them change shape on loading. Each is
    a plain attribute, and its name is registered as a buffer of None, where loaders look for it.
    """

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """As for any module, but the tensor stays out of `buffers()`.

        Args:
            name: The attribute under which it is found.
            tensor: Its value, or None.
            persistent: Whether it is in the state dict.
        """
        super().register_buffer(name, None, persistent)
        self.__dict__[name] = tensor

    def __setattr__(self, name: str, value: Any) -> None:
        if name in buffer_registry(self) and not isinstance(value, nn.Parameter):
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in buffer_registry(self):
            del self.__dict__[name]
        super().__delattr__(name)

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        for name in buffer_registry(self):
            if (tensor := self.__dict__.get(name)) is not None:
                device, dtype = destination(fn, tensor)
                setattr(self, name, fn(tensor) if tensor.is_meta else tensor.to(dtype).to(device))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        for name in saved_buffers(self):
            state[prefix + name] = getattr(self, name).detach().clone()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Takes the buffers that are there. Its owner reports those that are missing."""
        for name in saved_buffers(self):
            if (saved := state.pop(prefix + name, None)) is not None:
                like = saved if getattr(self, name).is_meta else getattr(self, name)
                setattr(self, name, saved.detach().to(like.dtype).to(like.device, copy=True))
        super()._load_from_state_dict(state, prefix, *args)
