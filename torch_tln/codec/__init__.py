"""Encoders, from cues to network states, and the decoder, from states to values."""

from torch_tln.codec.cone import ConeEncoder
from torch_tln.codec.decoder import Decoder
from torch_tln.codec.encoder import Encoder
from torch_tln.codec.nearest import NearestEncoder
from torch_tln.codec.pinv import PseudoInverseEncoder

#: The encoders that can be asked for, and are saved, by name.
ENCODERS: dict[str, type[Encoder]] = {
    "pinv": PseudoInverseEncoder,
    "cone": ConeEncoder,
    "nearest": NearestEncoder,
}

__all__ = [
    "ENCODERS",
    "ConeEncoder",
    "Decoder",
    "Encoder",
    "NearestEncoder",
    "PseudoInverseEncoder",
]
