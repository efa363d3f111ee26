"""The features that a certificate starts from, and the way back to the inputs."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations

from torch_tln.certify.lipschitz import features_and_bound, lipschitz_bound


def test_the_features_are_the_modules_and_nothing_is_changed(device):
    layer = parametrizations.orthogonal(nn.Linear(6, 3))
    model = nn.Sequential(nn.ReLU(inplace=True), nn.Flatten(), layer).to(device)
    inputs = torch.randn(5, 2, 3, device=device)
    given_inputs, state = inputs.clone(), copy.deepcopy(model.state_dict())
    with torch.autocast(device.type):
        found = features_and_bound(model, inputs.requires_grad_())
    assert torch.equal(inputs, given_inputs)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    torch.testing.assert_close(found.features, model(given_inputs), rtol=0, atol=1e-6)
    assert not found.features.requires_grad
    assert found.bound == lipschitz_bound(model, (2, 3))


@given(
    st.sampled_from([torch.bfloat16, torch.float16, torch.float32, torch.float64]),
    st.sampled_from([0.0, 30.0, 1e4]),
    st.integers(0, 1000),
)
def test_noise_within_the_radius_keeps_the_exact_features_within_theirs(dtype, offset, seed):
    """The bound of a linear map is reached, so only the allowance for round-off is to spare."""
    torch.manual_seed(seed)
    layer = nn.Linear(6, 4)
    layer.bias.data += offset
    inputs = torch.randn(20, 6, dtype=torch.float64)
    found = features_and_bound(layer.to(dtype), inputs, torch.float32)
    radius = found.input_radius(torch.ones(20))
    steepest = torch.linalg.svd(layer.double().weight).Vh[0]
    for sign in (-1, 1):
        noisy = layer(inputs + sign * radius[:, None] * steepest).float()
        moved = (noisy.double() - found.features).norm(dim=1)
        assert (moved[radius > 0] < 1).all()
    if offset == 0:
        assert (radius * found.bound > 1 - 30 * max(torch.finfo(dtype).eps, 1e-7)).all()


def test_radii_of_zero_and_infinity_and_a_constant_model():
    layer, radii = nn.Linear(2, 2), torch.tensor([0, 1, math.inf])
    found = features_and_bound(layer, torch.ones(3, 2))
    assert found.input_radius(radii).tolist() == pytest.approx((radii / found.bound).tolist(), 1e-5)
    nn.init.zeros_(layer.weight)
    found = features_and_bound(layer, torch.ones(3, 2))
    assert found.input_radius(radii).tolist() == [0, math.inf, math.inf]


def test_any_batch_is_taken():
    model = nn.Sequential(nn.Flatten(), nn.Linear(4096, 2))
    assert features_and_bound(model, torch.empty(0, 64, 64)).features.shape == (0, 2)
    pixels = torch.randint(2, (70, 64, 64), dtype=torch.uint8)
    found = features_and_bound(model, pixels.numpy())
    torch.testing.assert_close(found.features, model(pixels.float()))
    assert features_and_bound(nn.ReLU(), [[1, -2]]).features.tolist() == [[1.0, 0.0]]


def test_a_compiled_call_does_not_lead_back_to_the_original():
    layer = parametrizations.orthogonal(nn.Linear(2, 2))
    layer._compiled_call_impl = lambda x: layer.forward(x)  # As layer.compile() sets it.
    assert features_and_bound(layer, torch.ones(1, 2)).error < 1e-5


class Product(nn.Module):
    def __init__(self, cast=lambda x: x):
        super().__init__()
        self.matrix, self.cast = torch.eye(2), cast

    def forward(self, x):
        return self.cast(x @ self.matrix)

    def lipschitz_bound(self):
        return 1


def test_a_plain_tensor_of_a_users_module_follows_into_float64():
    module = Product()
    assert features_and_bound(module, torch.ones(1, 2)).error < 1e-6
    assert module.matrix.dtype == torch.float32


@pytest.mark.parametrize(
    ("module", "inputs", "message"),
    [
        (nn.ReLU(), torch.ones(3), "must be a batch"),
        (nn.ReLU(), [[-math.inf]], "The inputs hold NaN"),
        (nn.LeakyReLU(1e30), torch.tensor([[-1e30]]), "The features hold NaN"),
        (Product(torch.Tensor.float), torch.ones(1, 2), "keep the dtype"),
        (nn.Sequential(Product(torch.Tensor.float), Product()), torch.ones(1, 2), "keep the dtype"),
    ],
)
def test_bad_inputs_are_refused(module, inputs, message):
    with pytest.raises(ValueError, match=message):
        features_and_bound(module, inputs)
