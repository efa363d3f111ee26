"""The few array operations that settling needs, for tensors and NumPy arrays alike.

After a first look at a batch only a few small arrays remain, and the time goes into starting
operations, not into arithmetic. On the CPU, settling therefore runs on NumPy views, whose
operations start in a third of the time. The odd forms below avoid NumPy's slow loops.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

#: Silent neurons appended to each row. In the flattened batch they stand for the missing
#: neighbours at both ends of every chain, so that no operation needs a case for the ends.
PAD = 3
#: Their drive. Real drives are scaled down until they are far smaller.
ASLEEP = -1e32


def namespace(array: Any) -> Any:
    return torch if isinstance(array, Tensor) else np


def padded(drive: Tensor) -> Tensor:
    return torch.nn.functional.pad(drive, (0, PAD), value=ASLEEP)


def doubled_relu(y: Any) -> Any:
    """2 relu(y), exactly."""
    doubled = abs(y)
    doubled += y
    return doubled


def row_sums(matrix: Any) -> Any:
    return matrix.sum(1) if isinstance(matrix, Tensor) else np.add.reduce(matrix, 1)


def row_maxima(matrix: Any) -> Any:
    return matrix.amax(1) if isinstance(matrix, Tensor) else np.maximum.reduce(matrix, 1)


def excess_over(y: Any, floor: Any, skipped: Any) -> tuple[Any, Any]:
    """Per row, the sum and the maximum of relu(y - floor), but for the flat indices `skipped`."""
    if not isinstance(y, Tensor) and y.size > 50_000:  # Here PyTorch's threads win.
        total, highest = excess_over(*map(torch.from_numpy, (y, floor, skipped)))
        return total.numpy(), highest.numpy()
    excess = y - floor[:, None]
    excess = excess.relu_() if isinstance(y, Tensor) else doubled_relu(excess) / 2
    # A plain 0 on the right breaks the ONNX exporter.
    excess.reshape(-1)[skipped] = namespace(y).zeros_like(floor)
    return row_sums(excess), row_maxima(excess)


def neighbour_sums(rows: Any) -> Any:
    """uₖ₋₁ + uₖ₊₁ for padded rows. It keeps a mirror-symmetric row symmetric to the last bit."""
    if isinstance(rows, Tensor):
        return rows.roll(1, 1) + rows.roll(-1, 1)
    flat, sums = rows.reshape(-1), np.empty(rows.size, rows.dtype)
    np.add(flat[:-2], flat[2:], out=sums[1:-1])
    sums[0], sums[-1] = flat[1], 0
    return sums.reshape(rows.shape)


def chosen(use_first: Any, first: Any, second: Any) -> Any:
    """Rows of `first` where `use_first` [B], and of `second` elsewhere. May overwrite `first`."""
    if isinstance(first, Tensor):
        return torch.where(use_first[:, None], first, second)
    if not use_first.all():
        first[~use_first] = second[~use_first]
    return first
