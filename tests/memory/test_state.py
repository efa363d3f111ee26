import copy
import io
import pickle
import tempfile
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from torch import nn

from tests.support import filled, noisy, same_state, snapshot
from torch_tln import AssociativeMemory
from torch_tln.codec import consolidation

POOL = torch.randn(14, 24, generator=torch.Generator().manual_seed(0))


class AgainstADictionary(RuleBasedStateMachine):
    @initialize(
        encoder=st.sampled_from(["pinv", "nearest"]), capacity=st.sampled_from([None, 1, 5])
    )
    def build(self, encoder, capacity):
        self.memory = AssociativeMemory(24, value_shape=(), encoder=encoder, capacity=capacity)
        self.model, self.next_id, self.capacity = {}, 0, capacity or len(POOL)

    @rule(rows=st.lists(st.integers(0, len(POOL) - 1), max_size=8))
    def store(self, rows):
        expected = []
        for row in rows:
            if row not in self.model:
                self.model[row], self.next_id = self.next_id, self.next_id + 1
                self.model = dict(list(self.model.items())[-self.capacity :])
            expected.append(self.model[row])
        with mock.patch.object(consolidation, "REFIT_STEPS", 10):
            assert self.memory.store(POOL[rows], rows).tolist() == expected

    @precondition(lambda self: self.model)
    @rule(data=st.data())
    def forget(self, data):
        rows = data.draw(st.sets(st.sampled_from(sorted(self.model))))
        with mock.patch.object(consolidation, "REFIT_STEPS", 10):
            self.memory.forget([self.model.pop(row) for row in rows])

    @precondition(lambda self: self.model)
    @rule()
    def consolidate(self):
        before = self.memory.certify().radius.min()
        with mock.patch.object(consolidation, "STEPS", 20):
            self.memory.consolidate(progress=False)
        assert self.memory.certify().radius.min() >= before

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.memory.save(Path(folder) / "memory")
            self.memory = AssociativeMemory.load(Path(folder) / "memory")

    @invariant()
    def agrees(self):
        assert self.memory.ids.tolist() == list(self.model.values())
        if self.model:
            result = self.memory.recall(POOL[list(self.model)])
            assert (
                dict(zip(result.value.tolist(), result.index.tolist(), strict=True)) == self.model
            )


TestAgainstADictionary = AgainstADictionary.TestCase
TestAgainstADictionary.settings = settings(max_examples=40, stateful_step_count=25)
TestAgainstADictionary.pytestmark = [pytest.mark.slow]


@pytest.mark.slow
def test_a_full_memory_neither_grows_nor_drifts(encoder):
    memory, stream, sizes = (
        AssociativeMemory(32, encoder=encoder, capacity=8),
        torch.randn(600, 32),
        [],
    )
    for pattern in stream:
        memory.store(pattern)
        sizes.append(len(pickle.dumps(memory)) if len(sizes) % 25 == 0 else 0)
    assert max(sizes[300:]) <= 1.05 * max(sizes[:300])
    assert memory.ids.tolist() == list(range(592, 600))
    assert torch.equal(
        memory.certify().radius, filled(stream[-8:], encoder=encoder).certify().radius
    )


@pytest.mark.parametrize("how", ["forget", "evict", "refuse"])
def test_nothing_remains_of_a_pattern_that_is_gone(encoder, how, tmp_path):
    keys, values = torch.randn(14, 40), torch.randn(14, 5)
    memory = filled(keys[:10], values[:10], value_shape=5, encoder=encoder, capacity=11)
    memory.store(keys[10], values[10])
    memory(keys)
    gone = {"forget": 4, "evict": 0, "refuse": 12}[how]
    if how == "forget":
        memory.forget(4)
    elif how == "evict":
        memory.store(keys[11], values[11])
    else:
        with pytest.raises(ValueError, match="different value"):
            memory.store(keys[[12, 3]], values[[12, 2]])
    memory.save(tmp_path / "m")
    for blob in (pickle.dumps(memory), (tmp_path / "m").read_bytes()):
        assert keys[3].numpy().tobytes() in blob
        assert keys[gone].numpy().tobytes() not in blob
        assert values[gone].numpy().tobytes() not in blob


@pytest.mark.parametrize(
    ("ids", "message"), [([1, 7], "id 7"), (-1, "id -1"), ([1.0], "integers"), ([True], "integers")]
)
def test_forgetting_a_wrong_id_forgets_nothing(images, ids, message):
    memory = filled(images[:3])
    with pytest.raises(ValueError, match=message):
        memory.forget(ids)
    assert len(memory) == 3


def through_torch_save(thing):
    file = io.BytesIO()
    torch.save(thing, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=isinstance(thing, dict))


def through_a_parent(memory, **options):
    fresh = nn.Sequential(nn.Identity(), AssociativeMemory(784, encoder=memory._state.encoder_name))
    state = through_torch_save(nn.Sequential(nn.Identity(), memory).state_dict())
    fresh.load_state_dict(state, **options)
    return fresh[1]


COPIES = {
    "deepcopy": copy.deepcopy,
    "deepcopy in inference mode": torch.inference_mode()(copy.deepcopy),
    "pickle": lambda memory: pickle.loads(pickle.dumps(memory)),
    "torch.save": through_torch_save,
    "state dict": through_a_parent,
    "assigned state dict": lambda memory: through_a_parent(memory, assign=True),
    "double": lambda memory: copy.deepcopy(memory).double(),
    "half": lambda memory: copy.deepcopy(memory).half(),
    "bfloat16": lambda memory: copy.deepcopy(memory).to(torch.bfloat16),
}


@pytest.mark.parametrize("clone", COPIES.values(), ids=COPIES)
def test_a_copy_is_whole_independent_and_goes_on_storing(images, encoder, clone):
    memory = filled(images[:6], encoder=encoder, epsilon=0.8)
    memory.store(images[6])
    memory.forget([1, 6])
    before, twin = snapshot(memory), clone(memory)
    assert twin.network.chain == memory.network.chain
    assert twin.store(images[[7, 0]]).tolist() == [7, 0]
    rows = [0, 2, 3, 4, 5, 7]
    result = twin.recall(noisy(images[rows], 0.2))
    assert result.index.tolist() == rows
    assert torch.equal(result.value, images[rows].to(twin.dtype))
    assert twin.certify().radius.min() > 0.1
    assert same_state(snapshot(memory), before)


def test_a_state_dict_is_not_changed_by_later_stores(images, encoder):
    memory = filled(images[:4], encoder=encoder, capacity=5)
    memory.store(images[4])
    state = memory.state_dict()
    memory.store(images[5])
    memory.load_state_dict(state)
    assert torch.equal(memory.keys, images[:5])


def test_a_cast_that_would_lose_patterns_is_refused(images, encoder):
    memory = filled(images[:3] * 1e6, encoder=encoder)
    with pytest.raises(ValueError, match=r"too large for torch\.float16"):
        memory.half()
    assert torch.equal(memory(images[:3] * 1e6), images[:3] * 1e6)


@pytest.mark.parametrize(
    ("options", "damage", "message"),
    [
        ({"shape": 783}, {}, "shape"),
        ({"encoder": "nearest"}, {}, "encoder"),
        ({"capacity": 2}, {}, "capacity"),
        ({}, {"ids": torch.tensor([0, 0, 1])}, "ids"),
        ({}, {"keys": torch.zeros(2, 784)}, "keys"),
        ({}, {"keys": torch.full((3, 784), torch.nan)}, "NaN"),
        ({}, {"header": torch.zeros(3, dtype=torch.uint8)}, "header"),
        ({}, {"encoder.trained": torch.ones(2, 2)}, "trained"),
    ],
)
def test_a_state_that_does_not_fit_changes_nothing(images, options, damage, message):
    memory = AssociativeMemory(**{"shape": 784, **options})
    memory.store(torch.rand(memory.shape))
    before = snapshot(memory)
    with pytest.raises(RuntimeError, match=message):
        memory.load_state_dict(filled(images[:3]).state_dict() | damage)
    assert same_state(snapshot(memory), before)


def test_a_checkpoint_without_the_memory_leaves_it_alone(images):
    model = nn.Sequential(filled(images[:3]))
    assert "0.keys" in model.load_state_dict({}, strict=False).missing_keys
    assert torch.equal(model(images[:3]), images[:3])
