"""Masks, exact winners and gradients, through `MemoryAttention`."""

import io
from functools import partial

import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import grad, jacfwd, jacrev, vmap
from torchdiffeq import odeint

from tests.search.test_sets import Sizes
from tests.support import dense_weight, seeds
from torch_tln._utils import numerics
from torch_tln.nn import MemoryAttention, MemoryLayer, MemoryPooling
from torch_tln.nn.network import shares_after

modes = pytest.mark.parametrize("mode", ["horizon", "straight-through", "evaluation"])


def attention(mode, **options):
    if mode == "evaluation":
        return MemoryAttention(**options).eval()
    return MemoryAttention(gradient=mode, **options)


def with_gradients(call, *inputs):
    inputs = [part.detach().requires_grad_() for part in inputs]
    output = call(*inputs)
    grad_output = torch.linspace(-1, 2, output.numel(), dtype=output.dtype).view_as(output)
    return output, *torch.autograd.grad(output, inputs, grad_output, materialize_grads=True)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["straight-through", "evaluation"])
def test_each_key_finds_itself_in_distant_clusters(mode):
    x = torch.randn(200, 8)
    x[:, 0] = 3e4 * torch.randint(2, (200,))
    assert torch.equal(attention(mode)(x.requires_grad_(), x), x)


@modes
def test_each_cue_acts_as_if_its_hidden_keys_were_absent(encoder, mode):
    layer = attention(mode, encoder=encoder)
    inputs = [torch.randn(size, 8, dtype=torch.float64) + 5 for size in (5, 6, 6)]
    hidden = torch.rand(5, 6) < 0.4
    hidden[:, 3], hidden[1] = False, torch.arange(6) != 2

    def one_by_one(cues, keys, values):
        rows = zip(cues, hidden, strict=True)
        return torch.cat([layer(cue[None], keys[~row], values[~row]) for cue, row in rows])

    expected, close = with_gradients(one_by_one, *inputs), 1e-9
    if (encoder, mode) == ("pinv", "horizon"):
        close = 0.05  # Its step depends on the length of the chain.
    for mask in (hidden, hidden * -1e9, torch.zeros(5, 6).masked_fill(hidden, -torch.inf)):
        found = with_gradients(partial(layer, attn_mask=mask), *inputs)
        torch.testing.assert_close(found, expected, atol=close, rtol=close)


@modes
@pytest.mark.parametrize("future", [3.0, 1e20, torch.nan])
def test_the_future_changes_no_bit_of_an_output_or_a_gradient(encoder, mode, future):
    layer, x = attention(mode, encoder=encoder), torch.randn(2, 7, 8)
    padding = torch.tensor([[True] + [False] * 6, [False] * 7])
    changed = torch.cat([x[:, :4], future * torch.randn(2, 3, 8)], 1)

    def past(x):
        return layer(x.flip(-1), x, key_padding_mask=padding, is_causal=True)[:, :4]

    (output, gradient), found = with_gradients(past, x), with_gradients(past, changed)
    assert torch.equal(found[0], output)
    assert torch.equal(found[1], gradient)
    assert gradient[:, :4].any()
    assert not gradient[:, 4:].any()
    assert not output[0, 0].any()
    later = layer(x, changed, is_causal=True)[:, 4:]
    assert later.isnan().all() if future != future else later.isfinite().all()


@modes
def test_the_weights_are_those_of_the_output(encoder, mode):
    cues, keys, values = torch.randn(2, 5, 8), torch.randn(2, 6, 8), torch.randn(2, 6, 3)
    layer = attention(mode, encoder=encoder)
    output, weights = layer(cues, keys, values, is_causal=True, return_weights=True)
    torch.testing.assert_close(weights @ values, output)
    assert torch.equal(output, layer(cues, keys, values, is_causal=True))
    assert not weights.triu(1).any()


def test_a_float_mask_shifts_the_logits(monkeypatch):
    monkeypatch.setattr(numerics, "CHUNK", 600)
    x, bias = torch.randn(2, 20, 4), torch.randn(20, 20, requires_grad=True)
    layer = MemoryAttention(gradient="straight-through")
    find = partial(layer, x, x, is_causal=True, return_weights=True)
    assert torch.equal(find(attn_mask=torch.full((20, 20), 7.0))[0], x)
    steered = find(attn_mask=100 * torch.eye(20).roll(-1, 1).tril())[0]
    assert torch.equal(steered[:, 1:], x[:, :-1])
    output, weights = find(attn_mask=bias)
    assert not weights.triu(1).any()
    assert torch.autograd.grad(output.sum(), bias)[0].tril().any()
    with pytest.raises(ValueError, match="no logits"):
        MemoryAttention(encoder="pinv")(x[:, :3], x[:, :3], attn_mask=bias[:3, :3])


@pytest.mark.parametrize("mask", [None, "bool", "float"])
def test_evaluation_never_holds_all_cues_by_keys(mask, monkeypatch):
    monkeypatch.setattr(numerics, "CHUNK", 40_000)
    x, pairs = torch.randn(8, 200, 4), torch.randn(200, 200)
    pairs = {None: None, "bool": pairs > 0, "float": pairs}[mask]
    with Sizes() as sizes:
        MemoryAttention().eval()(x, x, attn_mask=pairs, is_causal=True)
    assert sizes.largest <= 40_000


@settings(max_examples=10)
@given(seeds, st.integers(1, 12), st.floats(0.1, 8), st.floats(0.05, 1))
def test_the_window_gives_the_shares_of_the_whole_network(seed, count, spread, horizon):
    torch.manual_seed(seed)
    weights = (spread * torch.randn(200, count, dtype=torch.float64)).softmax(1)
    start = torch.nn.functional.conv1d(weights[:, None], weights.new_ones(1, 1, 2), padding=1) / 1.1
    matrix, times = dense_weight(count + 1), torch.linspace(0, horizon, 100, dtype=torch.float64)
    end = odeint(lambda t, x: (x @ matrix + 1).relu() - x, start[:, 0], times, method="midpoint")[
        -1
    ]
    pairs = end[:, :-1] * end[:, 1:]
    shares = shares_after(weights, torch.ones_like(weights[:1]), horizon, False, True)
    torch.testing.assert_close(shares, pairs / pairs.sum(1, keepdim=True), atol=2e-3, rtol=0)


@pytest.mark.parametrize("mode", ["horizon", "straight-through"])
@pytest.mark.parametrize("padding", [None, torch.tensor([[True, False, False, True, False]])])
def test_the_hand_written_gradient_is_autograds_to_second_order(mode, padding):
    inputs = [torch.randn(2, size, 3, dtype=torch.float64) + 2 for size in (4, 5, 5)]

    def loss(*inputs):
        return attention(mode)(*inputs, key_padding_mask=padding).sin().sum()

    def penalty(*inputs):
        return sum(part.square().sum() for part in grad(loss, (0, 1, 2))(*inputs))

    leaves = [part.clone().requires_grad_() for part in inputs]
    first = torch.autograd.grad(loss(*leaves), leaves)
    torch.testing.assert_close(first, grad(loss, (0, 1, 2))(*inputs))
    first = torch.autograd.grad(loss(*leaves), leaves, create_graph=True)
    second = torch.autograd.grad(sum(part.square().sum() for part in first), leaves)
    torch.testing.assert_close(second, grad(penalty, (0, 1, 2))(*inputs))


def test_vmap_maps_cues_keys_and_masks():
    layer = MemoryAttention(gradient="straight-through")
    x, keys, mask = torch.randn(3, 2, 5, 4), torch.randn(2, 5, 4), torch.rand(3, 5, 5) < 0.4

    def loss(x, keys, mask):
        return layer(x, keys, attn_mask=mask).square().sum()

    found = vmap(grad(loss), (0, None, 0))(x, keys, mask)
    total = sum(loss(some, keys, own) for some, own in zip(x.requires_grad_(), mask, strict=True))
    torch.testing.assert_close(found, torch.autograd.grad(total, x)[0])


@pytest.mark.parametrize("make", [partial(MemoryLayer, 4, 6), partial(MemoryPooling, 4, heads=2)])
def test_the_learned_layers_take_per_sample_and_forward_derivatives(make):
    layer, x = make(), torch.randn(3, 5, 4)
    assert vmap(grad(lambda x: layer(x).square().sum()))(x).flatten(1).any(1).all()
    forward, backward = (torch.manual_seed(0) and jac(layer)(x[0]) for jac in (jacfwd, jacrev))
    torch.testing.assert_close(forward, backward)
    torch.manual_seed(0)
    batched = torch.autograd.functional.jacobian(layer, x[0], vectorize=True)
    torch.testing.assert_close(batched, backward)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.pool = MemoryLayer(4, 6), MemoryPooling(4, heads=2)
        self.attention = MemoryAttention(gradient="straight-through")

    def forward(self, x, padding):
        x = x + self.attention(x.flip(-1), x, key_padding_mask=padding, is_causal=True)
        return self.pool(x + self.layer(x), key_padding_mask=padding)


def example(batch, length):
    return torch.randn(batch, length, 4), torch.rand(batch, length) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("training", [True, False])
def test_the_layers_compile_into_one_graph(training):
    torch.compiler.reset()
    model, (x, padding) = Model().train(training), example(3, 5)
    results = []
    for call in (model, torch.compile(model, backend="eager", fullgraph=True)):
        torch.manual_seed(1)
        results.append(with_gradients(partial(call, padding=padding), x))
        results.append(torch.autograd.grad(call(x, padding).sum(), model.layer.values))
    torch.testing.assert_close(results[:2], results[2:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_traces_and_exports_answer_new_input(tmp_path):
    model, saved = Model().eval(), io.BytesIO()
    torch.jit.save(torch.jit.trace(model, example(3, 5)), saved)
    shape = {0: torch.export.Dim("batch"), 1: torch.export.Dim("length")}
    program = torch.export.export(model, example(3, 5), dynamic_shapes=(shape, shape))
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    session = onnxruntime.InferenceSession(
        tmp_path / "model.onnx", providers=["CPUExecutionProvider"]
    )
    x, padding = example(7, 9)
    for call in (torch.jit.load(io.BytesIO(saved.getvalue())), program.module()):
        torch.testing.assert_close(call(x, padding), model(x, padding))
    (output,) = session.run(None, {"x": x.numpy(), "padding": padding.numpy()})
    torch.testing.assert_close(torch.from_numpy(output), model(x, padding))


@pytest.mark.parametrize(
    ("mask", "message"),
    [(torch.ones(3, 4) > 0, r"shape \(3, 3\)"), (torch.ones(3, 3).long(), "boolean")],
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(ValueError, match=f"attn_mask.*{message}"):
        MemoryAttention()(torch.ones(2, 3, 4), torch.ones(2, 3, 4), attn_mask=mask)
