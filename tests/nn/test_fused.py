import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

from tests.support import seeds
from torch_tln.nn import MemoryAttention, fused
from torch_tln.search import compiled_sets

pytestmark = pytest.mark.usefixtures("_always")


@pytest.fixture
def _always(monkeypatch):
    monkeypatch.setattr(compiled_sets, "COMPILED_FROM", 1)
    monkeypatch.setattr(compiled_sets, "GRAIN", 1)
    monkeypatch.setattr(fused, "GRAIN", 1)


def gradients(layer, inputs, pull, order=1):
    inputs = [part.detach().requires_grad_() for part in inputs]
    output = layer(*inputs)
    found = torch.autograd.grad(output, inputs, pull.to(output.dtype), create_graph=order == 2)
    if order == 2:
        found = torch.autograd.grad(sum(part.square().sum() for part in found), inputs)
    return output, *found


def assert_near(found, expected):
    assert torch.equal(found[0].double(), expected[0])
    for ours, exact in zip(found[1:], expected[1:], strict=True):
        assert (ours - exact).abs().max() <= 2e-4 * exact.abs().max()


@given(
    seeds,
    st.sampled_from([(), (3,), (2, 3)]),
    st.integers(3, 70),
    st.sampled_from([0.1, 2, 6]),
    st.sampled_from([1e-20, 1e-3, 1, 1e3, 1e15]),
)
def test_the_gradient_is_that_of_the_general_form_in_float64(seed, lead, count, sharpness, scale):
    torch.manual_seed(seed)
    layer = MemoryAttention(gradient="straight-through", sharpness=sharpness)
    cues, keys = (scale * (3 + torch.randn(*lead, 9, size)).mT for size in (20, count))
    inputs, pull = (cues, keys, torch.randn(*lead, count, 5)), torch.randn(*lead, 20, 5)
    expected = gradients(layer, [part.double() for part in inputs], pull)
    assert_near(gradients(layer, inputs, pull), expected)


def test_it_serves_second_derivatives_checkpoints_and_changes_in_place():
    layer, pull = MemoryAttention(gradient="straight-through"), torch.randn(2, 12, 6)
    inputs = torch.randn(3, 2, 12, 6).unbind()
    first, second = (gradients(layer, [x.double() for x in inputs], pull, n) for n in (1, 2))
    assert_near(gradients(layer, inputs, pull, 2), second)
    assert_near(gradients(lambda *x: layer(*x).mul_(1), inputs, pull), first)
    assert_near(
        gradients(lambda *x: checkpoint(layer, *x, use_reentrant=False), inputs, pull), first
    )
    assert type(gradients(layer, inputs, pull)[0].grad_fn).__name__ == "_FusedBackward"


def test_what_is_not_finite_reaches_the_gradient_as_loss_scaling_expects():
    layer, pull = MemoryAttention(gradient="straight-through"), torch.randn(2, 12, 6)
    inputs = torch.randn(3, 2, 12, 6)
    pull[0, 0, 0] = torch.inf
    for part in gradients(layer, inputs, pull)[1:]:
        assert part.isfinite().flatten(1).all(1).tolist() == [False, True]
    inputs[0, 1, 2, 0] = torch.nan
    assert gradients(layer, inputs, pull)[0].isnan().any(2).nonzero().tolist() == [[1, 2]]
