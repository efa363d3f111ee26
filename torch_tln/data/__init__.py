"""Digits to try the memory on."""

from torch_tln.data.mnist import Digits, digits

__all__ = ["Digits", "digits"]
