"""The associative memory: its table and state, the rules of a recall, and its files."""

from torch_tln.memory.associative import AssociativeMemory, FragileMemoryWarning
from torch_tln.memory.results import Entries, Neighbours, Recall

__all__ = ["AssociativeMemory", "Entries", "FragileMemoryWarning", "Neighbours", "Recall"]
