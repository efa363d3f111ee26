"""An associative memory for PyTorch that proves how much noise each pattern survives.

The model is that of He and Li, "Associative Memory System via Threshold Linear Networks",
arXiv:2603.28873.
"""

from torch_tln import nn as nn  # not in __all__, where it would shadow torch.nn
from torch_tln.certify import Certificate, Ellipsoid, Failure, certify_equilibrium
from torch_tln.codec import Encoder
from torch_tln.control import ClosedLoop, Trace
from torch_tln.dynamics import CSTLN, TLN, Equilibria, Settled, Solver, Status
from torch_tln.memory import AssociativeMemory, Entries, FragileMemoryWarning, Neighbours, Recall

__version__ = "0.2.0"

__all__ = [
    "CSTLN",
    "TLN",
    "AssociativeMemory",
    "Certificate",
    "ClosedLoop",
    "Ellipsoid",
    "Encoder",
    "Entries",
    "Equilibria",
    "Failure",
    "FragileMemoryWarning",
    "Neighbours",
    "Recall",
    "Settled",
    "Solver",
    "Status",
    "Trace",
    "certify_equilibrium",
]
