"""Upper bounds on the operator norms of matrices and of convolutions.

All of it runs on the CPU in float64, because the allowance for round-off is the one for LAPACK.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, dot_error

#: On a long axis, a kernel's spectrum is sampled at this many frequencies per step of its reach.
OVERSAMPLING = 32


def round_up(value: float, operations: int = 0) -> float:
    """A bound on the exact result, if this many operations and a few more rounded it to `value`."""
    return math.nextafter(value * (1 + 2 * dot_error(operations, torch.float64)), math.inf)


def on_cpu(tensor: Tensor) -> Tensor:
    """The same numbers in float64 on the CPU."""
    return tensor.detach().cpu().double()


def spectral_norm(matrices: Tensor) -> float:
    """A bound on the largest singular value among float64 or complex128 matrices [..., m, n].

    LAPACK returns the singular values of a matrix that differs from the given one by a small
    multiple of m n roundings in the Frobenius norm, which is at most √min(m, n) spectral norms.
    """
    if not matrices.any():
        return 0.0
    rows, columns = matrices.shape[-2:]
    operations = 8 * rows * columns * math.ceil(math.sqrt(min(rows, columns)))
    return round_up(torch.linalg.svdvals(matrices).max().item(), operations)


class Axis(NamedTuple):
    """One spatial axis of a convolution.

    Output i reads the input at `i * stride + j * dilation`, plus a constant, for each of the
    kernel's `taps` j. If `circular`, positions wrap around after `outputs * stride`. If not, the
    input is zero beyond its ends.
    """

    taps: int
    stride: int
    dilation: int
    outputs: int
    circular: bool = False


def convolution_norm(weight: Tensor, groups: int, axes: Sequence[Axis]) -> float:
    """A bound on the norm of the convolution with a float64 `weight` [out, in / groups, *taps].

    Folding the stride into the channels, as `pixel_unshuffle` does, leaves a convolution of stride
    one. That is part of a circular one on a grid that is long enough for nothing to wrap. The
    Fourier transform splits a circular convolution into one matrix per frequency, so its norm is
    the largest of theirs (Sedghi, Gupta and Long, arXiv 1805.10408).
    """
    if not weight.any():
        return 0.0
    transforms, allowances = zip(*map(_fourier_transform, axes), strict=True)
    # A real kernel has conjugate matrices at opposite frequencies, so half of them are enough.
    grid = [len(transforms[0]) // 2 + 1, *map(len, transforms[1:])]
    frequencies = torch.unravel_index(torch.arange(math.prod(grid), device="cpu"), grid)
    kernel = weight.flatten(2).unflatten(0, (groups, -1)).to(torch.complex128)
    taps = kernel.shape[-1]
    phases = math.prod(transform.shape[-1] for transform in transforms)
    largest = 0.0
    for part in chunks(math.prod(grid), phases * max(taps, kernel.numel() // taps)):
        basis = kernel.new_ones(1, 1, 1)
        for transform, frequency in zip(transforms, frequencies, strict=True):
            basis = basis[:, :, None, :, None] * transform[frequency[part]][:, None, :, None, :]
            basis = basis.flatten(3, 4).flatten(1, 2)
        matrices = torch.einsum("goit,ftp->fgoip", kernel, basis).flatten(3)
        if not matrices.isfinite().all():
            return math.inf
        largest = max(largest, spectral_norm(matrices))
    # Each entry of a matrix is a sum over taps, with factors that are a few roundings off. The sum
    # of the weights' magnitudes bounds the norm of all those errors together.
    error = 4 * dot_error(taps + 32 * len(axes), torch.float64) * weight.abs().sum().item()
    return round_up((largest + error) * math.prod(allowances), 8 * len(axes))


def _fourier_transform(axis: Axis) -> tuple[Tensor, float]:
    """The transform [frequencies, taps, phases], and a factor for the frequencies that it skips.

    A tap's phase is its position modulo the stride, which becomes a channel.
    """
    positions = torch.arange(axis.taps, device="cpu") * axis.dilation
    # With a single output the stride does not matter, and a long one makes the bound exact.
    single = axis.outputs == 1 and not axis.circular
    stride = axis.taps * axis.dilation if single else axis.stride
    steps, phase = positions // stride, (positions % stride).unique(return_inverse=True)[1]
    reach = int(steps[-1])
    size, allowance = axis.outputs + (0 if axis.circular else reach), 1.0
    if size > OVERSAMPLING * reach:
        # Between unit vectors, the centred spectrum is a sum of waves of frequency at most
        # reach / 2. At a distance h from its peak, such a sum still has cos(h reach / 2) of the
        # peak's height (M. Riesz's lemma), and some sample lies within π / size of the peak.
        size = max(1, OVERSAMPLING * reach)
        allowance = 1 / math.cos(math.pi * reach / (2 * size))
    turns = (torch.arange(size, device="cpu")[:, None] * steps % size).double() / size
    waves = torch.polar(torch.ones_like(turns), -2 * math.pi * turns)
    return waves[:, :, None] * torch.nn.functional.one_hot(phase), allowance
