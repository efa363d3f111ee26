"""A memory that is larger than one device, and memories in distributed checkpoints."""

from typing import Any

from torch_tln.distributed.memory import ShardedMemory

__all__ = ["LoadPlanner", "ShardedMemory"]


def __getattr__(name: str) -> Any:
    """The planner comes on request, since PyTorch's checkpoint package is slow to import."""
    if name != "LoadPlanner":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torch_tln.distributed.planner import LoadPlanner

    return LoadPlanner
