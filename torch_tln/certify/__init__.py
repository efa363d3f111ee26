"""Proofs that noise is harmless, and a search for noise that is not."""

from torch_tln.certify.certificate import Certificate
from torch_tln.certify.sdp import Ellipsoid, certify_equilibrium
from torch_tln.certify.search import Failure

__all__ = ["Certificate", "Ellipsoid", "Failure", "certify_equilibrium"]
