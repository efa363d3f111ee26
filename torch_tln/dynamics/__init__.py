"""Threshold-linear networks, their equilibria and invariant sets, and how a state settles."""

from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.cstln import CSTLN
from torch_tln.dynamics.equilibria import Equilibria
from torch_tln.dynamics.settling import Settled, Status
from torch_tln.dynamics.solver import Solver
from torch_tln.dynamics.tln import TLN, Network

__all__ = ["CSTLN", "TLN", "Chain", "Equilibria", "Network", "Settled", "Solver", "Status"]
