"""Compile loops with Numba, and run them on PyTorch's own threads.

A module of kernels marks its functions with `kernel` and `helper`, and is imported through `load`
alone, so that `import torch_tln` does not import Numba.
"""

import ctypes
import importlib
import os
import pickle
import warnings
from collections.abc import Callable
from functools import cache, wraps
from types import ModuleType
from typing import ParamSpec, TypeVar

import numpy as np
import torch

from torch_tln._utils.torch_compat import extension_path

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: The C type of the function that `torch_parallel_for` calls: (start, stop, context).
_Task = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
#: OpenMP's threads do not survive a fork, and a child that waits for them hangs.
_FIRST_PROCESS = os.getpid()


@cache
def load(name: str) -> ModuleType | None:
    """The module of kernels `name`, or None with one warning if its compiler cannot be used."""
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:
        warn_of_fallback(name, error)
        return None


def warn_of_fallback(name: str, reason: object) -> None:
    warnings.warn(
        f"The kernels in {name} cannot be used, so slower PyTorch code takes their place: {reason}",
        RuntimeWarning,
        stacklevel=2,
    )


def helper(
    **options: object,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`numba.njit(**options)` for a function that only kernels call.

    It releases the GIL, and divides as NumPy does, with no test for zero that would keep a loop
    from being vectorised.
    """
    numba = importlib.import_module("numba")
    if numba.config.DISABLE_JIT:
        raise ImportError("NUMBA_DISABLE_JIT is set.")
    return numba.njit(nogil=True, error_model="numpy", **options)


def kernel(
    **options: object,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """As `helper`, for a function that Python calls. Its machine code is cached on disk.

    Where the cache cannot be written or read, each process compiles the function for itself. Numba
    renews the cache when the function's own file changes, so keep its helpers in that file.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        uncached = helper(**options)(function)
        try:
            compiled = helper(cache=True, **options)(function)
        except RuntimeError:  # No folder is writable.
            return uncached

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            nonlocal compiled
            try:
                return compiled(*args, **kwargs)
            except (OSError, EOFError, pickle.UnpicklingError):  # A full disk or a damaged file.
                compiled = uncached
                return compiled(*args, **kwargs)

        return call

    return decorate


def array(tensor: torch.Tensor) -> np.ndarray:
    """A CPU tensor's numbers as a kernel takes them, with no copy if they are contiguous."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def in_parallel(work: Callable[[int, int], object], count: int, grain: int = 1) -> None:
    """Call `work(start, stop)` on ranges that together make `range(count)`, one range per thread.

    There are at most `torch.get_num_threads()` ranges, and at most one per `grain` items. Waking
    the threads takes some tens of microseconds, so a grain should take longer than that.

    The threads are PyTorch's. They spin for a while after each of its operations, so a second pool
    would have to compete with them for the cores. PyTorch lends them from version 2.10 on; before
    that, and in a forked process, there is one range.
    """
    parts = min(count // max(1, grain), torch.get_num_threads())
    parallel_for = _parallel_for() if parts > 1 and os.getpid() == _FIRST_PROCESS else None
    if parallel_for is None:
        work(0, count)
        return
    finished: set[int] = set()
    errors: list[BaseException] = []

    def run(first: int, last: int, context: object = None) -> None:
        try:
            for part in range(first, last):
                work(count * part // parts, count * (part + 1) // parts)
                finished.add(part)
        except BaseException as error:  # An exception cannot pass through C.
            errors.append(error)

    parallel_for(0, parts, 1, _Task(run), None)
    if errors:
        raise errors[0]
    if len(finished) < parts:  # ctypes drops an interrupt that arrives just before the `try`.
        raise RuntimeError("A parallel loop was interrupted before it had finished.")


@cache
def _parallel_for() -> Callable[..., int] | None:
    """`torch_parallel_for`, from the stable C interface of the PyTorch that is loaded."""
    try:
        library = ctypes.CDLL("torch_cpu.dll" if os.name == "nt" else extension_path())
        function = library.torch_parallel_for
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, _Task, ctypes.c_void_p]
    return function
