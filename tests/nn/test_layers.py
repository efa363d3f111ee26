import pytest
import torch
from torch import nn

from tests.support import filled, noisy
from torch_tln.data import digits
from torch_tln.nn import MemoryAttention, MemoryLayer, MemoryPooling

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
        (lambda: MemoryLayer(4, 0), "slots"),
        (lambda: MemoryLayer(4, 2)(torch.ones(3)), "dim=4"),
        (lambda: MemoryLayer(4, 5, encoder="pinv")(torch.ones(4)), "independent"),
        (lambda: MemoryAttention()(torch.ones(2, 3, 4), torch.ones(3, 3, 4)), "Expected cues"),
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
