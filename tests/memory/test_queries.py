"""Strangers, top-k, cosine and edits, against plain float64 arithmetic."""

import copy
import itertools

import faiss
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import filled, noisy, same_state, seeds, snapshot, true_distances
from torch_tln import AssociativeMemory

metrics = pytest.mark.parametrize("metric", ["l2", "cosine"])


def nearest(keys, values=None, **options):
    return filled(keys, values, encoder="nearest", **options)


@given(
    st.integers(1, 40),
    st.integers(1, 50),
    st.sampled_from(["l2", "cosine"]),
    st.sampled_from([None, 1, 7]),
    st.sampled_from([1e-20, 1, 1e20]),
    seeds,
)
def test_search_is_a_stable_sort_of_the_distances(count, k, metric, masks, scale, seed):
    torch.manual_seed(seed)
    keys, cues = (scale * torch.randn(n, 12) for n in (count + 3, 7))
    mask = None if masks is None else (torch.rand(masks, 12) < 0.5) | (torch.arange(12) < 2)
    memory = nearest(keys, metric=metric, capacity=count + 1)
    memory.forget(memory.ids[count // 2])
    found = memory.search(cues, k, mask=mask)
    distance, rows = true_distances(cues, memory.keys, metric, mask).sort(stable=True)
    assert torch.equal(found.index[:, :count], memory.ids[rows[:, :k]])
    atol = 1e-6 * (metric == "cosine")
    torch.testing.assert_close(
        found.distance[:, :count].double(), distance[:, :k], rtol=1e-5, atol=atol
    )
    assert (found.index[:, count:] == -1).all()
    assert (found.distance[:, count:] == torch.inf).all()


@pytest.mark.parametrize("mask", [None, torch.arange(6) > 1])
def test_ties_in_a_search_go_to_the_oldest(mask):
    codes = torch.tensor(list(itertools.product((0.0, 1.0), repeat=6)))[torch.randperm(64)]
    expected = true_distances(codes, codes, "l2", mask).sort(stable=True).indices
    assert torch.equal(nearest(codes).search(codes, 30, mask=mask).index, expected[:, :30])


def test_search_gives_the_answers_of_faiss_with_any_encoder(images, encoder):
    index, cues = faiss.IndexFlatL2(784), noisy(images[:100], 0.5)
    index.add(images[:200].numpy())
    squares, rows = map(torch.from_numpy, index.search(cues.numpy(), 10))
    found = filled(images[:200], encoder=encoder).search(cues.view(4, 25, 28, 28), 10)
    assert torch.equal(found.index, rows.view(4, 25, 10))
    torch.testing.assert_close(found.distance.flatten(0, 1), squares.sqrt(), rtol=1e-4, atol=0)


def test_cosine_compares_directions_and_returns_the_keys_as_stored():
    keys = torch.tensor([[9.0, 0, 0], [0.1, 0.1, 0.1], [3, 3, 3]])
    memory = nearest(keys, metric="cosine")
    result = memory.recall([[1e-9, 0, 0], [50, 50, 50], [0, 0, 0]])
    assert result.index.tolist() == [0, 1, -1]
    assert torch.equal(result.value[:2], keys[:2])
    assert memory.recall([[0, 0, 0], [1, 0, 0]], solver="rk4").index.tolist() == [-1, 0]
    assert memory.search([0, 0, 0], 1).index == -1
    assert memory.search([-1, 0, 0], 3).distance.tolist() == pytest.approx([1 + 3**-0.5] * 2 + [2])
    with pytest.raises(ValueError, match="no direction"):
        memory.store([[1, 2, 3], [0, 0, 0]])
    assert len(memory) == 3
    with pytest.raises(ValueError, match='needs encoder="nearest"'):
        AssociativeMemory(3, metric="cosine")
    with pytest.raises(RuntimeError, match="metric"):
        nearest(keys).load_state_dict(memory.state_dict())


def test_a_masked_cosine_recall_compares_the_observed_directions(images):
    keys, mask = images[:100] * (1 + 9 * torch.rand(100, 1)), torch.arange(784) < 392
    memory = nearest(keys, metric="cosine")
    cues = noisy(images[:100], 0.5).requires_grad_()
    result = memory.recall(cues, mask=mask)
    assert torch.equal(result.index, true_distances(cues, keys, "cosine", mask[None]).argmin(1))
    assert torch.autograd.grad(result.value.sum(), cues)[0][:, :392].any()
    assert not memory.recall(cues * ~mask, mask=mask).converged.any()


@pytest.mark.parametrize("mask", [None, torch.arange(784) % 3 > 0])
@pytest.mark.parametrize(
    ("kind", "metric"), [("pinv", "l2"), ("nearest", "l2"), ("nearest", "cosine")]
)
def test_a_cue_beyond_its_limit_is_a_stranger(images, kind, metric, mask):
    memory = filled(images[:12], encoder=kind, metric=metric, labels=range(12), capacity=10)
    cues = images[2:12] + torch.linspace(0, 0.2, 10)[:, None] * torch.randn(10, 784)
    distance = true_distances(cues, images[2:12], metric, mask).diagonal()
    each = (distance + 1e-6) * torch.tensor([1.01, 0.99]).repeat(5)
    for within in (distance[4:6].mean().item(), each, each.tolist()):
        expected = torch.where(distance <= torch.as_tensor(within), memory.ids, -1)
        assert 0 < (expected < 0).sum() < 10
        result = memory.recall(cues, mask=mask, within=within)
        assert torch.equal(result.index, expected)
        assert torch.equal(memory.classify(cues, mask=mask, within=within), expected)
        assert torch.equal(memory(cues, mask=mask, within=within), result.value)
        assert not result.value[expected < 0].any()
        assert not result.similarity[expected < 0].any()
    reported = memory.search(cues, 1, mask=mask).distance[:, 0]
    assert memory.recall(cues, mask=mask, within=reported).converged.all()
    assert memory.recall(memory.keys, within=0).converged.all()


@pytest.mark.parametrize("within", [-1, float("nan"), [1, 2], torch.ones(3, 1), "far", True])
def test_a_bad_limit_is_named(within):
    with pytest.raises(ValueError, match="within"):
        nearest(torch.eye(3))(torch.eye(3), within=within)


@metrics
def test_with_a_limit_an_empty_memory_finds_only_strangers(metric):
    memory, cues = AssociativeMemory(4, encoder="nearest", metric=metric), torch.randn(2, 4)
    assert memory.recall(cues, within=1, mask=torch.ones(4)).index.tolist() == [-1, -1]
    assert memory.classify(cues, within=1) == [None, None]
    assert memory.classify(cues, within=1, default=7).tolist() == [7, 7]
    assert memory.certify(cues, within=1).radius.tolist() == [0, 0]
    assert memory.search(cues, 2).index.tolist() == [[-1, -1]] * 2
    assert not memory.lookup([-1]).key.any()
    output = memory(cues.requires_grad_(), within=1, default=cues)
    assert torch.equal(output, cues)
    assert torch.autograd.grad(output.sum(), cues)[0].tolist() == [[1] * 4] * 2


@metrics
def test_a_default_broadcasts_and_takes_the_strangers_gradient(metric):
    memory = nearest(torch.eye(4)[:3], torch.randn(3, 2, 5), value_shape=(2, 5), metric=metric)
    cues = torch.tensor([[0.9, 0, 0, 0.1], [0, 0, 0, 1]], requires_grad=True)
    default = torch.randn(5, requires_grad=True)
    output = memory(cues, within=0.3, default=default)
    assert torch.equal(output, torch.stack([memory.values[0], default.expand(2, 5)]))
    output.sum().backward()
    assert (default.grad.tolist(), cues.grad.any(1).tolist()) == ([2] * 5, [True, False])
    assert not torch.autograd.grad(memory(cues, within=0.3).sum(), cues)[0][1].any()
    assert memory(cues, within=0.3, default=torch.nan).isnan().all(2).all(1).tolist() == [
        False,
        True,
    ]
    for bad in (torch.ones(2), torch.ones(3, 2, 2, 5)):
        with pytest.raises(ValueError, match="broadcast"):
            memory(cues, within=0.3, default=bad)


def test_a_default_works_for_one_cue_and_one_number():
    assert nearest(torch.eye(2), [5, 6], value_shape=())([9, 9], within=1, default=7) == 7


def test_a_stranger_gets_the_default_label():
    cues = torch.tensor([[1.0, 0], [-5, -5]])
    numbers, names = (nearest(torch.eye(2), labels=labels) for labels in ([-1, 1], ["a", "b"]))
    assert numbers.classify(cues, within=1, default=0).tolist() == [-1, 0]
    assert numbers.classify(cues, within=1, default=[8, 9]).tolist() == [-1, 9]
    assert names.classify(cues, within=1) == ["a", None]
    assert names.classify(cues, within=1, default="?") == ["a", "?"]
    with pytest.raises(ValueError, match="default must be"):
        numbers.classify(cues, within=1, default="?")


@pytest.mark.parametrize("labels", [None, [5, 6, 7], ["a", "b", "c"]])
def test_lookup_takes_ids_of_any_shape(labels):
    keys, values = torch.randn(3, 2, 2), torch.randn(3)
    memory = nearest(keys, values, value_shape=(), labels=labels, capacity=2)
    found = memory.lookup([[2, -1], [1, 2]])
    assert torch.equal(
        found.key, torch.stack([keys[2], 0 * keys[0], keys[1], keys[2]]).view(2, 2, 2, 2)
    )
    assert found.value.tolist() == [[values[2], 0], [values[1], values[2]]]
    label = found.label.tolist() if isinstance(found.label, torch.Tensor) else found.label
    none = -1 if labels and labels[0] == 5 else None
    assert label == (labels and [[labels[2], none], labels[1:]])
    assert memory.lookup(1).key.shape == (2, 2)
    assert memory.lookup([]).value.shape == (0,)
    for bad in (0, 3, -2, 1.0):
        with pytest.raises(ValueError, match=r"id -?\d|integers"):
            memory.lookup(bad)


def test_update_changes_values_and_labels_and_nothing_else(encoder, tmp_path):
    keys = torch.randn(4, 16)
    memory = filled(keys, torch.zeros(4, 2), value_shape=2, labels="old", encoder=encoder)
    memory.forget(0)
    radius, twin, state = memory.certify().radius, copy.deepcopy(memory), memory.state_dict()
    memory.update([3, 1, 3], values=[[9, 9], [1, 1], [3, 3]])
    memory.update(2, labels="new")
    assert memory(keys[1:]).tolist() == [[1, 1], [0, 0], [3, 3]]
    assert memory.decoder(memory.network.attractors(0)).tolist() == [1, 1]
    assert memory.classify(keys[1:]) == ["old", "new", "old"]
    assert torch.equal(memory.certify().radius, radius)
    assert memory.store(keys[1], [1, 1], labels="old") == 1
    assert same_state(snapshot(twin), state)
    before = snapshot(memory)
    for ids, options, message in [
        ([1, 0], {"labels": "x"}, "id 0"),
        (-1, {"labels": "x"}, "id -1"),
        (1, {}, "nothing to update"),
        (1, {"values": [5, 5], "labels": 3}, "integer labels"),
        (1, {"values": [5, torch.nan], "labels": "x"}, "NaN"),
        ([1, 2], {"values": [5, 5]}, "2 patterns and 1 values"),
    ]:
        with pytest.raises(ValueError, match=message):
            memory.update(ids, **options)
    assert same_state(snapshot(memory), before)
    with pytest.raises(ValueError, match="value_shape=None"):
        filled(keys).update(0, values=keys[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"among": [0, 7]}, "id 7"),
        ({"among": [True, False, True]}, r"memory.ids\[mask\]"),
        ({"exclude": [0, 1]}, "one id for each cue"),
        ({"exclude": [0, 1, 7]}, "id 7"),
    ],
)
def test_a_bad_filter_is_named(options, message):
    memory = nearest(torch.eye(3))
    for call in (memory, memory.certify, lambda cues, **given: memory.search(cues, 1, **given)):
        with pytest.raises(ValueError, match=message):
            call(torch.eye(3), **options)


def test_other_encoders_take_a_filter_and_a_vote_only_through_search():
    memory, cues = filled(torch.eye(3), labels=[4, 5, 5]), torch.eye(3)
    assert memory.search(cues, 1, among=[1, 2], exclude=1).index.tolist() == [[2]] * 3
    assert memory.classify(cues, k=3).tolist() == [5] * 3
    for call in (memory, memory.recall, memory.classify, memory.certify):
        with pytest.raises(ValueError, match='only with encoder="nearest"'):
            call(cues, among=[1, 2])


def test_a_filter_that_is_used_again_sees_changes_to_the_memory_and_to_itself():
    keys, among = torch.randn(40, 3), torch.tensor([5, 9, 30])
    memory = nearest(keys)
    assert memory.search(keys[9], 1, among=among).index == 9
    memory.update(5, keys=keys[9] + 1e-3)
    among[1] = 2
    assert memory.search(keys[9], 1, among=among).index == 5


def test_a_filter_works_under_vmap():
    memory, cues = nearest(torch.randn(9, 4)), torch.randn(5, 4)
    best = memory.recall(cues).index
    mapped = torch.func.vmap(
        lambda cue, id_: memory.recall(cue, exclude=id_, among=[0, 1, 2]).index
    )
    assert torch.equal(mapped(cues, best), memory.recall(cues, exclude=best, among=[0, 1, 2]).index)


def test_the_mask_of_a_masked_array_is_honoured():
    memory = nearest(torch.tensor([[0.0, 0, 0], [1, 1, 9]]), labels=[4, 5])
    cues = np.ma.masked_invalid([[1, 1, np.nan], [0, 0.1, 0]])
    assert memory.classify(cues).tolist() == [5, 4]
    assert memory.search(cues, 1).distance[0] == 0
    assert memory.certify(cues).radius[0] == pytest.approx(0.5**0.5)
    with pytest.raises(ValueError, match="masked array, and there is a `mask` too"):
        memory(cues, mask=[1, 1, 1])


@pytest.mark.parametrize("forgotten", [[], [0, 1], [7, 500], range(100, 400)])
def test_a_filter_gives_one_answer_before_and_after_its_keys_are_copied(forgotten):
    memory, cues = filled(torch.randn(1000, 6), encoder="nearest"), torch.randn(3, 6)
    memory.forget(forgotten)
    places = torch.randperm(len(memory))[:150]
    among = memory.ids[places]
    expected, copied = among[torch.cdist(cues, memory.keys[places]).argsort()[:, :4]], []
    for _ in range(3):
        assert torch.equal(memory.search(cues, 4, among=among).index, expected)
        copied.append(memory._state.index._subset is not None)
    assert copied == [False, True, True]
    for unknown in 1000, -7, *forgotten[:1]:
        with pytest.raises(ValueError, match=f"id {unknown}"):
            memory.search(cues, 4, among=[*among.tolist(), unknown])
