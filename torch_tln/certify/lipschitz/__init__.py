"""Proved Lipschitz bounds in l2, which turn a radius around features into one around inputs."""

from torch_tln.certify.lipschitz.bound import lipschitz_bound
from torch_tln.certify.lipschitz.features import BoundedFeatures, features_and_bound

__all__ = ["BoundedFeatures", "features_and_bound", "lipschitz_bound"]
