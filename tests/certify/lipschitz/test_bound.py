"""Whole models: parametrised weights, the user's own modules, and what is refused."""

import copy
import math
import threading

import pytest
import torch
from torch import nn
from torch.nn.modules import module as module_file
from torch.nn.utils import parametrizations, parametrize, prune

from torch_tln.nn import lipschitz_bound


def norm(weight):
    return pytest.approx(torch.linalg.matrix_norm(weight.detach().double(), 2).item(), rel=1e-9)


def nested(layer):
    """A model in which the layer has the name body.1."""
    model = nn.Sequential()
    model.add_module("body", nn.Sequential(nn.Identity(), layer))
    return model


def assert_refused(layer, message, shape=(4,)):
    with pytest.raises(ValueError, match=rf"'body\.1' \(\w+\) .*{message}"):
        lipschitz_bound(nested(layer), shape)


class Double(nn.Module):
    def forward(self, x):
        return 2 * x

    def lipschitz_bound(self):
        return 2


class Residual(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return x + self.inner(x)

    def lipschitz_bound(self, shape):
        return 1 + lipschitz_bound(self.inner, shape)


def test_the_result_is_a_float64_scalar_whatever_the_modes(device):
    layer = nn.Linear(4, 3, device=device)
    with torch.autocast(device.type), torch.inference_mode(), torch.device("meta"):
        bound = lipschitz_bound(layer, torch.Size([4]))
    assert (bound.shape, bound.dtype, bound.requires_grad) == ((), torch.float64, False)
    assert bound.item() == norm(layer.weight.cpu())


def test_no_rule_uses_the_default_device():
    model = nn.Sequential(
        *(nn.Conv2d(1, 2, 3, 2, 1, padding_mode="reflect"), nn.Upsample(8), nn.MaxPool2d(2, 1)),
        *(nn.AvgPool2d(2, 1), nn.LPPool2d(2, 2), nn.AdaptiveMaxPool2d(2)),
    )
    with torch.inference_mode(), torch.device("meta"):
        bound = lipschitz_bound(model, (1, 8, 8))
    assert bound == lipschitz_bound(model, (1, 8, 8))


def test_a_module_counts_as_often_as_it_is_called():
    layer = nn.Linear(4, 4).bfloat16()
    assert lipschitz_bound(nn.Sequential(layer, nn.ReLU(), layer), 4).sqrt() == norm(layer.weight)


def test_a_constant_model_has_the_bound_zero():
    model = nn.Sequential(nn.Conv1d(1, 1, 2), nn.Linear(3, 2))
    nn.init.zeros_(model[0].weight)
    assert lipschitz_bound(model, (1, 4)) == 0


@pytest.mark.parametrize("wrap", [parametrizations.orthogonal, parametrizations.weight_norm])
def test_a_parametrised_layer_is_bounded_by_the_weight_that_it_uses(wrap):
    layer = wrap(nn.Linear(5, 3))
    for parameter in layer.parameters():
        parameter.data += torch.randn_like(parameter).tril(-1) if parameter.ndim == 2 else 0
    assert lipschitz_bound(layer, 5) == norm(layer.weight)
    assert layer.training
    assert parametrize.is_parametrized(layer)


def test_spectral_norm_is_not_taken_at_its_word_and_keeps_its_state():
    layer = parametrizations.spectral_norm(nn.Linear(4, 4))
    layer.parametrizations.weight.original.data.normal_()
    before = copy.deepcopy(layer.state_dict())
    assert_refused(layer, "changes its weight from call to call")
    assert lipschitz_bound(layer.eval(), 4) == norm(layer.weight)
    assert lipschitz_bound(layer, 4) > 1.1
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_a_random_parametrisation_is_refused():
    class DropConnect(nn.Module):
        def forward(self, weight):
            return nn.functional.dropout(weight, 1e-3, self.training)

    layer = parametrize.register_parametrization(nn.Linear(4, 4), "weight", DropConnect())
    assert_refused(layer, "changes its weight from call to call")
    assert lipschitz_bound(layer.eval(), 4) == norm(layer.weight)


def test_the_cache_of_parametrisations_is_neither_read_nor_filled():
    layers = [parametrizations.weight_norm(nn.Linear(4, 4)) for _ in range(4)]
    with parametrize.cached():
        for layer in layers:
            assert lipschitz_bound(layer, 4) == norm(layer.weight)
            assert layer.weight.requires_grad


def test_an_optional_parameter_gets_the_shape_whatever_its_name():
    layer = Double()
    layer.lipschitz_bound = lambda input_shape=(1,): input_shape[0]
    assert lipschitz_bound(layer, 5) == pytest.approx(5)


def test_modules_of_the_user_join_in():
    class Keyword(Double):
        def lipschitz_bound(self, *, shape=None):
            return torch.tensor([float(shape[0])])

    class Heir(Double):
        def __init__(self):
            super().__init__()

    inner = nn.Linear(3, 3)
    model = nn.Sequential(nn.AdaptiveMaxPool1d(3), Heir(), Residual(inner), Keyword())
    assert lipschitz_bound(model, 6) / 6 - 1 == norm(inner.weight)


@pytest.mark.parametrize(
    "value", [-1, math.nan, math.inf, None, "1", True, 1j, torch.ones(2), torch.tensor(-1.0)]
)
def test_a_bound_that_is_no_bound_is_refused(value):
    layer = Double()
    layer.lipschitz_bound = lambda: value
    assert_refused(layer, "returned")


@pytest.mark.parametrize("method", [2.0, lambda first, second: 2.0])
def test_a_bound_that_cannot_be_called_is_refused(method):
    layer = Double()
    layer.lipschitz_bound = method
    assert_refused(layer, "cannot be called")


@pytest.mark.parametrize("method", ["forward", "__call__"])
def test_an_inherited_bound_does_not_cover_new_code(method):
    triple = type("Triple", (Double,), {method: lambda self, x: 3 * x})
    sibling = type("Sibling", (Double,), {"lipschitz_bound": lambda self: 2})
    assert_refused(triple(), f"overrides {method}")
    assert_refused(type("Heir", (triple,), {})(), f"overrides {method}")
    assert_refused(type("Both", (sibling, triple), {})(), f"overrides {method}")


def test_the_parts_of_a_users_module_are_checked_too():
    with pytest.raises(ValueError, match=r"'body\.1\.inner' \(Dropout\) is in training mode"):
        lipschitz_bound(nested(Residual(nn.Dropout())), 4)
    assert_refused(Residual(nn.LayerNorm(4)), r"\(LayerNorm\) has no known")


def test_a_module_that_remembers_things_is_left_alone():
    class Remembering(Double):
        def forward(self, x):
            self.last = 2 * x
            return self.last

        def lipschitz_bound(self):
            return 2

    layer = Remembering()
    last = layer(torch.ones(1, 4, requires_grad=True))
    assert lipschitz_bound(layer, 4) == pytest.approx(2)
    assert layer.last is last
    layer.lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be copied"):
        lipschitz_bound(layer, 4)


def linear_with(change):
    layer = nn.Linear(4, 4)
    change(layer)
    return layer


def negative_variance():
    layer = nn.BatchNorm1d(4).eval()
    layer.running_var[0] = -1
    return layer


REFUSED = [
    (lambda: nn.LayerNorm(4), "no known"),
    (nn.Hardshrink, "no known"),
    (lambda: type("Mine", (nn.Linear,), {})(4, 4), "subclass of Linear"),
    (lambda: type("Mine", (nn.Sequential,), {})(), "subclass of Sequential"),
    (lambda: parametrizations.orthogonal(type("Mine", (nn.Linear,), {})(4, 4)), "subclass"),
    (lambda: linear_with(lambda m: m.register_forward_hook(lambda *_: None)), "hook"),
    (lambda: linear_with(lambda m: m.register_forward_pre_hook(lambda *_: None)), "hook"),
    (lambda: linear_with(lambda m: prune.identity(m, "weight")), "hook"),
    (lambda: nn.utils.spectral_norm(nn.Linear(4, 4)), "hook"),
    (lambda: nn.LazyLinear(4), "hook"),
    (lambda: linear_with(lambda m: setattr(m, "forward", abs)), "forward replaced"),
    (lambda: linear_with(lambda m: setattr(m, "_call_impl", abs)), "_call_impl replaced"),
    (lambda: linear_with(lambda m: m.weight.data[0].fill_(math.nan)), "infinity in its weight"),
    (lambda: linear_with(lambda m: m.bias.data.fill_(math.inf)), "infinity in its bias"),
    (lambda: nn.Linear(4, 4, dtype=torch.complex64), "real numbers"),
    (lambda: nn.Linear(4, 4, device="meta"), "meta device"),
    (lambda: nn.Linear(5, 4), r"fails on torch.float32 samples of shape \(4,\)"),
    (lambda: nn.AdaptiveAvgPool1d(0), "empty shape"),
    (nn.Dropout, "training mode"),
    (nn.RReLU, "training mode"),
    (lambda: nn.BatchNorm1d(4), "training mode"),
    (lambda: nn.BatchNorm1d(4, track_running_stats=False).eval(), "no running statistics"),
    (negative_variance, "not positive"),
    (lambda: nn.Threshold(1, 0), "jumps"),
    (lambda: nn.Softplus(threshold=1), "jumps"),
    (lambda: nn.CELU(-1), "exponentially"),
    (lambda: nn.LeakyReLU(math.nan), "not finite"),
    (lambda: nn.LPPool1d(3, 2), "norm_type=2"),
    (lambda: nn.MaxPool1d(2, return_indices=True), "returns tuple"),
    (lambda: nn.Flatten(0), "mixes the samples"),
    (lambda: nn.Softmax(0), "mix the samples"),
    (lambda: nn.Softmax(-2), "mix the samples"),
    (lambda: nn.Conv1d(2, 2, 1), "mix the samples"),
    (lambda: nn.ZeroPad2d((0, 0, 1, -1)), "mix the samples"),
]


@pytest.mark.parametrize(("build", "message"), REFUSED)
def test_what_has_no_proof_is_refused_by_name(build, message):
    assert_refused(build(), message)


@pytest.mark.parametrize(("factor", "mode"), [(2, "bicubic"), (1.1, "bilinear")])
def test_other_upsampling_is_refused(factor, mode):
    assert_refused(nn.Upsample(scale_factor=factor, mode=mode), "whole factors", (1, 4, 4))


def test_a_bound_beyond_float64_is_refused():
    layer = nn.Linear(1, 1, bias=False).double()
    nn.init.constant_(layer.weight, 1e200)
    with pytest.raises(ValueError, match="beyond float64"):
        lipschitz_bound(nn.Sequential(layer, layer), 1)


@pytest.mark.parametrize("kind", ["forward_hook", "forward_pre_hook"])
def test_global_hooks_are_refused(kind):
    handle = getattr(module_file, f"register_module_{kind}")(lambda *_: None)
    with handle, pytest.raises(ValueError, match="registered for all modules"):
        lipschitz_bound(nn.ReLU(), 4)


def test_backward_hooks_change_nothing():
    layer = nn.AvgPool1d(4)
    layer.register_full_backward_hook(lambda module, inputs, outputs: (0 * inputs[0],))
    assert lipschitz_bound(layer, (1, 8)) == pytest.approx(0.5)


def test_a_pytorch_that_hides_its_hooks_is_refused(monkeypatch):
    layer = nn.ReLU()
    del layer._forward_pre_hooks
    with pytest.raises(ValueError, match="has no _forward_pre_hooks"):
        lipschitz_bound(layer, 4)
    monkeypatch.delattr(module_file, "_global_forward_hooks")
    with pytest.raises(ValueError, match="has no _global_forward_hooks"):
        lipschitz_bound(nn.ReLU(), 4)


@pytest.mark.parametrize(
    ("module", "shape", "message"),
    [(torch.relu, 4, "needs a torch.nn.Module"), (nn.ReLU(), (0,), "positive integer")],
)
def test_bad_arguments_are_refused(module, shape, message):
    with pytest.raises(ValueError, match=message):
        lipschitz_bound(module, shape)
