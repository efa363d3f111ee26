"""All Numba and Triton code, and the dispatcher that falls back to PyTorch.

Each module of kernels speeds up a function that also exists in plain PyTorch. It is reached through
`run` alone, so that `import torch_tln` imports neither compiler.
"""

import importlib
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import torch

from torch_tln.kernels import jit

Result = TypeVar("Result")

#: About the seconds that it takes to import Numba and read a module's kernels from its cache.
LOAD_SECONDS = 1.5
#: The same if the kernels must be compiled.
COMPILE_SECONDS = 10.0

#: The modules that were asked for so far, with None for those that cannot be used.
_modules: dict[str, ModuleType | None] = {}
#: For each module that is not loaded, the seconds that its kernels would have saved so far.
_forgone: dict[str, float] = {}


def is_worthwhile(name: str, seconds: float) -> bool:
    """Whether to `run` the module of kernels `name`, which would save this call about `seconds`.

    A module is loaded once doing without it has cost as much as loading it would. A short program
    then never waits for a compiler, and no program loses more than about twice what it must.
    """
    if name in _modules:
        return _modules[name] is not None
    total = _forgone[name] = _forgone.get(name, 0.0) + seconds
    return total >= COMPILE_SECONDS or (total >= LOAD_SECONDS and jit.is_cached(name))


def load(name: str) -> ModuleType | None:
    """The module of kernels `name`, or None if it cannot be used. It is worthwhile from now on."""
    return run(name, lambda module: module)


def run(name: str, work: Callable[[ModuleType], Result]) -> Result | None:
    """`work(module)` for the module of kernels `name`, or None if the caller must use PyTorch.

    A module that fails to import, compile or run warns once, and is not tried again. `work` must
    therefore not be the one to refuse bad input.
    """
    try:
        if name not in _modules:
            _modules[name] = importlib.import_module(f"{__name__}.{name}")
        module = _modules[name]
        return None if module is None else work(module)
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # Numba, LLVM and Triton raise errors of many kinds.
        _modules[name] = None
        warnings.warn(
            f"The kernels in {__name__}.{name} cannot be used, so slower PyTorch code takes their "
            f"place: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
