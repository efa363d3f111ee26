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

Result = TypeVar("Result")

#: The modules that were asked for so far, with None for those that cannot be used.
_modules: dict[str, ModuleType | None] = {}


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
