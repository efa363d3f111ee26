"""The result types, which are defined in `torch_tln.memory.results`."""

from torch_tln.memory.results import Entries, Neighbours, Recall

__all__ = ["Entries", "Neighbours", "Recall"]
