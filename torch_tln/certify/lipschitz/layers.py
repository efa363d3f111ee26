"""The Lipschitz bound in l2 of each supported module of `torch.nn`.

A rule takes the module and the `Shapes` of one sample. If it has no bound, it raises a `ValueError`
that completes a sentence which starts with the module's name.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_tln._utils import torch_compat
from torch_tln.certify.lipschitz.operator_norms import (
    Axis,
    convolution_norm,
    on_cpu,
    round_up,
    spectral_norm,
)


class Shapes(NamedTuple):
    """The shapes of a module's input and output, without the batch."""

    input: tuple[int, ...]
    output: tuple[int, ...]

    def require_axes(self, count: int) -> None:
        """Refuse an input with so few axes that the module would take the batch for one."""
        if len(self.input) < count:
            raise ValueError(
                f"needs {count}-dimensional samples, but gets the shape {self.input}, so it would "
                "mix the samples of a batch. Include the channels in the shape."
            )

    def spatial(self, count: int) -> list[tuple[int, int]]:
        """The input's and the output's length along each of the last `count` axes."""
        self.require_axes(count)
        return list(zip(self.input[-count:], self.output[-count:], strict=True))

    def require_sample_axis(self, dim: object) -> None:
        """Refuse a `dim`, counted with the batch, that is not an axis of each sample."""
        if not isinstance(dim, int) or dim % (len(self.input) + 1) == 0:
            raise ValueError(
                f"has dim={dim!r}, which may mix the samples of a batch. Give it the number of "
                "an axis after the batch's."
            )


Rule = Callable[[Any, Shapes], float]


# Linear layers and convolutions.


def _linear(layer: nn.Linear, shapes: Shapes) -> float:
    shapes.require_axes(1)
    return spectral_norm(torch.atleast_2d(on_cpu(layer.weight)))


def _convolution(layer: nn.Conv2d, shapes: Shapes) -> float:
    """Padding with anything but zeros copies entries, which stretches by √copies."""
    axes, copies = _axes(layer, shapes, shapes.output), 1
    if layer.padding_mode != "zeros":
        padding = torch_compat.conv_padding(layer)
        for i, (axis, size) in enumerate(zip(axes, shapes.input[1:], strict=True)):
            period, rest = divmod(size, axis.stride)
            if layer.padding_mode == "circular" and rest == 0 and axis.outputs <= period:
                axes[i] = axis._replace(outputs=period, circular=True)
            else:
                sides = padding[2 * (len(axes) - 1 - i) :][:2]  # The last axis comes first.
                pad = partial(nn.functional.pad, pad=sides, mode=layer.padding_mode)
                copies *= _most_copies(pad, (1, size))
    return convolution_norm(on_cpu(layer.weight), layer.groups, axes) * math.sqrt(copies)


def _transposed_convolution(layer: nn.ConvTranspose2d, shapes: Shapes) -> float:
    """Its matrix is the transpose of a convolution's whose output has this input's shape."""
    return convolution_norm(on_cpu(layer.weight), layer.groups, _axes(layer, shapes, shapes.input))


def _axes(layer: Any, shapes: Shapes, output: tuple[int, ...]) -> list[Axis]:
    taps = layer.weight.shape[2:]
    shapes.require_axes(1 + len(taps))
    strides, dilations = _per_axis(layer.stride, len(taps)), _per_axis(layer.dilation, len(taps))
    return [Axis(*sizes) for sizes in zip(taps, strides, dilations, output[1:], strict=True)]


def _per_axis(option: Any, count: int) -> tuple[int, ...]:
    """An option such as the stride, which PyTorch takes once for all axes or once for each."""
    sizes = tuple(option) if isinstance(option, tuple | list) else (option,)
    return sizes * count if len(sizes) == 1 else sizes


def _batch_norm(layer: nn.BatchNorm2d, shapes: Shapes) -> float:
    assert layer.running_var is not None  # The snapshot has refused batch statistics.
    variance = on_cpu(layer.running_var) + layer.eps
    if not (variance > 0).all():
        raise ValueError("has a running variance that is not positive. Give it a larger eps.")
    scale = 1 if layer.weight is None else on_cpu(layer.weight).abs()
    return (scale / variance.sqrt()).max().item()


# Modules that move or copy entries.


def _most_copies(
    function: Callable[[Tensor], Tensor], shape: tuple[int, ...], dtype: torch.dtype = torch.float64
) -> int:
    """How often a function that only copies entries repeats one, seen by numbering the entries.

    Numbers that the dtype rounds together are counted together, which can only raise the count.
    """
    numbers = torch.arange(math.prod(shape), device="cpu").to(dtype).view(1, *shape)
    return int(function(numbers).flatten().long().bincount(minlength=1).max())


def _copying_pad(layer: nn.ReflectionPad2d, shapes: Shapes) -> float:
    shapes.require_axes(len(layer.padding) // 2)
    return math.sqrt(_most_copies(layer.forward, shapes.input))


def _constant_pad(layer: nn.ConstantPad2d, shapes: Shapes) -> float:
    shapes.require_axes(len(layer.padding) // 2)
    return 1.0


def _shuffle(layer: nn.Module, shapes: Shapes) -> float:
    shapes.require_axes(3)
    return 1.0


def _flatten(layer: nn.Flatten, shapes: Shapes) -> float:
    shapes.require_sample_axis(layer.start_dim)
    return 1.0


def _unflatten(layer: nn.Unflatten, shapes: Shapes) -> float:
    shapes.require_sample_axis(layer.dim)
    return 1.0


def _upsample(layer: nn.Upsample, shapes: Shapes) -> float:
    if layer.mode in ("nearest", "nearest-exact"):
        # PyTorch finds each source in floating point, so the choice can depend on the dtype.
        dtypes = (torch.float32, torch.float64)
        return math.sqrt(max(_most_copies(layer.forward, shapes.input, dtype) for dtype in dtypes))
    count = len(shapes.input) - 1
    factors = [after / before for before, after in shapes.spatial(count)]
    if layer.scale_factor is not None:
        factors += _per_axis(layer.scale_factor, count)
    if not layer.mode.endswith("linear") or any(factor % 1 for factor in factors):
        raise ValueError(
            "has a bound only in the nearest modes, and in the linear modes with whole factors. "
            "Use one of those, or resize the inputs beforehand."
        )
    return _average(count, layer, shapes)


# Pooling.


def _column_sum(function: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> float:
    """The largest column sum of a linear function's matrix, which has no negative entry."""
    with torch.enable_grad():
        ones = torch.ones(1, *shape, dtype=torch.float64, device="cpu", requires_grad=True)
        output = function(ones)
        (sums,) = torch.autograd.grad(output.sum(), ones)
    return round_up(sums.max().item(), output.numel())


def _average(count: int, layer: nn.Module, shapes: Shapes) -> float:
    """Schur's test: the norm is at most √(largest row sum × largest column sum)."""
    shapes.require_axes(count)
    shape = (1, *shapes.input[-count:])
    ones = torch.ones(1, *shape, dtype=torch.float64, device="cpu")
    # A negative `divisor_override` turns the sign of the whole matrix.
    sums = layer.forward(ones)
    sign = -1 if sums.min() < 0 else 1
    row_sum = round_up(sums.abs().max().item(), ones.numel())
    return math.sqrt(row_sum * _column_sum(lambda x: sign * layer.forward(x), shape))


def _l2_pool(count: int, layer: nn.LPPool2d, shapes: Shapes) -> float:
    """Each output is a weighted l2 norm, whose square is linear in the squares of the entries."""
    shapes.require_axes(count)
    if layer.norm_type != 2:
        raise ValueError("has a bound only with norm_type=2. Use that, or another kind of pooling.")
    shape = (1, *shapes.input[-count:])
    return math.sqrt(_column_sum(lambda squares: layer.forward(squares.sqrt()) ** 2, shape))


def _max_pool(count: int, layer: nn.MaxPool2d, shapes: Shapes) -> float:
    """A maximum moves no further than some entry of its window, so the bound is √windows."""
    options = (layer.kernel_size, layer.stride or layer.kernel_size, layer.padding, layer.dilation)
    windows = 1
    for (size, outputs), taps, stride, padding, dilation in zip(
        shapes.spatial(count), *(_per_axis(option, count) for option in options), strict=True
    ):
        starts = torch.arange(outputs, device="cpu") * stride - padding
        read = starts[:, None] + torch.arange(taps, device="cpu") * dilation
        windows *= int(read[(read >= 0) & (read < size)].bincount(minlength=1).max())
    return math.sqrt(windows)


def _adaptive_max_pool(count: int, layer: nn.Module, shapes: Shapes) -> float:
    """Window i holds entry j if the intervals [i, i + 1) / outputs and [j, j + 1) / size meet."""
    windows = 1
    for size, outputs in shapes.spatial(count):
        edges = torch.arange(size + 1, device="cpu") * outputs
        windows *= int(((edges[1:] + size - 1) // size - edges[:-1] // size).max())
    return math.sqrt(windows)


# Activations.


def _constant(bound: float) -> Rule:
    return lambda layer, shapes: bound


def _steepest(*slopes: float) -> float:
    """For a function whose slope is one on the right, and at most one of these on the left."""
    if not all(map(math.isfinite, slopes)):
        raise ValueError("has a slope that is not finite. Give it a finite one.")
    return max(1.0, *map(abs, slopes))


def _celu(layer: nn.CELU, shapes: Shapes) -> float:
    if not layer.alpha > 0:
        raise ValueError("grows exponentially unless alpha is positive. Give it a positive alpha.")
    return 1.0


def _softplus(layer: nn.Softplus, shapes: Shapes) -> float:
    """At the default threshold it jumps by 10⁻¹⁰ of its value, which counts as round-off."""
    if not (layer.threshold >= 20 and 0 < abs(layer.beta) < math.inf):
        raise ValueError("jumps at its threshold. Use one of 20 or more, and a finite beta but 0.")
    return 1.0


def _threshold(layer: nn.Threshold, shapes: Shapes) -> float:
    if layer.value != layer.threshold:
        raise ValueError("jumps at its threshold. Make its value equal to the threshold.")
    return 1.0


def _softmax(layer: nn.Softmax, shapes: Shapes) -> float:
    """Row i of the symmetric Jacobian has the absolute sum 2 pᵢ (1 - pᵢ), which is at most 1/2."""
    shapes.require_sample_axis(layer.dim)
    return 0.5


def _log_softmax(layer: Any, shapes: Shapes) -> float:
    """The Jacobian I - 1pᵀ is a projection whose norm is at most that of 1pᵀ, or √n |p|."""
    shapes.require_sample_axis(layer.dim)
    return math.sqrt((1, *shapes.input)[layer.dim])


def _in_1d_2d_3d(name: str) -> list[type[nn.Module]]:
    return [getattr(nn, f"{name}{count}d") for count in (1, 2, 3)]


def _pooling(name: str, rule: Callable[..., float]) -> dict[type[nn.Module], Rule]:
    return {kind: partial(rule, count) for count, kind in enumerate(_in_1d_2d_3d(name), 1)}


DROPOUTS: tuple[Any, ...] = (
    *_in_1d_2d_3d("Dropout"),
    nn.Dropout,
    nn.AlphaDropout,
    nn.FeatureAlphaDropout,
)
BATCH_NORMS: tuple[Any, ...] = (nn.SyncBatchNorm, *_in_1d_2d_3d("BatchNorm"))

#: The rule for each class, which holds in evaluation mode and not for subclasses.
RULES: dict[type[nn.Module], Rule] = {
    nn.Linear: _linear,
    **dict.fromkeys(_in_1d_2d_3d("Conv"), _convolution),
    **dict.fromkeys(_in_1d_2d_3d("ConvTranspose"), _transposed_convolution),
    **dict.fromkeys(BATCH_NORMS, _batch_norm),
    **dict.fromkeys((nn.Identity, nn.ChannelShuffle, *DROPOUTS), _constant(1.0)),
    **dict.fromkeys((nn.PixelShuffle, nn.PixelUnshuffle), _shuffle),
    nn.Flatten: _flatten,
    nn.Unflatten: _unflatten,
    **dict.fromkeys(_in_1d_2d_3d("ZeroPad") + _in_1d_2d_3d("ConstantPad"), _constant_pad),
    **dict.fromkeys(_in_1d_2d_3d("ReflectionPad") + _in_1d_2d_3d("ReplicationPad"), _copying_pad),
    **dict.fromkeys(_in_1d_2d_3d("CircularPad"), _copying_pad),
    **dict.fromkeys((nn.Upsample, nn.UpsamplingNearest2d, nn.UpsamplingBilinear2d), _upsample),
    **_pooling("AvgPool", _average),
    **_pooling("AdaptiveAvgPool", _average),
    **_pooling("LPPool", _l2_pool),
    **_pooling("MaxPool", _max_pool),
    **_pooling("AdaptiveMaxPool", _adaptive_max_pool),
    # An elementwise function's bound is its steepest slope. The decimals are rounded up.
    **dict.fromkeys((nn.ReLU, nn.ReLU6, nn.Hardtanh, nn.Tanh, nn.Softsign), _constant(1.0)),
    **dict.fromkeys((nn.Softshrink, nn.Tanhshrink, nn.LogSigmoid), _constant(1.0)),
    nn.Sigmoid: _constant(0.25),
    nn.Hardsigmoid: _constant(0.1666667),
    nn.Hardswish: _constant(1.5),
    nn.GELU: _constant(1.129),
    nn.SiLU: _constant(1.09984),
    nn.Mish: _constant(1.0885),
    nn.SELU: _constant(1.7581),
    nn.LeakyReLU: lambda layer, shapes: _steepest(layer.negative_slope),
    nn.PReLU: lambda layer, shapes: _steepest(layer.weight.abs().max().item()),
    nn.RReLU: lambda layer, shapes: _steepest((layer.lower + layer.upper) / 2),
    nn.ELU: lambda layer, shapes: _steepest(layer.alpha),
    nn.CELU: _celu,
    nn.Softplus: _softplus,
    nn.Threshold: _threshold,
    nn.Softmax: _softmax,
    nn.LogSoftmax: _log_softmax,
}
