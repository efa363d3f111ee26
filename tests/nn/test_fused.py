import sys
import warnings
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

from tests.support import seeds
from torch_tln import kernels
from torch_tln.kernels import straight_through
from torch_tln.nn import MemoryAttention
from torch_tln.search import compiled_sets

pytestmark = pytest.mark.usefixtures("_always")


@pytest.fixture
def _always(monkeypatch):
    monkeypatch.setattr(compiled_sets, "COMPILED_FROM", 1)
    monkeypatch.setattr(compiled_sets, "GRAIN", 1)
    monkeypatch.setattr(straight_through, "GRAIN", 1)


def gradients(layer, inputs, grad_output, order=1):
    inputs = [part.detach().requires_grad_() for part in inputs]
    output = layer(*inputs)
    found = torch.autograd.grad(
        output, inputs, grad_output.to(output.dtype), create_graph=order == 2
    )
    if order == 2:
        found = torch.autograd.grad(sum(part.square().sum() for part in found), inputs)
    return output, *found


def assert_near(found, expected):
    assert torch.equal(found[0].double(), expected[0])
    for ours, exact in zip(found[1:], expected[1:], strict=True):
        assert (ours - exact).abs().max() <= 2e-4 * exact.abs().max()


@pytest.mark.slow
@given(
    seeds,
    st.sampled_from([(), (3,), (2, 3)]),
    st.integers(3, 70),
    st.sampled_from([0.1, 2, 6]),
    st.sampled_from([1e-20, 1e-3, 1, 1e3, 1e15]),
)
def test_the_gradient_is_that_of_the_unfused_form_in_float64(seed, lead, count, sharpness, scale):
    torch.manual_seed(seed)
    layer = MemoryAttention(gradient="straight-through", sharpness=sharpness)
    cues, keys = (scale * (3 + torch.randn(*lead, 9, size)).mT for size in (20, count))
    inputs, grad_output = (cues, keys, torch.randn(*lead, count, 5)), torch.randn(*lead, 20, 5)
    expected = gradients(layer, [part.double() for part in inputs], grad_output)
    assert_near(gradients(layer, inputs, grad_output), expected)


def test_it_serves_second_derivatives_checkpoints_and_changes_in_place():
    layer, grad_output = MemoryAttention(gradient="straight-through"), torch.randn(2, 12, 6)
    inputs = torch.randn(3, 2, 12, 6).unbind()
    first, second = (gradients(layer, [x.double() for x in inputs], grad_output, n) for n in (1, 2))
    assert_near(gradients(layer, inputs, grad_output, 2), second)
    assert_near(gradients(lambda *x: layer(*x).mul_(1), inputs, grad_output), first)
    assert_near(
        gradients(lambda *x: checkpoint(layer, *x, use_reentrant=False), inputs, grad_output), first
    )
    assert type(gradients(layer, inputs, grad_output)[0].grad_fn).__name__ == "_FusedBackward"


def test_what_is_not_finite_reaches_the_gradient_as_loss_scaling_expects():
    layer, grad_output = MemoryAttention(gradient="straight-through"), torch.randn(2, 12, 6)
    inputs = torch.randn(3, 2, 12, 6)
    grad_output[0, 0, 0] = torch.inf
    for part in gradients(layer, inputs, grad_output)[1:]:
        assert part.isfinite().flatten(1).all(1).tolist() == [False, True]
    inputs[0, 1, 2, 0] = torch.nan
    assert gradients(layer, inputs, grad_output)[0].isnan().any(2).nonzero().tolist() == [[1, 2]]


@pytest.mark.parametrize("failure", ["import", "backward pass"])
def test_a_kernel_that_fails_warns_once_and_pytorch_takes_its_place(failure, monkeypatch):
    def scribble_and_fail(*arguments):
        for array in arguments[7:11]:
            array.fill(7)
        raise RuntimeError("LLVM gave up.")

    monkeypatch.setattr(kernels, "_modules", {})
    monkeypatch.setattr(kernels, "COMPILE_SECONDS", 0)
    if failure == "import":
        monkeypatch.setitem(sys.modules, straight_through.__name__, None)
    else:
        monkeypatch.setattr(straight_through, "_backward", scribble_and_fail)
    layer, grad_output = MemoryAttention(gradient="straight-through"), torch.randn(2, 12, 6)
    inputs = torch.randn(3, 2, 12, 6)
    expected = gradients(layer, inputs.double(), grad_output)
    with pytest.warns(RuntimeWarning, match="straight_through cannot be used") as caught:
        found = [gradients(layer, inputs, grad_output) for _ in range(2)]
    assert len(caught) == 1
    for result in found:
        assert_near(result, expected)


@pytest.mark.parametrize("way", ["vmap", "is_grads_batched"])
def test_a_batch_of_gradients_does_not_count_as_a_failure_of_the_kernel(way):
    x, batch = torch.randn(2, 12, 6, requires_grad=True), torch.randn(3, 2, 12, 6)
    output = MemoryAttention(gradient="straight-through")(x.flip(-1), x)

    def gradient(grad_output, **options):
        return torch.autograd.grad(output, x, grad_output, retain_graph=True, **options)[0]

    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        mapped = torch.vmap(gradient) if way == "vmap" else partial(gradient, is_grads_batched=True)
        found = mapped(batch)
    expected = torch.stack([gradient(grad_output) for grad_output in batch])
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


@pytest.fixture
def _nothing_loaded(monkeypatch):
    monkeypatch.setattr(kernels, "_modules", {})
    monkeypatch.setattr(kernels, "_forgone", {})


@pytest.mark.usefixtures("_nothing_loaded")
@pytest.mark.parametrize(
    ("training", "names"), [(True, {"set_search", "straight_through"}), (False, {"set_search"})]
)
def test_a_layer_loads_its_kernels_once_they_would_have_paid(training, names, monkeypatch):
    layer, x = MemoryAttention(gradient="straight-through").train(training), torch.randn(2, 64, 6)
    first = layer(x.requires_grad_(), x.flip(-1))
    assert not kernels._modules
    monkeypatch.setattr(kernels, "COMPILE_SECONDS", 1.5 * min(kernels._forgone.values()))
    assert torch.equal(layer(x, x.flip(-1)), first)
    assert set(kernels._modules) == names


@pytest.mark.usefixtures("_nothing_loaded")
def test_kernels_that_load_before_a_checkpoint_repeats_its_call_change_nothing():
    layer, grad_output = MemoryAttention(gradient="straight-through"), torch.randn(2, 12, 6)

    def checkpointed(*inputs):
        output = checkpoint(layer, *inputs, use_reentrant=False)
        kernels.load("straight_through")
        return output

    inputs = torch.randn(3, 2, 12, 6)
    expected = gradients(layer, inputs.double(), grad_output)
    assert_near(gradients(checkpointed, inputs, grad_output), expected)


@pytest.mark.usefixtures("_nothing_loaded")
def test_a_deterministic_run_takes_the_kernels_from_its_first_call(monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    x = torch.randn(2, 12, 6, requires_grad=True)
    output = MemoryAttention(gradient="straight-through")(x, x)
    assert type(output.grad_fn).__name__ == "_FusedBackward"
