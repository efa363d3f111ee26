"""The layers as they run on a GPU: their answers, and their launches and waits."""

from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.accelerator import as_accelerator, counted
from tests.exact import Reference
from tests.search.test_sets import KINDS
from torch_tln import kernels
from torch_tln._utils import numerics
from torch_tln.nn import MemoryAttention, MemoryLayer, MemoryPooling, MultiheadMemoryAttention
from torch_tln.search import set_shortlists
from torch_tln.search.sets import NO_KEY, NOT_FINITE, KeyMask, nearest_in_sets


@pytest.fixture(autouse=True)
def _accelerator(monkeypatch):
    def refuse(name, work):
        raise AssertionError(f"The kernels in {name} are for the CPU.")

    monkeypatch.setattr(kernels, "run", refuse)
    with as_accelerator():
        yield


class Truncating(TorchDispatchMode):
    """The coarsest hardware that the setting allows: a product's operands keep eight bits."""

    products = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("bmm", "baddbmm") and args[-1].itemsize == 4:
            self.products += 1
            cut = [(part.view(torch.int32) >> 16 << 16).view(torch.float32) for part in args[-2:]]
            args = *args[:-2], *cut
        return function(*args, **(kwargs or {}))


@pytest.fixture
def reduced():
    torch.set_float32_matmul_precision("medium")
    yield Truncating()
    torch.set_float32_matmul_precision("highest")


@pytest.fixture(params=["ieee", "reduced"])
def hardware(request):
    return nullcontext() if request.param == "ieee" else request.getfixturevalue("reduced")


def nearest(cues, keys, hidden=None):
    """By float64 differences, which are exact for the ties that these tests make."""
    square = (cues.double()[..., None, :] - keys.double()[..., None, :, :]).square().sum(-1)
    if hidden is None:
        return square.argmin(-1)
    return square.masked_fill(hidden, torch.inf).argmin(-1).masked_fill(hidden.all(-1), NO_KEY)


def later(length, count):
    return torch.ones(length, count, dtype=torch.bool).triu(1)


@pytest.mark.parametrize("kind", KINDS)
def test_masks_leave_the_first_of_the_nearest_keys(kind, hardware, monkeypatch):
    padding, pairs = torch.rand(2, 1, 1, 40) < 0.3, torch.rand(1, 3, 30, 40) < 0.3
    masks = KeyMask(), KeyMask(padding), KeyMask(padding, None, True), KeyMask(padding, pairs, True)
    wholes = None, padding, padding | later(30, 40), padding | pairs | later(30, 40)
    # Data of an extreme scale go to the re-ranker, whose products are never reduced.
    extremes = [] if isinstance(hardware, Truncating) else [(1 << 26, 2.0**-70), (1 << 26, 2.0**60)]
    for chunk, scale in (3000, 1), (1 << 26, 1), *extremes:
        monkeypatch.setattr(numerics, "ACCELERATOR_CHUNK", chunk)
        keys, cues = scale * KINDS[kind](2, 3, 40, 4), scale * KINDS[kind](2, 3, 30, 4)
        for mask, whole in zip(masks, wholes, strict=True):
            with hardware:
                found = nearest_in_sets(cues, keys, mask)
            assert torch.equal(found, nearest(cues, keys, whole))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [1, 2, 4, 5, 12])
def test_keys_a_few_roundings_apart_are_ranked_as_fractions_rank_them(count, dtype, hardware):
    powers = (-140, -70, -20, 0, 58, 62, 120) if dtype == torch.float32 else (-1000, -520, 0, 510)
    for power in powers:
        keys, cues = (2.0**power * torch.randn(size, 3, dtype=dtype) for size in (count, 6))
        nudges = 1 + torch.finfo(dtype).eps * torch.randint(-2, 3, keys.shape).to(dtype)
        keys = keys[torch.randint(min(2, count), (count,))] * nudges
        with hardware:
            found = nearest_in_sets(cues, keys, KeyMask())
        assert found.tolist() == [Reference(keys, "l2").ranked(cue)[0][1] for cue in cues]


@pytest.mark.parametrize("size", [2, 16, 200])
def test_the_scores_bound_each_distance_from_below(size, hardware):
    """Entries just below a power of two lose the most when they are cut, and all lose alike."""
    keys = 2 - torch.rand(1, 30, size) * torch.logspace(-7, 0, 30)[:, None]
    keys = torch.cat([keys, -keys], 1) + 0.01
    cues = torch.cat([scale * keys for scale in (1, 32, 1e3, 1e-3)], 1)
    with hardware:
        scorer = set_shortlists._Scorer(cues, keys)
        scores = scorer(slice(None)).double()
    bound = (1 - scorer.slack) * scorer.lengths[:, :240, None].square() - 2 * scores
    assert (bound <= (cues.double()[:, :, None] - keys.double()[:, None]).square().sum(-1)).all()


def test_a_crowd_that_the_scores_cannot_order_is_not_left_to_the_shortlist(hardware):
    """Each set has one cue, so that no other cue's doubt sends it to the re-ranker."""
    crowd = 1 + torch.logspace(-7, -2, 100)[:, None, None] * torch.randn(100, 20, 8)
    keys = torch.cat([crowd, -crowd], 1)
    cues = keys[:, :1] + 0.1 * torch.randn(100, 1, 8)
    with hardware:
        found = nearest_in_sets(cues, keys, KeyMask(None, torch.zeros(1, 40, dtype=torch.bool)))
    assert torch.equal(found, nearest(cues, keys))


@pytest.mark.parametrize("flaw", [torch.nan, torch.inf, -torch.inf])
def test_only_the_cues_that_meet_a_flaw_are_broken(flaw, hardware):
    keys, padding = torch.randn(4, 12, 3), torch.zeros(4, 1, 12, dtype=torch.bool)
    cues, expected = keys.clone(), torch.arange(12).repeat(4, 1)
    keys[0, 9, 1] = cues[1, 2, 0] = keys[2, 0, 0] = flaw
    expected[0, 9:] = expected[1, 2] = NOT_FINITE
    padding[2, 0, 0], expected[2, 0] = True, NO_KEY
    for own in [slice(None), *(slice(n, n + 1) for n in range(4))]:
        with hardware:
            found = nearest_in_sets(cues[own], keys[own], KeyMask(padding[own], None, True))
        assert torch.equal(found, expected[own])


def test_a_device_without_float64_gives_the_same_rows(monkeypatch):
    monkeypatch.setattr(numerics, "has_float64", lambda device: False)
    cues, keys = KINDS["bits"](2, 3, 40, 5)
    assert torch.equal(nearest_in_sets(cues, keys, KeyMask()), nearest(cues, keys))


def as_float(mask):
    return torch.zeros(mask.shape).masked_fill(mask, -torch.inf)


PADDING, PAIRS = torch.arange(48) >= torch.tensor([[48], [30], [7]]), later(48, 48).T.roll(5, 1)
#: The masks of a call, and its launches without `need_weights`, which adds three.
CALLS = {
    "plain": ({}, 23),
    "padding": ({"key_padding_mask": PADDING}, 27),
    "pairs": ({"attn_mask": PAIRS}, 27),
    "causal": ({"is_causal": True}, 29),
    "float": ({"key_padding_mask": as_float(PADDING)}, 30),
    "all": ({"key_padding_mask": PADDING, "attn_mask": later(48, 48), "is_causal": True}, 32),
    "no key": ({"key_padding_mask": PADDING.flip(1), "is_causal": True}, 42),
}


@pytest.mark.parametrize("context", [torch.enable_grad, torch.no_grad])
@pytest.mark.parametrize("need_weights", [False, True])
@pytest.mark.parametrize("call", CALLS)
def test_the_heads_take_few_launches_and_one_wait(call, need_weights, context):
    layer, x = MultiheadMemoryAttention(32, 2).eval(), torch.randn(48, 3, 32)
    masks, launches = CALLS[call]
    with context(), counted() as cost:
        output, shares = layer(x, x, x, need_weights=need_weights, **masks)
    assert len(cost.syncs) == 1
    assert len(cost.launches) <= launches + need_weights * (6 if call == "no key" else 3)

    projected = (x @ layer.in_proj_weight.T + layer.in_proj_bias).view(48, 3, 3, 2, 16)
    cues, keys, values = projected.permute(2, 1, 3, 0, 4)
    hidden = masks.get("key_padding_mask", torch.zeros(3, 48)).bool()[:, None, None]
    hidden = hidden | masks.get("attn_mask", False) | (later(48, 48) & ("is_causal" in masks))
    chosen = (nearest(cues, keys, hidden)[..., None] == torch.arange(48)).float()
    expected = layer.out_proj((chosen @ values).permute(2, 0, 1, 3).flatten(2))
    torch.testing.assert_close(output, expected)
    assert shares is None or torch.equal(shares, chosen.mean(1))


def test_a_batch_of_ordinary_size_needs_no_second_search(hardware):
    """Some of these cues have two keys within the scores' round-off. One key is far longer."""
    cues, keys = torch.randn(2, 8, 8, 128, 64) + torch.randn(2, 1, 8, 1, 64)
    keys[:, :, 0] *= 100
    with hardware, counted() as cost:
        found = nearest_in_sets(cues, keys, KeyMask())
    assert len(cost.syncs) == 1
    assert "baddbmm" in set(cost.launches) - set(cost.in_float64)
    assert getattr(hardware, "products", 1) == 1
    assert torch.equal(found, torch.cdist(cues.double(), keys.double()).argmin(-1))


def test_wide_cues_that_are_far_longer_than_the_keys_need_no_second_search(hardware):
    cues, keys = 100 * torch.randn(200, 1024), torch.randn(100, 1024)
    with hardware, counted() as cost:
        found = nearest_in_sets(cues, keys, KeyMask())
    assert len(cost.syncs) == 1
    assert torch.equal(found, torch.cdist(cues.double(), keys.double()).argmin(-1))


@pytest.mark.parametrize("causal", [False, True])
def test_repeated_tokens_cost_one_more_wait(causal):
    keys = torch.randn(4, 5, 16)[:, torch.randint(5, (100,))]
    cues, padding = torch.randn(4, 100, 16), torch.rand(4, 1, 100) < 0.3
    with counted() as cost:
        found = nearest_in_sets(cues, keys, KeyMask(padding, None, causal))
    assert len(cost.syncs) == 2
    assert torch.equal(found, nearest(cues, keys, padding | (later(100, 100) & causal)))


def test_the_other_layers_wait_once_too():
    x = torch.randn(3, 40, 16)
    calls = [
        (MemoryAttention(), (x, x.flip(-1))),
        (MemoryLayer(16, 20), (x,)),
        (MemoryPooling(16, queries=2), (x,)),
        (MemoryPooling(16, queries=2, heads=2), (x,)),
    ]
    for layer, inputs in calls:
        with counted() as cost:
            layer.eval()(*inputs)
        assert (len(cost.syncs), len(cost.launches) <= 30) == (1, True)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("encoder", ["nearest", "pinv"])
@pytest.mark.parametrize("mask", ["none", "zeros", "bias"])
def test_outputs_gradients_and_errors_are_those_of_the_cpu(mask, encoder, training, monkeypatch):
    layer = MultiheadMemoryAttention(32, 2, add_bias_kv=True, encoder=encoder).train(training)
    x, masks = torch.randn(9, 3, 32, dtype=torch.float64), {"none": None}
    masks |= {"zeros": as_float(later(9, 9)), "bias": 3 * torch.randn(9, 9)}
    layer.double()

    def results():
        try:
            output, shares = layer(x, x, x, attn_mask=masks[mask])
        except ValueError as error:
            return {str(error): 0}
        return output, shares, *torch.autograd.grad(output.square().sum(), layer.in_proj_weight)

    found = results()
    monkeypatch.setattr(kernels, "run", lambda name, work: None)
    with mock.patch.object(numerics, "HOSTS", ("cpu",)):
        torch.testing.assert_close(found, results())


def test_it_can_be_mapped_and_compiled():
    layer, (cues, keys) = MemoryAttention().eval(), torch.randn(2, 3, 20, 4)
    expected = keys.gather(1, nearest(cues, keys)[..., None].expand_as(cues))
    assert torch.equal(torch.vmap(layer)(cues, keys), expected)
    assert torch.equal(torch.compile(layer, backend="eager", fullgraph=True)(cues, keys), expected)
