"""Each bound against the map's whole matrix, or against a search if the map is not linear."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn

from torch_tln.certify.lipschitz.layers import RULES
from torch_tln.nn import lipschitz_bound

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")
many = settings(max_examples=60)


@torch.no_grad()
def matrix_norm(module, shape):
    """The norm of an affine module's whole matrix, read off by forward passes alone."""
    basis = torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)
    module = module.double()
    return np.linalg.norm((module(basis) - module(0 * basis[:1])).flatten(1).numpy(), 2)


def assume_fits(module, shape):
    try:
        output = module.double()(torch.zeros(1, *shape, dtype=torch.float64))
    except (RuntimeError, AssertionError):
        assume(False)
    assume(output.numel() > 0)


def assert_bounds_matrix(module, shape, slack=math.inf):
    assume_fits(module, shape)
    bound, truth = lipschitz_bound(module, shape).item(), matrix_norm(module, shape)
    assert truth <= bound * (1 + 1e-14)
    assert slack == math.inf or bound <= truth * slack + 1e-12


def draw_sizes(data, count, low, high):
    return data.draw(st.tuples(*[st.integers(low, high)] * count))


def draw_space(data):
    count = data.draw(st.integers(1, 3))
    return count, draw_sizes(data, count, 1, (14, 7, 4)[count - 1])


def fill(data, layer):
    """Weights of one sign add up wherever entries are copied, and so test those factors best."""
    torch.manual_seed(data.draw(st.integers(0, 1000)))
    layer.weight.data.normal_(data.draw(st.sampled_from([0.0, 5.0])))
    return layer


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([(), (3,)]), st.integers(-250, 250))
def test_a_linear_layer_gets_its_largest_singular_value(inputs, outputs, lead, exponent):
    layer = nn.Linear(inputs, outputs, bias=False).double()
    layer.weight.data *= 10.0**exponent
    bound, truth = lipschitz_bound(layer, (*lead, inputs)), matrix_norm(layer, (*lead, inputs))
    assert truth <= bound <= truth * (1 + 1e-9)


@given(st.integers(0, 10_000))
def test_the_bound_is_rounded_up(seed):
    """A single row's norm is known in exact fractions."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(7, 1), nn.Linear(1, 1)).double()
    squares = [sum(Fraction(w) ** 2 for w in layer.weight[0].tolist()) for layer in model]
    assert Fraction(lipschitz_bound(model, 7).item()) ** 2 >= math.prod(squares)


@pytest.mark.slow
@settings(max_examples=200)
@given(st.data())
def test_a_convolution_is_bounded(data):
    count, size = draw_space(data)
    groups, inputs, outputs = draw_sizes(data, 3, 1, 2)
    padding = data.draw(st.sampled_from([draw_sizes(data, count, 0, 3)] * 3 + ["same", "valid"]))
    layer = getattr(nn, f"Conv{count}d")(
        groups * inputs,
        groups * outputs,
        draw_sizes(data, count, 1, 4),
        stride=1 if padding == "same" else draw_sizes(data, count, 1, 3),
        padding=padding,
        dilation=draw_sizes(data, count, 1, 3 if count == 1 else 2),
        groups=groups,
        padding_mode=data.draw(st.sampled_from(["zeros", "circular", "reflect", "replicate"])),
    )
    assert_bounds_matrix(fill(data, layer), (groups * inputs, *size))


@many
@given(st.data())
def test_a_transposed_convolution_is_bounded(data):
    count, size = draw_space(data)
    groups, inputs, outputs = draw_sizes(data, 3, 1, 2)
    stride, dilation = draw_sizes(data, count, 1, 3), draw_sizes(data, count, 1, 2)
    layer = getattr(nn, f"ConvTranspose{count}d")(
        groups * inputs,
        groups * outputs,
        draw_sizes(data, count, 1, 3),
        stride=stride,
        padding=draw_sizes(data, count, 0, 2),
        output_padding=[data.draw(st.integers(0, step - 1)) for step in stride],
        dilation=dilation,
        groups=groups,
    )
    assert_bounds_matrix(fill(data, layer), (groups * inputs, *size))


@pytest.mark.parametrize(
    ("options", "slack"),
    [
        ({"kernel_size": 1}, 1 + 1e-9),
        ({"kernel_size": 2, "stride": 2}, 1 + 1e-9),
        ({"kernel_size": 8}, 1 + 1e-9),
        ({"kernel_size": 3, "padding": 1, "padding_mode": "circular"}, 1 + 1e-9),
        ({"kernel_size": 3, "padding": 1, "stride": 2, "padding_mode": "circular"}, 1 + 1e-9),
        ({"kernel_size": 3, "padding": 1}, 1.2),
        ({"kernel_size": 3, "padding": 1, "stride": 2}, 1.1),
    ],
)
def test_common_convolutions_are_bounded_tightly(options, slack):
    layer, shape = nn.Conv2d(3, 4, **options), (3, 8, 8)
    assert 1 <= lipschitz_bound(layer, shape) / matrix_norm(layer, shape) <= slack


@given(st.integers(2, 4), st.integers(0, 1000))
def test_the_peak_between_sampled_frequencies_is_covered(taps, seed):
    """On a long axis the norm approaches the spectrum's peak, which a fine FFT finds."""
    torch.manual_seed(seed)
    layer = nn.Conv1d(2, 2, taps)
    spectrum = np.fft.rfft(layer.weight.detach().double().numpy(), 4096).transpose(2, 0, 1)
    peak = np.linalg.norm(spectrum, 2, axis=(1, 2)).max()
    assert peak <= lipschitz_bound(layer, (2, 5000)) <= peak * 1.002


def draw_window(data, count):
    kernel = draw_sizes(data, count, 1, 4)
    return {
        "kernel_size": kernel,
        "stride": data.draw(st.sampled_from([None, draw_sizes(data, count, 1, 3)])),
        "padding": tuple(data.draw(st.integers(0, taps // 2)) for taps in kernel),
        "ceil_mode": data.draw(st.booleans()),
    }


@many
@given(st.data())
def test_average_pooling_is_bounded(data):
    count, size = draw_space(data)
    options = draw_window(data, count) | {"count_include_pad": data.draw(st.booleans())}
    if count > 1:
        options["divisor_override"] = data.draw(st.sampled_from([None, None, 1, 3, -2]))
    assert_bounds_matrix(getattr(nn, f"AvgPool{count}d")(**options), (2, *size), slack=2)


def steepest_spike(module, shape):
    """A maximum moves most when one entry rises above all others."""
    spikes = torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)
    return module(spikes).nan_to_num(0, 0, 0).flatten(1).norm(dim=1).max().item()


@many
@given(st.data())
def test_max_pooling_gets_its_exact_constant(data):
    count, size = draw_space(data)
    dilation = draw_sizes(data, count, 1, 2)
    layer = getattr(nn, f"MaxPool{count}d")(**draw_window(data, count), dilation=dilation)
    assume_fits(layer, (1, *size))
    truth = steepest_spike(layer, (1, *size))
    assert truth <= lipschitz_bound(layer, (1, *size)) <= truth * (1 + 1e-9)


@many
@given(st.data())
def test_adaptive_pooling_is_bounded(data):
    count, size = draw_space(data)
    target = draw_sizes(data, count, 1, 9)
    assert_bounds_matrix(getattr(nn, f"AdaptiveAvgPool{count}d")(target), (1, *size), slack=1.5)
    layer = getattr(nn, f"AdaptiveMaxPool{count}d")(target)
    truth = steepest_spike(layer, (1, *size))
    assert truth <= lipschitz_bound(layer, (1, *size)) <= truth * (1 + 1e-9)


@given(st.data())
def test_l2_pooling_gets_its_exact_constant(data):
    count, size = draw_space(data)
    options = draw_window(data, count)
    del options["padding"]
    options["kernel_size"] = options["kernel_size"][0]
    layer = getattr(nn, f"LPPool{count}d")(2, **options)
    assume_fits(layer, (1, *size))
    bound = lipschitz_bound(layer, (1, *size))
    assert bound == pytest.approx(steepest_spike(layer, (1, *size)))
    first, second = torch.randn(2, 50, 1, *size, dtype=torch.float64)
    moved = (layer(first) - layer(second)).flatten(1).norm(dim=1)
    assert (moved <= bound * (first - second).flatten(1).norm(dim=1) * (1 + 1e-12)).all()


@many
@given(st.data(), st.sampled_from(["Zero", "Constant", "Reflection", "Replication", "Circular"]))
def test_padding_is_bounded(data, kind):
    count, size = draw_space(data)
    sides = draw_sizes(data, 2 * count, 0 if kind == "Circular" else -1, 3)
    layer = getattr(nn, f"{kind}Pad{count}d")(sides, *([2.0] if kind == "Constant" else []))
    exact = kind not in ("Zero", "Constant")
    assert_bounds_matrix(layer, (1, *size), slack=1 + 1e-9 if exact else math.inf)


@many
@given(st.data(), st.sampled_from(["nearest", "nearest-exact", "linear"]))
def test_upsampling_is_bounded(data, mode):
    count, size = draw_space(data)
    if mode == "linear":
        mode = ("linear", "bilinear", "trilinear")[count - 1]
        factors, corners = draw_sizes(data, count, 1, 3), data.draw(st.booleans())
    else:
        factors, corners = [tenths / 10 for tenths in draw_sizes(data, count, 5, 35)], None
    target = [max(1, int(factor * length)) for factor, length in zip(factors, size, strict=True)]
    options = data.draw(st.sampled_from([{"scale_factor": tuple(factors)}, {"size": target}]))
    assert_bounds_matrix(nn.Upsample(**options, mode=mode, align_corners=corners), (1, *size), 1.5)


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        (nn.BatchNorm1d, (3,)),
        (nn.BatchNorm2d, (3, 2, 2)),
        (nn.BatchNorm3d, (3, 1, 2, 2)),
        (nn.SyncBatchNorm, (3, 2)),
    ],
)
@pytest.mark.parametrize("affine", [True, False])
def test_batch_norm_gets_its_largest_gain(kind, shape, affine):
    layer = kind(3, eps=0.1, affine=affine).eval()
    layer.running_var.uniform_(0, 2)
    if affine:
        layer.weight.data = torch.tensor([0.5, -3, 1])
    assert lipschitz_bound(layer, shape) == pytest.approx(matrix_norm(layer, shape), rel=1e-12)


@pytest.mark.parametrize(
    "layer",
    [
        *(nn.Identity(), nn.Flatten(), nn.Flatten(-2), nn.Unflatten(1, (2, 2))),
        *(nn.PixelShuffle(2), nn.PixelUnshuffle(2), nn.ChannelShuffle(2), nn.Sequential()),
        *(nn.Dropout(), nn.Dropout2d(), nn.Dropout3d(), nn.AlphaDropout()),
        *(nn.FeatureAlphaDropout(), nn.Sequential(nn.Flatten(2), nn.Dropout1d())),
    ],
    ids=str,
)
def test_rearranging_has_the_bound_one(layer):
    assert lipschitz_bound(layer.eval(), (4, 2, 2)) == 1
    assert matrix_norm(layer, (4, 2, 2)) == pytest.approx(1)


ELEMENTWISE = [
    *(nn.ReLU(), nn.ReLU6(), nn.Hardtanh(), nn.Tanh(), nn.Softsign(), nn.Softshrink()),
    *(nn.Tanhshrink(), nn.LogSigmoid(), nn.Sigmoid(), nn.Hardsigmoid(), nn.Hardswish()),
    *(nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.Mish(), nn.SELU(), nn.Threshold(0.5, 0.5)),
    *(nn.LeakyReLU(), nn.LeakyReLU(-3.0), nn.PReLU(), nn.PReLU(init=-2.0), nn.RReLU(1, 4)),
    *(nn.ELU(0.5), nn.ELU(-2.0), nn.CELU(3.0), nn.CELU(0.2), nn.Softplus(), nn.Softplus(-2.0)),
]


@pytest.mark.parametrize("layer", ELEMENTWISE, ids=str)
@torch.no_grad()
def test_an_activation_gets_its_steepest_slope(layer):
    """Differences on a fine grid would show a jump too, which derivatives would miss."""
    grid = torch.arange(-(2**15), 2**15, dtype=torch.float64)[:, None] / 2**11
    steepest = (layer.double().eval()(grid).diff(dim=0) * 2**11).abs().max()
    assert steepest * (1 - 1e-11) <= lipschitz_bound(layer, 1) <= steepest * 1.001


@pytest.mark.parametrize("layer", [nn.Softmax(1), nn.Softmax(-1), nn.LogSoftmax(1)], ids=str)
def test_softmax_gets_the_steepest_jacobian(layer):
    points = torch.randn(500, 1, 3, 5, dtype=torch.float64) * 6
    jacobians = torch.vmap(torch.func.jacrev(layer))(points).reshape(-1, 15, 15)
    steepest = torch.linalg.matrix_norm(jacobians, 2).max()
    assert steepest <= lipschitz_bound(layer, (3, 5)) <= steepest * 1.01


def test_every_activation_with_a_rule_is_tested():
    activations = {kind for kind in RULES if kind.__module__.endswith("activation")}
    assert activations == {*map(type, ELEMENTWISE), nn.Softmax, nn.LogSoftmax}


@given(st.integers(0, 1000))
@settings(max_examples=5)
def test_a_search_finds_no_steeper_direction_in_a_cnn(seed):
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Conv2d(1, 2, 3, padding=1, padding_mode="replicate"),
        nn.Sequential(nn.BatchNorm2d(2), nn.GELU(), nn.MaxPool2d(3, 2)),
        *(nn.Flatten(), nn.Linear(8, 4)),
    )
    model = model.double().eval()
    bound, pairs = lipschitz_bound(model, (1, 5, 5)), torch.randn(2, 16, 1, 5, 5).double()
    optimiser = torch.optim.Adam([pairs.requires_grad_()], 0.1)
    for _ in range(30):
        moved = (model(pairs[0]) - model(pairs[1])).norm(dim=1)
        slopes = moved / (pairs[0] - pairs[1]).flatten(1).norm(dim=1)
        assert slopes.max() <= bound
        optimiser.zero_grad()
        slopes.sum().neg().backward()
        optimiser.step()
    assert slopes.max() > bound / 50
