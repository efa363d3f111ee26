import copy

import pytest
import torch

from tests.support import filled, noisy
from torch_tln import CSTLN
from torch_tln.nn import CertifiedMarginLoss, LPRadius, SDPRadius


def encoder_weight(keys):
    return torch.linalg.pinv(keys) @ CSTLN(keys.shape[-2] + 1, dtype=keys.dtype).attractors()


@pytest.mark.parametrize("domain", ["slab", "ellipsoid"])
def test_the_sdp_gradient_matches_finite_differences(images, domain):
    layer, attractors = SDPRadius(CSTLN(7), domain=domain), torch.tensor([0, 3])
    weight = encoder_weight(images[:12].view(2, 6, 784).double()).requires_grad_()
    (gradient,) = torch.autograd.grad(layer(weight, attractors).sum(), weight)
    for direction in (gradient, weight.detach() @ torch.randn(7, 7).double()):
        step = 1e-3 * weight.norm().item() * direction / direction.norm()
        with torch.no_grad():
            change = (layer(weight + step, attractors) - layer(weight - step, attractors)) / 2
        torch.testing.assert_close((gradient * step).sum((1, 2)), change, rtol=0.02, atol=0)


def test_the_layers_give_the_certified_radii(images):
    memory, weight = filled(images[:4]), encoder_weight(images[:4])
    torch.testing.assert_close(
        LPRadius(memory.network)(weight, memory.ids), memory.certify().radius, rtol=1e-3, atol=0
    )
    layer = copy.deepcopy(SDPRadius(memory.network))
    share = layer(weight, memory.ids) / memory.certify(method="sdp").radius
    assert 0.7 < share.min() <= share.max() < 1.02


@pytest.mark.parametrize("kind", [LPRadius, SDPRadius])
def test_gradient_ascent_raises_a_certified_radius(kind):
    raw = (torch.randn(3, 12) + 2).requires_grad_()
    layer, optimiser = kind(CSTLN(4)), torch.optim.Adam([raw], 0.15)
    method = "lp" if kind is LPRadius else "sdp"

    def keys():
        return torch.nn.functional.normalize(raw)

    before = filled(keys()).certify(method=method).radius.min()
    for _ in range(15):
        optimiser.zero_grad()
        (-layer(encoder_weight(keys()), torch.arange(3)).log().sum()).backward()
        optimiser.step()
    assert filled(keys()).certify(method=method).radius.min() > 1.5 * before


def test_the_loss_is_the_shortfall_of_the_certified_radii(images, encoder):
    keys = images[:12].view(2, 6, 784)
    cues, loss = keys + 0.02 * torch.randn_like(keys), CertifiedMarginLoss(5.0, encoder=encoder)
    for arguments in ((keys,), (keys, cues, torch.arange(6))):
        around = arguments[len(arguments) // 2]
        radii = [
            filled(k, encoder=encoder).certify(q).radius for k, q in zip(keys, around, strict=True)
        ]
        expected = (1 - torch.stack(radii) / 5).relu().mean()
        torch.testing.assert_close(loss(*arguments), expected, rtol=1e-3, atol=0)


def test_the_loss_is_differentiable_and_exceeds_one_for_a_wrong_recall(encoder):
    keys, loss = (
        torch.randn(4, 9).double().requires_grad_(),
        CertifiedMarginLoss(9.0, encoder=encoder),
    )
    cues = noisy(keys.detach(), 0.1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda k, q: loss(k, q, torch.arange(4)), (keys, cues), atol=1e-4
    )
    assert torch.autograd.gradcheck(loss, (keys,), atol=1e-4)
    assert loss(keys, cues, torch.arange(4).roll(2)) > 1


@pytest.mark.parametrize("kind", [LPRadius, SDPRadius])
def test_bad_input_is_named(kind):
    with pytest.raises(ValueError, match="one column per neuron"):
        kind(CSTLN(3))(torch.ones(3, 5), 0)
    with pytest.raises(ValueError, match="attractor"):
        kind(CSTLN(3))(torch.ones(5, 3), 2)
