"""Differentiable layers and losses, for use inside larger models."""

from torch_tln.certify.lipschitz import lipschitz_bound
from torch_tln.nn.layers import MemoryAttention, MemoryLayer, MemoryPooling
from torch_tln.nn.margin import CertifiedMarginLoss, ConeRadius, LPRadius
from torch_tln.nn.multihead import MultiheadMemoryAttention
from torch_tln.nn.prototypes import PrototypeClassifier
from torch_tln.nn.sdp import SDPRadius

__all__ = [
    "CertifiedMarginLoss",
    "ConeRadius",
    "LPRadius",
    "MemoryAttention",
    "MemoryLayer",
    "MemoryPooling",
    "MultiheadMemoryAttention",
    "PrototypeClassifier",
    "SDPRadius",
    "lipschitz_bound",
]
