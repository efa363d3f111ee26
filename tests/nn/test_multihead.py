import copy
import inspect

import pytest
import torch
from torch import nn

from tests.support import distances
from torch_tln.nn import MultiheadMemoryAttention

OPTIONS = [
    {},
    {"batch_first": True, "bias": False},
    {"kdim": 5, "vdim": 3},
    {"add_bias_kv": True, "add_zero_attn": True, "batch_first": True},
]


def test_the_signatures_are_pytorchs():
    for name in ("__init__", "forward"):
        theirs, ours = (
            [
                (p.name, p.default)
                for p in inspect.signature(getattr(kind, name)).parameters.values()
            ]
            for kind in (nn.MultiheadAttention, MultiheadMemoryAttention)
        )
        assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("kind", [torch.bool, torch.float32])
def test_it_is_pytorchs_module_with_the_nearest_key_for_the_softmax(
    options, batch, kind, monkeypatch
):
    def nearest(cues, keys, values, mask, *others):
        winner = (distances(cues, keys) - mask).argmin(-1)
        return nn.functional.one_hot(winner, keys.shape[-2]).float() @ values

    theirs, ours = nn.MultiheadAttention(8, 2, **options), MultiheadMemoryAttention(8, 2, **options)
    for parameter in theirs.parameters():
        nn.init.normal_(parameter)
    ours.load_state_dict(theirs.state_dict())
    inputs = [torch.randn(*batch, *shape) for shape in ((4, 8), (6, ours.kdim), (6, ours.vdim))]
    if batch and not ours.batch_first:
        inputs = [part.transpose(0, 1) for part in inputs]
    masks = {
        "key_padding_mask": torch.rand(*batch, 6) < 0.3,
        "attn_mask": torch.rand(2 * max((1, *batch)), 4, 6) < 0.3,
    }
    for name, mask in masks.items():
        mask[..., 2] = False
        if kind != torch.bool:
            masks[name] = torch.zeros(mask.shape).masked_fill(mask, -torch.inf)

    for average in (True, False):
        soft, hard = (m(*inputs, average_attn_weights=average, **masks)[1] for m in (theirs, ours))
        assert hard.shape == soft.shape
        torch.testing.assert_close(hard.sum(-1), soft.sum(-1))
    monkeypatch.setattr(nn.functional, "scaled_dot_product_attention", nearest)
    expected = theirs(*inputs, need_weights=False, **masks)
    torch.testing.assert_close(ours(*inputs, need_weights=False, **masks), expected)
    torch.testing.assert_close(ours.eval()(*inputs, **masks)[0], expected[0])


@pytest.mark.parametrize("options", OPTIONS[::3])
def test_is_causal_is_the_causal_mask(options):
    layer, x = MultiheadMemoryAttention(8, 2, **options), torch.randn(6, 8)
    mask = nn.Transformer.generate_square_subsequent_mask(6)
    torch.testing.assert_close(layer(x, x, x, is_causal=True), layer(x, x, x, attn_mask=mask))


@pytest.mark.parametrize("gradient", ["straight-through", "horizon"])
def test_dropout_drops_shares_in_training_only(gradient):
    layer = MultiheadMemoryAttention(4, 1, 0.25, bias=False, gradient=gradient)
    x = torch.randn(300, 4)
    output, weights = layer(x, x, x)
    torch.testing.assert_close(output, layer.out_proj(weights @ x @ layer.in_proj_weight[8:].T))
    assert weights.sum(1).mean().item() == pytest.approx(1, abs=0.1)
    layer.dropout = 0
    dropped = weights[layer(x, x, x)[1] > 0] == 0
    assert dropped.float().mean().item() == pytest.approx(0.25, abs=0.08)
    layer.dropout = 0.25
    assert (layer.eval()(x, x, x)[1].sum(1) == 1).all()


def converted(model):
    model = copy.deepcopy(model)
    for block in list(model.modules()):
        for name, old in block.named_children():
            if type(old) is nn.MultiheadAttention:
                new = MultiheadMemoryAttention(8, 2, batch_first=True)
                new.load_state_dict(old.state_dict())
                setattr(block, name, new)
    return model


def encoder_layer():
    return nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True)


def stacked(layer):
    return nn.TransformerEncoder(layer, 2)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize(
    "make",
    [
        lambda: (layer := encoder_layer(), converted(layer)),
        lambda: (stack := stacked(encoder_layer()), converted(stack)),
        lambda: (stacked(layer := encoder_layer()), stacked(converted(layer))),
    ],
)
@pytest.mark.parametrize("padded", [False, True])
def test_it_runs_where_an_encoder_would_take_its_fast_path(make, padded, monkeypatch):
    (theirs, ours), x = make(), torch.randn(3, 6, 8)
    real = torch.arange(6) < torch.tensor([[5], [2], [4]] if padded else [[6]] * 3)
    masks = {"src_key_padding_mask": ~real} if padded else {}
    trained, nested, forward = ours(x, **masks), [], MultiheadMemoryAttention.forward

    def watched(self, query, *others, **options):
        nested.append(query.is_nested)
        return forward(self, query, *others, **options)

    monkeypatch.setattr(MultiheadMemoryAttention, "forward", watched)
    with torch.no_grad():
        output, softmax = ours.eval()(x, **masks), theirs.eval()(x, **masks)
    assert nested == ([padded] * 2 if isinstance(ours, nn.TransformerEncoder) else [False])
    torch.testing.assert_close(output[real], trained[real])
    assert not torch.allclose(output[real], softmax[real], atol=0.01)


def test_without_its_hook_it_refuses_to_pass_for_softmax():
    layer = converted(encoder_layer()).eval()
    layer.self_attn._forward_pre_hooks.clear()
    with torch.no_grad(), pytest.raises(RuntimeError, match="softmax"):
        layer(torch.randn(2, 3, 8))


def test_jagged_input_can_be_added_to_its_output():
    layer, rows = MultiheadMemoryAttention(8, 2, batch_first=True), torch.randn(7, 8).split([2, 5])
    x = torch.nested.nested_tensor(list(rows), layout=torch.jagged)
    for found, row in zip((x + layer(x, x, x)[0]).unbind(), rows, strict=True):
        torch.testing.assert_close(found, row + layer(row, row, row)[0])


def test_a_decoder_sees_neither_the_future_nor_padding():
    theirs = nn.Transformer(8, 2, 1, 2, 16, dropout=0, batch_first=True).decoder
    ours, padding = converted(theirs), torch.arange(5).expand(2, 5) >= 3
    target, source = torch.randn(2, 6, 8, requires_grad=True), torch.randn(2, 5, 8)
    masks = {
        "tgt_mask": nn.Transformer.generate_square_subsequent_mask(6),
        "memory_key_padding_mask": padding,
    }
    output = ours(target, source, **masks)
    (gradient,) = torch.autograd.grad(output[:, 3, 0].sum(), target)
    assert gradient.any(2).tolist() == [[True] * 4 + [False] * 2] * 2
    with torch.no_grad():
        short = ours.eval()(target[:, :4], source[:, :3], tgt_is_causal=True)
        assert not torch.allclose(output, theirs.eval()(target, source, **masks), atol=0.01)
    torch.testing.assert_close(short, output[:, :4])


@pytest.mark.slow
@pytest.mark.parametrize("training", [True, False])
def test_an_encoder_layer_compiles_into_one_graph(training):
    torch.compiler.reset()
    layer, x = converted(encoder_layer()).train(training), torch.randn(2, 5, 8)
    masks = {"src_mask": torch.ones(5, 5).triu(1) > 0, "src_key_padding_mask": x[..., 0] > 1}
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    with torch.set_grad_enabled(training):
        torch.testing.assert_close(compiled(x, **masks), layer(x, **masks))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer, x: MultiheadMemoryAttention(8, 3), "divide"),
        (lambda layer, x: MultiheadMemoryAttention(8, 2, 1.5), "dropout"),
        (lambda layer, x: layer(x, x[..., :4], x), r"\[S, N, 8\]"),
        (lambda layer, x: layer(x, x, x, x[..., 0] > 0), r"key_padding_mask.*\(2, 5\)"),
        (lambda layer, x: layer(x, x, x, attn_mask=torch.ones(2, 5, 5)), r"\(4, 5, 5\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(MultiheadMemoryAttention(8, 2), torch.randn(5, 2, 8))
