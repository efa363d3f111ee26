"""The path that a GPU takes, run on the CPU, and a count of what it would cost there."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_tln._utils import numerics

#: Operators that launch nothing, besides the views.
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "scalar_tensor"}
FREE |= {"promote_types"}
#: Operators for whose result the host waits. `lift_fresh` stands for a copy from the host.
WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "lift_fresh"}
WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "bincount", "repeat_interleave", "isin"}


@dataclass
class Cost:
    launches: list[str] = field(default_factory=list)
    in_float64: list[str] = field(default_factory=list)
    syncs: list[str] = field(default_factory=list)


def as_accelerator():
    """While this is active, the package treats the CPU as it treats a GPU."""
    return mock.patch.object(numerics, "HOSTS", ())


@contextmanager
def counted():
    """The operators of the block. On a real GPU, one of them may launch several kernels."""
    cost = Cost()

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            name, result = function.overloadpacket.__name__, function(*args, **(kwargs or {}))
            indexes = name in ("index", "index_put", "index_put_")
            by_mask = indexes and any(i is not None and i.dtype == torch.bool for i in args[1])
            if name in WAITING or by_mask:
                cost.syncs.append(name)
            if not (function.is_view or name in FREE or name == "_local_scalar_dense"):
                cost.launches.append(name)
                dtypes = [getattr(leaf, "dtype", None) for leaf in tree_leaves((args, result))]
                cost.in_float64 += [name] * (torch.float64 in dtypes)
            return result

    class Copies(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if (name := getattr(function, "__name__", "")) in ("tolist", "numpy", "cpu"):
                cost.syncs.append(name)
            return function(*args, **(kwargs or {}))

    with Copies(), Operators():
        yield cost
