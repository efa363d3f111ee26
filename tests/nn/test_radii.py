import copy
import math

import pytest
import torch

from tests.support import filled, noisy
from torch_tln import CSTLN
from torch_tln.nn import CertifiedMarginLoss, ConeRadius, LPRadius, SDPRadius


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


@pytest.mark.parametrize("kind", [LPRadius, ConeRadius, SDPRadius])
def test_gradient_ascent_raises_a_certified_radius(kind):
    raw = (torch.randn(3, 12) + 2).requires_grad_()
    layer, optimiser = kind(CSTLN(4)), torch.optim.Adam([raw], 0.15)
    method = {LPRadius: "lp", ConeRadius: "cone", SDPRadius: "sdp"}[kind]

    def keys():
        return torch.nn.functional.normalize(raw)

    before = filled(keys()).certify(method=method).radius.min()
    for _ in range(15):
        optimiser.zero_grad()
        (-layer(encoder_weight(keys()), torch.arange(3)).log().sum()).backward()
        optimiser.step()
    assert filled(keys()).certify(method=method).radius.min() > 1.5 * before


@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("chain", [{}, {"epsilon": 0.5, "delta": 1.2}], ids=str)
def test_the_cone_layer_gives_the_certified_radius_and_its_gradient(norm, chain):
    keys = torch.randn(2, 1, 5, 12).double()
    memories = [filled(k[0], dtype=torch.float64, **chain) for k in keys]
    layer = ConeRadius(memories[0].network, norm=norm)
    weight = (torch.linalg.pinv(keys) @ layer.network.attractors()).requires_grad_()
    radii = layer(weight, torch.arange(5))
    expected = torch.stack([m.certify(method="cone", norm=norm).radius for m in memories])
    torch.testing.assert_close(radii, expected, rtol=1e-4, atol=0)
    assert layer(weight[1, 0], 3).item() == pytest.approx(expected[1, 3].item(), rel=1e-4)
    assert layer(weight, torch.arange(0)).shape == (2, 0)

    (gradient,) = torch.autograd.grad(radii.sum(), weight)
    with torch.no_grad():
        step = 1e-4 * weight.norm() * gradient / gradient.norm()
        ahead, behind = (layer(weight + s, torch.arange(5)).sum() for s in (step, -step))
    assert (gradient * step).sum().item() == pytest.approx((ahead - behind).item() / 2, rel=0.03)


def test_the_cone_layer_at_its_edges():
    for norm in 1, 2:
        assert ConeRadius(CSTLN(2), norm=norm)(torch.randn(4, 2), 0) == math.inf
    with pytest.raises(ValueError, match="ConeRadius needs delta"):
        ConeRadius(CSTLN(3, epsilon=0.25, delta=0.5))


def test_the_loss_takes_its_method_from_the_encoder():
    keys = torch.randn(4, 9)
    default, lp, cone, named = (
        CertifiedMarginLoss(9.0, **options)(keys)
        for options in ({}, {"method": "lp"}, {"method": "cone"}, {"encoder": "cone"})
    )
    assert default == lp > cone == named
    for options in {"method": "sdp"}, {"encoder": "cone", "method": "lp"}:
        with pytest.raises(ValueError, match="method"):
            CertifiedMarginLoss(**options)


@pytest.mark.parametrize("encoder", ["pinv", "nearest"])
@pytest.mark.parametrize("method", ["lp", "cone"])
def test_the_loss_is_the_shortfall_of_the_certified_radii(images, encoder, method):
    keys = images[:12].view(2, 6, 784)
    cues = keys + 0.02 * torch.randn_like(keys)
    loss = CertifiedMarginLoss(5.0, encoder=encoder, method=method)
    for arguments in ((keys,), (keys, cues, torch.arange(6))):
        around = arguments[len(arguments) // 2]
        radii = [
            filled(k, encoder=encoder).certify(q, method=method).radius
            for k, q in zip(keys, around, strict=True)
        ]
        expected = (1 - torch.stack(radii) / 5).relu().mean()
        torch.testing.assert_close(loss(*arguments), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("encoder", ["pinv", "cone", "nearest"])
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


@pytest.mark.parametrize("kind", [LPRadius, ConeRadius, SDPRadius])
def test_bad_input_is_named(kind):
    with pytest.raises(ValueError, match="one column per neuron"):
        kind(CSTLN(3))(torch.ones(3, 5), 0)
    with pytest.raises(ValueError, match="attractor"):
        kind(CSTLN(3))(torch.ones(5, 3), 2)
