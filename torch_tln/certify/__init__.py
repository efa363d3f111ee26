"""Proofs that noise is harmless, and a search for noise that is not."""

from torch_tln.certify.certificate import Certificate
from torch_tln.certify.failure import Failure
from torch_tln.certify.sdp import Ellipsoid, certify_equilibrium

__all__ = ["Certificate", "Ellipsoid", "Failure", "certify_equilibrium"]
