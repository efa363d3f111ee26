"""Operators that some devices lack must stay out of the encoders and their certificates."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import filled
from torch_tln import CSTLN
from torch_tln.codec.factor import Factor, SlidingWindow
from torch_tln.codec.span import Span


class Recorded(TorchDispatchMode):
    """Notes each operator with the dtype of its first argument."""

    def __init__(self):
        super().__init__()
        self.calls = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.calls.add((str(operator), getattr(args[0], "dtype", None) if args else None))
        return operator(*args, **(kwargs or {}))


def test_qr_is_taken_only_in_float64_which_never_lies_on_mps():
    keys, chain = torch.randn(12, 20), CSTLN(2).chain
    with Recorded() as seen:
        Factor(chain, keys[:5]).extend(keys[5:])
        SlidingWindow(chain, keys).drive(keys)
    assert {dtype for name, dtype in seen.calls if "linalg_qr" in name} == {torch.float64}


def test_no_median_is_taken_along_a_dimension():
    """CUDA refuses that in deterministic mode, because the index of a median is not unique."""
    encoder = filled(torch.randn(5, 20)).encoder
    with Recorded() as seen:
        Span(encoder.keys)
        encoder.weakness()
    assert {name for name, _ in seen.calls if "median" in name} == {"aten.median.default"}
