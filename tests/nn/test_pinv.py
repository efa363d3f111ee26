"""The layers with the pseudo-inverse encoder, against a memory of the same keys."""

import warnings

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.support import filled, seeds
from torch_tln.nn import CertifiedMarginLoss, MemoryAttention, MemoryLayer

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_tln.FragileMemoryWarning"),
    pytest.mark.filterwarnings("ignore:The stored patterns seem to range"),
    pytest.mark.filterwarnings("error:Some keys are linearly dependent"),
]


def layer_with(keys):
    layer = MemoryLayer(keys.shape[1], len(keys), encoder="pinv", dtype=keys.dtype)
    layer.keys.data.copy_(keys)
    return layer.eval()


def drawn_keys(count, size, condition, offset, scale, dtype):
    """Singular values that fall evenly to the keys' round-off to the power `condition`."""
    left, right = (torch.linalg.qr(torch.randn(n, count).double()).Q for n in (count, size))
    singular = torch.finfo(dtype).eps ** torch.linspace(0, condition, count).double()
    return (scale * (left * singular @ right.T + offset)).to(dtype)


def test_keys_with_a_large_offset_find_themselves_in_every_mode():
    keys = 1000 + torch.eye(3)
    layer = layer_with(keys)
    assert layer.slot(keys).tolist() == layer.to_memory().recall(keys).index.tolist() == [0, 1, 2]
    assert torch.equal(layer.train()(keys), layer.values)
    weights = MemoryAttention(encoder="pinv")(keys, keys, return_weights=True)[1]
    torch.testing.assert_close(weights, torch.eye(3))


def test_a_new_square_layer_answers_as_its_memory():
    layer, x = MemoryLayer(64, 64, encoder="pinv").eval(), torch.randn(500, 64)
    assert torch.equal(layer.slot(x), layer.to_memory().recall(x).index)


def test_a_cue_far_outside_the_span_of_the_keys_is_not_scaled_down():
    keys = torch.eye(4)[:3]
    assert layer_with(keys).slot(keys + 1e12 * torch.eye(4)[3]).tolist() == [0, 1, 2]


@pytest.mark.slow
@settings(max_examples=80)
@given(
    seeds,
    st.sampled_from([(2, 2), (3, 3), (5, 9), (12, 12), (8, 40)]),
    st.sampled_from([0, 0.3, 0.55, 0.68]),
    st.sampled_from([0, 0, 3, 1000]),
    st.sampled_from([1e-12, 1, 1e12]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_a_cue_that_the_memory_certifies_gets_that_slot(
    seed, shape, condition, offset, scale, dtype
):
    torch.manual_seed(seed)
    keys = drawn_keys(*shape, condition, offset, scale, dtype)
    try:
        memory = filled(keys, dtype=dtype)
    except ValueError:
        assume(False)
    count, size = shape
    mixtures = torch.eye(count).repeat(30, 1) + torch.rand(30 * count, 1) * torch.randn(
        30 * count, count
    )
    mixtures *= 10 ** torch.randint(0, 6, (len(mixtures), 1))
    cues = torch.cat([keys, mixtures.to(dtype) @ keys, scale * torch.randn(60, size, dtype=dtype)])
    cues = cues[memory.certify(cues, method="cone").radius > 0]
    expected = memory.recall(cues).index
    assert torch.equal(layer_with(keys).slot(cues), expected)

    # The same keys, spread among hidden ones that are not finite.
    wide, rows = 2 * size, torch.randperm(2 * count)[:count].sort().values
    spread = torch.full((2 * count, wide), torch.nan, dtype=dtype)
    spread[rows], cues = keys.repeat(1, 2), cues.repeat(1, 2)
    hidden, ids = spread[:, 0].isnan(), torch.zeros(2 * count, 1, dtype=dtype)
    ids[rows, 0] = torch.arange(count, dtype=dtype)
    for mask in {"key_padding_mask": hidden}, {"attn_mask": hidden[None]}:
        found = MemoryAttention(encoder="pinv").eval()(cues, spread, ids, **mask)
        assert torch.equal(found[:, 0].long(), expected)


@given(seeds, st.floats(0.6, 1.3), st.sampled_from([torch.float32, torch.float64]))
def test_each_key_finds_itself_or_the_layer_warns_and_the_memory_refuses(seed, condition, dtype):
    torch.manual_seed(seed)
    keys = drawn_keys(6, 8, condition, 0, 1, dtype)
    layer = layer_with(keys)
    with warnings.catch_warnings(record=True, action="always") as caught:
        slots = layer.slot(keys)
    if caught:
        with pytest.raises(ValueError, match="dependent"):
            layer.to_memory()
    else:
        assert slots.tolist() == list(range(6))


def test_a_repeated_key_warns_and_leaves_the_others_alone():
    keys = torch.randn(6, 8)
    keys[5] = keys[4]
    with pytest.warns(RuntimeWarning, match='dependent.*encoder="nearest"'):
        assert layer_with(keys).slot(keys[:4] + 0.01 * torch.randn(4, 8)).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_key_that_is_not_finite_gives_nan_in_its_own_set_only(bad):
    keys = torch.randn(2, 3, 4)
    keys[0, 1, 2] = bad
    for training in True, False:
        output = MemoryAttention(encoder="pinv").train(training)(torch.randn(2, 5, 4), keys)
        assert output[0].isnan().all()
        assert output[1].isfinite().all()


@pytest.mark.parametrize(("offset", "scale"), [(300, 1), (0, 1e-8)])
def test_the_margin_loss_has_the_memorys_radii_at_any_offset_and_scale(offset, scale):
    keys = scale * (offset + torch.eye(4, 6))
    radii = filled(keys.double(), dtype=torch.float64).certify().radius.float()
    loss = CertifiedMarginLoss(scale)(keys)
    torch.testing.assert_close(1 - loss, radii.mean() / scale, rtol=1e-3, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["compile", "export", "vmap"])
def test_transforms_keep_the_answers(way):
    layer, keys = MemoryAttention(encoder="pinv").eval(), 1000 + torch.randn(2, 4, 6)
    masks = {"key_padding_mask": torch.tensor([False, True, False, False]).expand(2, 4)}
    if way == "compile":
        torch.compiler.reset()
        found = torch.compile(layer, backend="aot_eager", fullgraph=True)(keys, keys, **masks)
    elif way == "export":
        example = torch.randn(2, 4, 6), torch.randn(2, 4, 6)
        found = torch.export.export(layer, example, masks).module()(keys, keys, **masks)
    else:
        found = torch.vmap(lambda x, mask: layer(x, x, key_padding_mask=mask))(
            keys, *masks.values()
        )
    assert torch.equal(found[:, [0, 2, 3]], keys[:, [0, 2, 3]])
