import copy
from functools import partial
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file
from torch import nn

from tests.support import filled, noisy, seeds
from torch_tln.data import digits
from torch_tln.nn import MemoryAttention, MemoryLayer, MemoryPooling, MultiheadMemoryAttention

every_gradient = pytest.mark.parametrize("gradient", ["horizon", "adjoint", "straight-through"])


def test_evaluation_recalls_what_a_memory_would(images, encoder):
    keys = images[:24].view(2, 12, 784)
    cues = keys + 0.8 * torch.randn_like(keys)
    expected = [filled(own, encoder=encoder)(some) for own, some in zip(keys, cues, strict=True)]
    assert torch.equal(MemoryAttention(encoder=encoder).eval()(cues, keys), torch.stack(expected))


def test_a_long_horizon_ends_where_evaluation_does(images, encoder):
    layer, keys = MemoryAttention(encoder=encoder, horizon=15), images[None, :5]
    cues = noisy(keys, 0.2)
    torch.testing.assert_close(layer(cues, keys), layer.eval()(cues, keys), atol=1e-3, rtol=0)


def triple(dtype=torch.float32):
    return [
        torch.randn(2, *shape, dtype=dtype, requires_grad=True)
        for shape in ((3, 6), (4, 6), (4, 2))
    ]


def test_gradcheck_passes_on_the_finite_horizon(encoder):
    padding, layer = (
        torch.tensor([[False] * 4, [False, True, False, False]]),
        MemoryAttention(encoder=encoder),
    )
    assert torch.autograd.gradcheck(
        lambda *inputs: layer(*inputs, key_padding_mask=padding),
        triple(torch.float64),
        fast_mode=True,
    )


def test_the_adjoint_gives_nearly_the_same_gradient(encoder):
    inputs = triple()
    direct, adjoint = (
        torch.autograd.grad(
            MemoryAttention(encoder=encoder, gradient=g)(*inputs).square().sum(), inputs
        )
        for g in ("horizon", "adjoint")
    )
    for first, second in zip(direct, adjoint, strict=True):
        assert (first - second).norm() < 0.1 * first.norm()


@pytest.mark.slow
@every_gradient
@pytest.mark.parametrize(
    ("cue", "key"), [(0, 1), (1e30, 1), (1, 0), (0, 0), (1e-6, 1e-6), (1e6, 1e-6)]
)
def test_the_backward_pass_stays_finite(encoder, gradient, cue, key):
    inputs = [(scale * torch.randn(2, 20, 24)).requires_grad_() for scale in (cue, key, 1)]
    output = MemoryAttention(encoder=encoder, gradient=gradient)(*inputs)
    assert all(t.isfinite().all() for t in (output, *torch.autograd.grad(output.sum(), inputs)))


@every_gradient
@pytest.mark.parametrize("training", [True, False])
def test_padding_anywhere_is_as_if_those_keys_were_absent(encoder, gradient, training):
    layer = MemoryAttention(encoder=encoder, gradient=gradient).train(training)
    cues, keys = torch.randn(2, 30, 8), torch.randn(2, 6, 8)
    padding = torch.tensor([[True, False, False, True, False, True], [True] * 6])
    dirty = keys.masked_fill(padding[..., None], torch.nan).requires_grad_()
    output = layer(cues, dirty, key_padding_mask=padding)
    torch.testing.assert_close(
        output[:1], layer(cues[:1], keys[:1, ~padding[0]]), atol=2e-3, rtol=0
    )
    assert not output[1].any()
    output.sum().backward()
    assert dirty.grad.isfinite().all()
    assert not dirty.grad[padding].any()


@pytest.mark.parametrize("training", [True, False])
def test_a_nan_is_not_turned_into_an_answer(encoder, training):
    cues = torch.randn(3, 8).index_fill(0, torch.tensor(1), torch.nan)
    output = MemoryLayer(8, 4, encoder=encoder).train(training)(cues)
    assert output.isnan().any(1).tolist() == [False, True, False]


def test_a_transformer_block_learns_to_look_up_values():
    """Each token must copy the label of the entry that has its key; heads are a batch dimension."""

    class Block(nn.Module):
        def __init__(self):
            super().__init__()
            self.query, self.key, self.value, self.out = (nn.Linear(12, 12) for _ in range(4))
            self.attention, self.head = (
                MemoryAttention(),
                nn.Sequential(nn.LayerNorm(12), nn.Linear(12, 4)),
            )

        def forward(self, x, context, padding):
            parts = self.query(x), self.key(context), self.value(context)
            heads = (part.unflatten(-1, (2, 6)).transpose(1, 2) for part in parts)
            mixed = self.attention(*heads, key_padding_mask=padding[:, None])
            return self.head(x + self.out(mixed.transpose(1, 2).flatten(2)))

    def batch():
        keys, labels = torch.randn(32, 5, 8), torch.randint(4, (32, 5))
        context = torch.cat([keys, torch.eye(4)[labels]], -1)
        padding = torch.arange(5) >= torch.randint(3, 6, (32, 1))
        return (nn.functional.pad(keys[:, :3], (0, 4)), context, padding), labels[:, :3].flatten()

    block = Block()
    optimiser = torch.optim.Adam(block.parameters(), 0.02)
    for _ in range(120):
        inputs, labels = batch()
        optimiser.zero_grad()
        nn.functional.cross_entropy(block(*inputs).flatten(0, 1), labels).backward()
        optimiser.step()
    inputs, labels = batch()
    assert (block.eval()(*inputs).flatten(0, 1).argmax(1) == labels).float().mean() > 0.9


def fit(model, draw, steps):
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(steps):
        inputs, labels = draw()
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimiser.step()


@pytest.mark.slow
def test_a_classifier_through_a_default_layer_is_the_same_in_both_modes_and_as_a_memory(images):
    labels = digits().labels
    model = nn.Sequential(nn.Linear(784, 32), MemoryLayer(32, 64), nn.Linear(32, 10))
    fit(model, lambda: (images[:800], labels[:800]), 200)
    trained, evaluated = model(images[800:]), model.eval()(images[800:])
    assert torch.equal(trained, evaluated)
    assert (evaluated.argmax(1) == labels[800:]).float().mean() > 0.75

    memory, features = model[1].to_memory(), model[0](images[800:])
    assert torch.equal(memory(features), model[1](features))
    assert memory.certify(features).radius.min() > 0
    assert memory.store(torch.randn(32), torch.randn(32)) == 64


def test_default_pooling_learns_to_find_one_member_of_a_set():
    def draw():
        bags, labels = torch.randn(128, 10, 8), torch.randint(2, (128,))
        bags[torch.arange(128), torch.randint(10, (128,)), 0] += 6 * labels
        return bags, labels

    model = nn.Sequential(nn.Linear(8, 16), MemoryPooling(16, queries=2), nn.Linear(32, 2))
    fit(model, draw, 300)
    bags, labels = draw()
    assert (model.eval()(bags).argmax(1) == labels).float().mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("heads", [None, 1])
def test_default_pooling_learns_the_latch(heads):
    def draw():
        symbols = torch.randint(2, 20, (32, 32))
        symbols[:, 0] = labels = torch.randint(2, (32,))
        return torch.eye(20)[symbols], labels

    model = nn.Sequential(MemoryPooling(20, heads=heads), nn.Linear(20, 2))
    fit(model, draw, 400)
    sequences, labels = draw()
    assert torch.equal(model.eval()(sequences).argmax(1), labels)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.parametrize("dim", [8, 128])
def test_a_head_starts_by_drawing_members_as_well_as_its_blank(scale, dim):
    layer = MemoryPooling(dim, heads=1)
    blank = (layer(scale * torch.randn(500, 10, dim)) == layer.out_proj.bias).all(1)
    assert 0.1 < blank.float().mean() < 0.7


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_pooling_starts_by_drawing_every_member_and_no_padding(scale):
    members, padding = scale * (torch.randn(6, 8) + 3), torch.arange(6).expand(3000, 6) == 1
    dirty = members.index_fill(0, torch.tensor(1), torch.nan).expand(3000, 6, 8)
    drawn = MemoryPooling(8)(dirty, key_padding_mask=padding)
    counts = (drawn[:, None] == members).all(-1).sum(0)
    assert counts.sum() == 3000
    assert (counts > 30).tolist() == [True, False, True, True, True, True]


@pytest.mark.parametrize("heads", [None, 2])
@pytest.mark.parametrize("training", [True, False])
def test_pooling_ignores_padding_and_passes_a_nan_on(heads, training):
    layer, members = MemoryPooling(8, queries=3, heads=heads).train(training), torch.randn(3, 5, 8)
    members[:, 1] = torch.nan
    padding = torch.tensor([[False] * 5, [False, True, False, False, True], [True] * 5])
    output = layer(members, key_padding_mask=padding)
    assert output.shape == (3, 24)
    assert output.isnan().any(1).tolist() == [True, False, False]
    layer(members.requires_grad_()[1:], key_padding_mask=padding[1:]).sum().backward()
    for part in (members, *layer.parameters()):
        assert part.grad is None or part.grad.isfinite().all()
    if not training:
        torch.testing.assert_close(output[1], layer(members[1, ~padding[1]]))


@every_gradient
@pytest.mark.parametrize(
    ("make", "call"),
    [
        (MemoryAttention, lambda layer, x, mask: layer(x.flip(-1), x, key_padding_mask=mask)),
        (partial(MemoryPooling, 12), lambda layer, x, mask: layer(x, key_padding_mask=mask)),
        (
            partial(MemoryPooling, 12, heads=2),
            lambda layer, x, mask: layer(x, key_padding_mask=mask),
        ),
        (
            partial(MultiheadMemoryAttention, 12, 2, batch_first=True),
            lambda layer, x, mask: layer(x, x, x, mask, is_causal=True)[0],
        ),
    ],
)
def test_the_mixture_readout_gives_in_both_modes_what_the_horizon_trains_on(
    encoder, gradient, make, call
):
    layer = make(encoder=encoder, gradient=gradient, horizon=0.7, readout="mixture")
    horizon = make(encoder=encoder, gradient="horizon", horizon=0.7)
    horizon.load_state_dict(layer.state_dict())
    x, mask = torch.randn(3, 5, 12, requires_grad=True), torch.rand(3, 5) < 0.3
    expected = call(horizon, x, mask)
    if encoder == "nearest":  # From the pseudo-inverse's large weights, the state may have settled.
        assert not torch.allclose(call(horizon.eval(), x, mask), expected, atol=0.01)
    torch.testing.assert_close(call(layer, x, mask), expected)
    found = call(copy.deepcopy(layer).eval(), x, mask)
    assert torch.equal(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in (found, expected)))


@given(seeds, st.integers(1, 30), st.sampled_from([1e-6, 1, 1e6]))
def test_the_mixture_is_a_weighted_mean_of_the_visible_values(seed, count, scale):
    torch.manual_seed(seed)
    cues, keys, values = scale * torch.randn(3, 2, count, 4)
    hidden = (torch.rand(count, count) < 0.5).fill_diagonal_(False)
    layer = MemoryAttention(readout="mixture").eval()
    output, weights = layer(cues, keys, values, attn_mask=hidden, return_weights=True)
    assert weights.min() >= 0
    assert not weights[:, hidden].any()
    torch.testing.assert_close(weights.sum(2), torch.ones(2, count))
    torch.testing.assert_close(output, weights @ values)


def test_repeated_slots_leave_their_ids_unused_in_a_memory():
    layer, x = MemoryLayer(4, 6).eval(), torch.randn(200, 4)
    layer.keys.data[[2, 3]], layer.keys.data[5] = layer.keys.data[0].clone(), layer.keys.data[4]
    memory = layer.to_memory()
    assert memory.ids.tolist() == [0, 1, 4]
    assert torch.equal(memory.recall(x).index, layer.slot(x))
    assert torch.equal(memory(x), layer(x))
    assert memory.store(torch.randn(4), torch.randn(4)) == 6


def test_the_weights_and_answers_of_version_0_1_still_hold(encoder):
    saved = load_file(Path(__file__).parent / "fixtures" / "layers-0.1.safetensors")
    x, masks = saved["x"], {"key_padding_mask": saved["padding"]}
    for name, layer, options in (
        ("layer", MemoryLayer(8, 6, encoder=encoder), {}),
        ("pooling", MemoryPooling(8, queries=3, encoder=encoder), masks),
    ):
        prefix = f"{name}.{encoder}.state."
        layer.load_state_dict({k[len(prefix) :]: saved[k] for k in saved if k.startswith(prefix)})
        assert torch.equal(layer.eval()(x, **options), saved[f"{name}.{encoder}.output"])
    for gradient in ("horizon", "straight-through"):
        inputs = saved["cues"].requires_grad_(), x.requires_grad_()
        output = MemoryAttention(encoder=encoder, gradient=gradient)(*inputs, **masks)
        found = output, *torch.autograd.grad(output.square().sum(), inputs)
        expected = [saved[f"{gradient}.{encoder}.{name}"] for name in ("output", "cues", "keys")]
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_whole_layers_that_version_0_1_pickled_train_as_they_did():
    path = Path(__file__).parent / "fixtures" / "pickled-layers-0.1.pt"
    saved = torch.load(path, weights_only=False)
    assert torch.equal(saved["layers"][1].usage, saved["usage"])
    for layer, expected in zip(copy.deepcopy(saved["layers"]), saved["results"], strict=True):
        torch.manual_seed(1)
        x = saved["x"].clone().requires_grad_()
        if isinstance(layer, MultiheadMemoryAttention):
            output = layer(x, x.flip(-1), x)[0]
        else:
            output = layer(x, x.flip(-1)) if isinstance(layer, MemoryAttention) else layer(x)
        gradients = torch.autograd.grad(output.sin().sum(), [x, *layer.parameters()])
        torch.testing.assert_close((output, *gradients), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("lead", [(), (0,), (2, 3)])
def test_a_layer_keeps_any_leading_dimensions(encoder, lead):
    for gradient in ("horizon", "straight-through"):
        assert MemoryLayer(8, 4, encoder=encoder, gradient=gradient)(
            torch.randn(*lead, 8)
        ).shape == (*lead, 8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MemoryAttention(gradient="exact"), "gradient"),
        (lambda: MemoryPooling(4, readout="mean"), "readout"),
        (lambda: MemoryLayer(4, 0), "slots"),
        (lambda: MemoryLayer(4, 2)(torch.ones(3)), "dim=4"),
        (lambda: MemoryLayer(4, 5, encoder="pinv")(torch.ones(4)), "independent"),
        (lambda: MemoryAttention()(torch.ones(2, 3, 4), torch.ones(3, 3, 4)), "Expected cues"),
        (lambda: MemoryPooling(4, heads=3), "give a head_dim"),
        (lambda: MemoryPooling(4, head_dim=2), "needs heads"),
        (lambda: MemoryPooling(4, heads=2)(torch.ones(2, 3, 5)), "Expected members"),
        (lambda: MemoryPooling(4)(torch.ones(2, 0, 4)), "no keys"),
        (
            lambda: MemoryPooling(4)(torch.ones(2, 3, 4), key_padding_mask=torch.ones(2, 3)),
            "boolean",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
