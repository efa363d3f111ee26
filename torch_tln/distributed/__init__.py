"""Memories and `torch.distributed`."""

from torch_tln.distributed.planner import LoadPlanner

__all__ = ["LoadPlanner"]
