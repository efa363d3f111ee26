"""Send searches down one path, however small they are."""

import pytest
import torch

from torch_tln._utils import numerics, precision
from torch_tln.search import axes, axes_prefilter, byte_prefilter, prefilters

#: Keys must be many, and have many entries, before axes can be forced on them.
WITH_AXES = ["byte axes", "float axes"]
PATHS = ["bytes", "float", "accelerator", "accelerator with TF32"]


def force(path, patch):
    if path.startswith("byte"):
        if not byte_prefilter.is_available():
            pytest.skip("The byte prefilters need AVX2.")
        patch.setattr(prefilters, "BYTES_AFTER", 0)
        patch.setattr(byte_prefilter, "GRAIN", 1 << 10)
        patch.setattr(torch, "get_num_threads", lambda: 3)
    else:
        patch.setattr(byte_prefilter, "suits", lambda points: False)
    if path in WITH_AXES:
        patch.setattr(prefilters, "AXES_FROM", 0)
        patch.setattr(prefilters, "AXES_AFTER", 0)
        patch.setattr(axes, "TAIL_SHARE", 1)
        patch.setattr(axes_prefilter, "PAUSE", 0)
        patch.setattr(axes_prefilter, "FULL_READ", 1)
        patch.setattr(byte_prefilter, "RECORD_READ", 1)
        patch.setattr(byte_prefilter, "BYTE_READ", 0)
    if path.startswith("accelerator"):
        patch.setattr(numerics, "HOSTS", ())
    if path.endswith("TF32"):
        patch.setattr(precision, "allows_tf32", lambda kind: True)
