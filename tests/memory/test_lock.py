"""Several threads and processes around one memory."""

import copy
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.support import filled, is_true
from torch_tln import AssociativeMemory, Encoder


@pytest.fixture
def _restless():
    """Makes Python switch threads as often as it can."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


@pytest.mark.usefixtures("_restless")
@pytest.mark.filterwarnings("ignore::torch_tln.FragileMemoryWarning")
@pytest.mark.parametrize("capacity", [None, 8])
def test_every_store_lands_and_every_reader_sees_a_whole_state(encoder, capacity):
    keys, given = torch.randn(61, 128), {}
    memory = filled(keys[:1], [0], value_shape=(), encoder=encoder, capacity=capacity)

    def write(rows):
        given.update((int(memory.store(keys[row], row)), row) for row in rows)

    with ThreadPoolExecutor(2) as pool:
        writers = [pool.submit(write, range(first, 61, 2)) for first in (1, 2)]
        results, copies = [], []
        while not all(writer.done() for writer in writers):
            results.append(memory.recall(keys))
            copies.append((memory.state_dict(), copy.deepcopy(memory)))
        for writer in writers:
            writer.result()
    assert sorted(given) == sorted(given.values()) == list(range(1, 61))
    assert len(results) > 1
    row_of = torch.tensor([0, *(given[id_] for id_ in range(1, 61))])
    for result in results:
        assert torch.equal(
            row_of[result.index][result.converged], result.value[result.converged].long()
        )
    for state, twin in copies:
        assert torch.equal(state["keys"], keys[row_of[state["ids"]]])
        assert torch.equal(twin(keys[row_of[twin.ids]]).long(), row_of[twin.ids])
    assert is_true(memory)


class Waiting(Encoder):
    """Calls `wait` in the middle of each recall."""

    def forward(self, cues):
        self.wait()
        return self.network.attractors(torch.cdist(cues, self.keys).argmin(1))


def test_recalls_run_side_by_side():
    memory = filled(torch.eye(3), encoder=Waiting())
    memory.encoder.wait = threading.Barrier(2, timeout=60).wait
    with ThreadPoolExecutor(2) as pool:
        assert [int(r.index) for r in pool.map(memory.recall, torch.eye(3)[1:])] == [1, 2]


def test_a_change_inside_a_recall_is_refused_and_does_not_hang():
    memory = filled(torch.eye(3), encoder=Waiting())
    memory.encoder.wait = lambda: memory.forget(0)
    with pytest.raises(RuntimeError, match="during its own recall"):
        memory(torch.eye(3))
    assert memory.store([1, 1, 1]) == 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_during_another_threads_recall_can_store():
    memory, inside = filled(torch.eye(3), encoder=Waiting()), threading.Barrier(2, timeout=60)
    memory.encoder.wait = lambda: (inside.wait(), inside.wait())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(memory, torch.eye(3))
        inside.wait()
        child = torch.multiprocessing.get_context("fork").Process(
            target=memory.store, args=([1, 1, 1],), daemon=True
        )
        child.start()
        child.join(60)
        inside.wait()
    assert child.exitcode == 0


def store_in_each(memories, parent_is_done):
    for memory in memories:
        assert parent_is_done.wait(60)
        assert torch.equal(memory.keys, torch.eye(16)[2:8])
        assert memory.store(torch.ones(16)) == 8
        assert is_true(memory)


@pytest.mark.slow
def test_a_spawned_process_and_its_parent_change_only_their_own():
    memories = [AssociativeMemory(16, encoder=name, capacity=6) for name in ("pinv", "nearest") * 2]
    for memory in memories:
        for row in torch.eye(16)[:8]:
            memory.store(row)
    context = torch.multiprocessing.get_context("spawn")
    done = context.Event()
    child = context.Process(target=store_in_each, args=(memories, done))
    child.start()
    for memory in memories[2:]:
        memory.store(torch.eye(16)[8])
    done.set()
    child.join(120)
    assert child.exitcode == 0
    for memory, first in zip(memories, (2, 2, 3, 3), strict=True):
        assert torch.equal(memory.keys, torch.eye(16)[first : first + 6])
