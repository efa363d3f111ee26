"""Repeated keys, and edits that leave holes, against a plain list of rows."""

import copy
import gc
import warnings

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from tests.search.paths import force
from tests.support import filled, same_state, snapshot, true_distances
from torch_tln import AssociativeMemory, ClosedLoop
from torch_tln.control import Trigger
from torch_tln.memory import table
from torch_tln.search import byte_prefilter

POOL = torch.randn(60, 5, generator=torch.Generator().manual_seed(0))
rows_of_pool = st.integers(0, len(POOL) - 1)


class AgainstAList(RuleBasedStateMachine):
    """`model` maps each id to its row of the pool, oldest first."""

    @initialize(
        duplicates=st.sampled_from(["merge", "keep", "replace"]),
        capacity=st.sampled_from([None, 1, 30]),
        metric=st.sampled_from(["l2", "cosine"]),
        name=st.sampled_from([int, str]),
    )
    def build(self, duplicates, capacity, metric, name):
        options = {"duplicates": duplicates, "capacity": capacity, "metric": metric}
        self.memory = AssociativeMemory(5, encoder="nearest", **options)
        self.model, self.next_id, self.name = {}, 0, name
        self.store(range(40))

    @rule(rows=st.lists(rows_of_pool, max_size=5))
    def store(self, rows):
        expected, duplicates = [], self.memory.duplicates
        for row in rows:
            old = next((id_ for id_, held in self.model.items() if held == row), None)
            if old is not None and duplicates == "merge":
                expected.append(old)
                continue
            self.model.pop(old if duplicates == "replace" else None, None)
            self.model[self.next_id] = row
            self.model = dict(list(self.model.items())[-(self.memory.capacity or 999) :])
            expected.append(self.next_id)
            self.next_id += 1
        assert self.memory.store(POOL[list(rows)], labels=self.labels(rows)).tolist() == expected

    @precondition(lambda self: self.model)
    @rule(data=st.data())
    def forget(self, data):
        ids = data.draw(st.lists(st.sampled_from(list(self.model)), min_size=1, max_size=2))
        self.memory.forget(ids)
        self.model = {id_: row for id_, row in self.model.items() if id_ not in ids}

    @precondition(lambda self: self.model)
    @rule(data=st.data(), row=rows_of_pool)
    def update(self, data, row):
        id_ = data.draw(st.sampled_from(list(self.model)))
        taken = any(held == row and other != id_ for other, held in self.model.items())
        if taken and self.memory.duplicates != "keep":
            with pytest.raises(ValueError, match="same key"):
                self.memory.update(id_, keys=POOL[row])
        else:
            self.memory.update(id_, keys=POOL[row], labels=self.labels([row]))
            self.model[id_] = row

    @precondition(lambda self: self.model)
    @rule(row=rows_of_pool)
    def interrupted(self, row):
        def interrupt(kept):
            raise KeyboardInterrupt

        memory, ids = self.memory, list(self.model)
        memory.encoder.fit = interrupt
        for change in (
            lambda: memory.forget(ids[row % len(ids)]),
            lambda: memory.update(ids[0], keys=POOL[row] + 1, labels=self.name(9)),
            lambda: memory.store(POOL[row] + 1, labels=self.name(9)),
        ):
            with pytest.raises(KeyboardInterrupt):
                change()
        del memory.encoder.fit

    @rule()
    def copy(self):
        self.memory = copy.deepcopy(self.memory)

    def labels(self, rows):
        return [self.name(row % 3) for row in rows]

    @invariant()
    def agrees(self):
        memory, ids, rows = self.memory, list(self.model), list(self.model.values())
        assert memory.ids.tolist() == ids
        assert torch.equal(memory.keys, POOL[rows])
        assert torch.equal(memory.encoder.keys, memory.decoder.values)
        assert memory.find(self.name(1)).tolist() == [i for i in ids if self.model[i] % 3 == 1]
        order = true_distances(POOL[::6], POOL[rows], memory.metric).argsort(stable=True)[:, :4]
        assert torch.equal(memory.search(POOL[::6], 4).index[:, : len(ids)], memory.ids[order])
        if ids:
            assert torch.equal(memory.encoder.locate(POOL[::6]), order[:, 0])
        held = memory._state.table
        assert held.checksum() == held._hash(held.all_rows())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some patterns repeat")
@pytest.mark.parametrize("path", ["bytes", "float"])
def test_any_history_gives_what_a_list_of_rows_does(path, monkeypatch):
    force(path, monkeypatch)
    AgainstAList.TestCase.settings = settings(max_examples=20, stateful_step_count=20)
    AgainstAList.TestCase().runTest()


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("mask", [None, [1, 1, 0]])
def test_with_thousands_of_equal_keys_a_search_is_a_stable_sort(metric, mask):
    keys = torch.tensor([[1.0, 2, 3], [4, 1, 3], [1, 5, 2], [7, 3, 1]])[torch.randint(4, (6000,))]
    memory = filled(keys, encoder="nearest", duplicates="keep", metric=metric)
    cues, mask = keys[:30] + (torch.arange(30) % 2)[:, None] * 0.3, mask and torch.tensor(mask)
    expected = true_distances(cues, keys, metric, mask).argsort(stable=True)
    assert torch.equal(memory.search(cues, 7, mask=mask).index, expected[:, :7])
    left_out = memory.search(cues, 7, mask=mask, exclude=expected[:, 0])
    assert torch.equal(left_out.index, expected[:, 1:8])
    odd = memory.search(cues, 7, mask=mask, among=memory.ids[1::2])
    assert torch.equal(odd.index, expected[expected % 2 == 1].view(30, -1)[:, :7])


def test_equal_keys_leave_no_radius_to_an_id_but_do_to_their_label():
    keys = torch.tensor([[0.0], [0], [4], [4]])
    memory = filled(keys, encoder="nearest", duplicates="keep", labels=[0, 0, 1, 2])
    assert memory.certify().radius.tolist() == [0] * 4
    assert memory.certify(keep="label").radius.tolist() == pytest.approx([2, 2, 0, 0])
    left_out = memory.certify(exclude=memory.ids, among=[0, 2])
    assert (left_out.index.tolist(), left_out.radius[1].item()) == ([2, 0, 0, 2], pytest.approx(2))


def test_repeats_in_a_batch_are_named_or_warned_of_once():
    memory = AssociativeMemory(2, encoder="nearest")
    with pytest.raises(
        ValueError, match=r'Rows 0 and 2 .* different label.*duplicates="keep"'
    ) as e:
        memory.store([[1, 2], [3, 4], [1, 2]], labels=[0, 0, 1])
    assert "update" not in str(e.value)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="not row numbers"):
            memory.store([[1, 2], [1, 2]])
        assert len(memory) == 0
        with pytest.warns(UserWarning, match="not row numbers"):
            assert memory.store([[1, 2], [1, 2]]).tolist() == [0, 0]
        assert memory.store([[1, 3], [1, 3]]).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("options", "message"), [({"duplicates": "keep"}, '"nearest"'), ({"duplicates": "x"}, "one of")]
)
def test_a_bad_choice_of_duplicates_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        AssociativeMemory(3, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pinv", "cone", "nearest"])
def test_new_keys_give_the_memory_that_would_have_stored_them(kind):
    keys = torch.randn(7, 30)
    memory = filled(keys[:5], encoder=kind, labels=range(5))
    memory.update([0, 1, 3, 3], keys=keys[[1, 0, 5, 6]])
    fresh = filled(keys[[1, 0, 2, 6, 4]], encoder=kind, labels=range(5))
    assert same_state(snapshot(memory), snapshot(fresh))
    assert torch.equal(memory.certify().radius, fresh.certify().radius)
    assert memory.store(keys[[6, 3]], labels=3).tolist() == [3, 5]


@pytest.mark.parametrize(
    ("ids", "keys", "message"),
    [
        ([0, 1], torch.eye(4)[[3, 3]], "ids 0 and 1 the same key"),
        (0, torch.eye(4)[1], "ids 1 and 0 the same key"),
        (0, [0, 1, 1, 0], "linearly dependent"),
        ([0, 1], torch.eye(4)[3], "2 ids and 1 keys"),
        (0, [torch.nan] * 4, "NaN"),
        (9, torch.eye(4)[3], "id 9"),
    ],
)
def test_bad_new_keys_change_nothing(ids, keys, message):
    memory = filled(torch.eye(4)[:3])
    before = snapshot(memory)
    with pytest.raises(ValueError, match=message):
        memory.update(ids, keys=keys)
    assert same_state(snapshot(memory), before)
    assert memory.store(torch.eye(4)).tolist() == [0, 1, 2, 3]
    assert torch.equal(memory(torch.eye(4)), torch.eye(4))


def test_one_edit_neither_copies_nor_hashes_the_other_rows(monkeypatch):
    memory, hashed = filled(torch.randn(400, 8), encoder="nearest"), []
    memory.store(torch.randn(8))
    sha256, storage = table.hashlib.sha256, memory._state.table.keys.untyped_storage()
    monkeypatch.setattr(table.hashlib, "sha256", lambda row: hashed.append(1) or sha256(row))
    for step in range(10):
        memory.forget(100 + step)
        memory.store(torch.randn(8))
        memory.update(200, keys=torch.randn(8))
    assert len(hashed) == 20
    assert memory._state.table.keys.untyped_storage().data_ptr() == storage.data_ptr()


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("change", ["forget", "update"])
def test_an_edit_erases_a_row_from_every_array_at_once(metric, change, monkeypatch):
    def arrays(secret):
        keys = POOL.clone()
        keys[3] = secret
        labels = [str(key.tolist()) for key in keys]
        memory = filled(keys, encoder="nearest", metric=metric, labels=labels)
        for path in ("bytes", "float")[not byte_prefilter.is_available() :]:
            with monkeypatch.context() as patch:
                force(path, patch)
                memory.search(POOL, 1)
        for _ in range(2):
            memory.search(POOL, 1, among=[3, 4])
        memory.forget(3) if change == "forget" else memory.update(3, keys=[1] * 5, labels="")
        found, waiting, seen = [], [memory._state.table, memory._state.index], set()
        while waiting:
            part = waiting.pop()
            if isinstance(part, torch.Tensor):
                found.append(bytes(part.untyped_storage()))
            elif isinstance(part, np.ndarray | str | bytes):
                found.append(part.tobytes() if isinstance(part, np.ndarray) else part)
            elif id(part) not in seen and not isinstance(part, type):
                seen.add(id(part))
                waiting += (
                    [*part, *part.values()] if isinstance(part, dict) else gc.get_referents(part)
                )
        return set(found)

    assert arrays(torch.randn(5)) == arrays(torch.randn(5))


def test_the_closed_loop_stores_a_familiar_pattern_only_once():
    trigger = Trigger(duration=6, tau_latch=2.5, tau_rise=0.5, tau_decay=0.5)
    memory = AssociativeMemory(4, encoder="nearest", duplicates="keep")
    assert ClosedLoop(memory, trigger=trigger).learn(torch.eye(4)[[0, 0]]).index.tolist() == [0, 0]
    assert len(memory) == 1
