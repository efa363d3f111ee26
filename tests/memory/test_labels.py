import copy
import json
import pickle

import numpy as np
import pytest
import torch
from safetensors import safe_open

from tests.support import filled, noisy, same_state, snapshot
from torch_tln import AssociativeMemory, ClosedLoop
from torch_tln.control import Trigger

KEYS = torch.randn(8, 24, generator=torch.Generator().manual_seed(0))
NUMBERS = [2**62 + 1, -7, 0, -7]
NAMES = ["refund", "", "Zoë 猫\0", "refund"]
either_kind = pytest.mark.parametrize("labels", [NUMBERS, NAMES], ids=["numbers", "names"])


def listed(labels):
    return labels.tolist() if isinstance(labels, torch.Tensor) else labels


@either_kind
@pytest.mark.filterwarnings("ignore:Casting")
def test_labels_survive_casts_copies_and_files(encoder, labels, tmp_path):
    memory = filled(KEYS[:4], labels=labels, encoder=encoder).bfloat16().type(torch.float64)
    memory.save(tmp_path / "m")
    loaded = AssociativeMemory(24, encoder=encoder)
    loaded.load_state_dict(memory.state_dict())
    for one in (loaded, AssociativeMemory.load(tmp_path / "m"), pickle.loads(pickle.dumps(memory))):
        assert listed(one.labels) == listed(one.classify(noisy(KEYS[:4], 0.05))) == labels
        assert listed(one.classify(KEYS[:4].view(2, 2, 24))) == [labels[:2], labels[2:]]
        assert listed(one.classify(KEYS[2])) == labels[2]
    loaded.load_state_dict(filled(KEYS[:2], encoder=encoder).state_dict())
    assert loaded.labels is None


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (torch.tensor([[3], [4]], dtype=torch.uint8), [3, 4]),
        (np.array([3, 4], ">i2"), [3, 4]),
        ([torch.tensor(3), np.int64(4)], [3, 4]),
        (range(2), [0, 1]),
        ([True, False], [1, 0]),
        (7, [7, 7]),
        ("cat", ["cat", "cat"]),
        (("a", np.str_("bc")), ["a", "bc"]),
        (np.array(["a", "bc"]), ["a", "bc"]),
    ],
)
def test_labels_come_in_any_container(given, expected):
    labels = listed(filled(KEYS[:2], labels=given).labels)
    assert (labels, list(map(type, labels))) == (expected, list(map(type, expected)))


@pytest.mark.parametrize(
    ("rows", "labels", "message"),
    [
        ([4, 5], None, "integer labels, but these have no labels"),
        ([4, 5], ["a", "b"], "these have string labels"),
        ([4, 5], [1, "b"], "all integers or all strings"),
        ([4, 5], [1.0, 2.5], "64-bit integers or strings"),
        ([4, 5], [1, 2**63], "64-bit"),
        ([4, 5], [1, None], "not None"),
        ([4, 5], [1], "2 patterns and 1 labels"),
        ([4, 1], [1, 5], r"different label \(id 1\).*update"),
        ([4, 4], [1, 2], "different label"),
    ],
)
def test_bad_labels_store_nothing(encoder, rows, labels, message):
    memory = filled(KEYS[:4], labels=NUMBERS, encoder=encoder, capacity=5)
    before = snapshot(memory)
    with pytest.raises(ValueError, match=message):
        memory.store(KEYS[rows], labels=labels)
    assert same_state(snapshot(memory), before)
    assert memory.store(KEYS[[1, 4]], labels=[-7, 9]).tolist() == [1, 4]


def test_labels_can_be_added_to_a_memory_without_them():
    memory = filled(KEYS[:2])
    for call in (lambda: memory.classify(KEYS), lambda: memory.certify(keep="label")):
        with pytest.raises(ValueError, match="labels"):
            call()
    for call in (lambda: memory.store(KEYS[2], labels=1), lambda: memory.update(0, labels=1)):
        with pytest.raises(ValueError, match=r"update\(memory.ids"):
            call()
    memory.update(memory.ids, labels=[5, 6])
    assert memory.classify(KEYS[:2]).tolist() == [5, 6]
    memory.forget(memory.ids)
    memory.store(KEYS[0], labels="other")
    assert memory.labels == ["other"]


def test_a_label_leaves_with_its_pattern_but_stays_in_a_copy(encoder):
    memory = filled(KEYS[:3], labels=["evicted", "forgotten", "kept"], encoder=encoder, capacity=3)
    twin = copy.deepcopy(memory)
    memory.store(KEYS[3], labels="new")
    with pytest.raises(ValueError, match="different label"):
        memory.store(KEYS[[4, 3]], labels="refused")
    memory.forget(1)
    assert (memory.labels, twin.labels) == (["kept", "new"], ["evicted", "forgotten", "kept"])
    assert not any(word in pickle.dumps(memory) for word in (b"evicted", b"forgotten", b"refused"))


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({}, 1),
        ({"encoder": "nearest"}, 1),
        ({"labels": 3}, 2),
        ({"encoder": "nearest", "metric": "cosine"}, 2),
    ],
)
def test_only_a_memory_that_uses_something_new_writes_version_2(options, version, tmp_path):
    filled(KEYS, **options).save(tmp_path / "m")
    with safe_open(tmp_path / "m", "pt") as file:
        header = json.loads(bytes(file.get_tensor("header").tolist()))
        assert header["version"] == int(file.metadata()["version"]) == version
    assert ("labels" in header) == ("metric" in header) == (version == 2)


def test_the_closed_loop_learns_labels():
    trigger = Trigger(duration=6, tau_latch=2.5, tau_rise=0.5, tau_decay=0.5)
    loop = ClosedLoop(filled(KEYS[:1], labels="a"), trigger=trigger)
    assert loop.learn(KEYS[[1, 0]], labels=["b", "a"]).index.tolist() == [1, 0]
    assert loop.memory.labels == ["a", "b"]


@either_kind
def test_labels_compare_with_one_label_entry_by_entry(labels):
    memory = filled(KEYS[:4], labels=labels)
    same = [label == labels[3] for label in labels]
    for found in (memory.labels, memory.classify(KEYS[:4]), memory.lookup(memory.ids).label):
        assert (found == labels[3]).tolist() == same
        assert (found[1:] != labels[3]).tolist() == [not equal for equal in same[1:]]
    assert (memory.classify(KEYS[:4].view(2, 2, 24)) == labels[3]).tolist() == [same[:2], same[2:]]
    assert (memory.labels == labels[2]).tolist() == [False, False, True, False]
    memory.forget(memory.ids[memory.labels != labels[3]])
    assert listed(memory.labels) == [labels[3]] * 2


def test_string_labels_are_still_a_list(tmp_path):
    labels = filled(KEYS[:4], labels=NAMES).labels
    assert isinstance(labels, list)
    assert (labels == NAMES, NAMES == labels, labels != NAMES) == (True, True, False)  # noqa: SIM300
    assert json.loads(json.dumps(labels)) == NAMES
    torch.save({"labels": labels}, tmp_path / "labels")
    assert type(torch.load(tmp_path / "labels", weights_only=True)["labels"]) is list


@either_kind
def test_find_gives_the_ids_of_any_of_the_labels(labels):
    memory = filled(KEYS[:4], labels=labels)
    assert memory.find(labels[2]).tolist() == [2]
    for container in (list, set, lambda some: np.array(some, dtype=object)):
        assert memory.find(container(labels[:2])).tolist() == [0, 1, 3]
    assert memory.find([]).tolist() == memory.find(labels[3] * 3).tolist() == []
    assert AssociativeMemory(3).find(labels[0]).dtype == torch.long
    with pytest.raises(ValueError, match="such labels too"):
        memory.find("-7" if labels is NUMBERS else 0)
    with pytest.raises(ValueError, match="no labels"):
        filled(KEYS).find(labels[0])


@pytest.mark.parametrize("ids", ["b", ["b"], {"b"}, np.array(["b"]), np.array(["b"], dtype=object)])
def test_a_label_in_place_of_an_id_points_to_find(ids):
    memory = filled(KEYS[:2], labels=["a", "b"])
    for call in (memory.forget, memory.lookup, lambda ids: memory.search(KEYS, 1, among=ids)):
        with pytest.raises(ValueError, match=r"find\(label\)"):
            call(ids)


@pytest.mark.filterwarnings("error")
def test_a_stranger_that_looks_like_the_class_minus_one_is_warned_of():
    memory = filled(KEYS[:2], labels=[-1, 1])
    assert memory.classify(KEYS[:2], within=1).tolist() == [-1, 1]
    assert memory.classify(KEYS[:3], within=1, default=0).tolist() == [-1, 1, 0]
    with pytest.warns(UserWarning, match="`default`"):
        memory.classify(KEYS[:3], within=1)
    memory.forget(0)
    assert memory.classify(KEYS[:3], within=1).tolist() == [-1, 1, -1]
