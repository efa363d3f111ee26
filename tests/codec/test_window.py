import pickle

import pytest
import torch

from tests.support import dense_weight, filled, same_state, snapshot
from torch_tln.codec import factor, pinv
from torch_tln.codec.factor import Factor

KEYS = torch.randn(200, 90, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 1


def full(keys):
    return filled(keys, capacity=len(keys), dtype=torch.float64)


def assert_exact(memory):
    targets = memory.network.attractors()
    expected = dense_weight(len(memory) + 1) @ (torch.linalg.pinv(memory.keys) @ targets).T
    torch.testing.assert_close(memory.encoder.drive_weight, expected, atol=1e-12, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [1, 3, 20])
def test_evictions_do_not_drift(batch):
    memory = full(KEYS[:70])
    for keys in KEYS[70:].split(batch):
        memory.store(keys)
        assert_exact(memory)
    torch.testing.assert_close(memory.encoder(memory.keys), memory.network.attractors())


def test_a_large_batch_is_factorised_in_blocks_and_refused_as_a_whole(monkeypatch):
    monkeypatch.setattr(factor, "BLOCK", 1)
    memory = filled(KEYS[:40], dtype=torch.float64)
    assert_exact(memory)
    with pytest.raises(ValueError, match="after 75 others is linearly dependent"):
        memory.store(torch.cat([KEYS[40:75], 2 * KEYS[50:51]]))
    memory.store(KEYS[100:140])
    assert len(memory) == 80
    assert_exact(memory)


def test_most_evictions_factorise_only_the_new_pattern(monkeypatch):
    memory, built = full(KEYS[:70]), []
    monkeypatch.setattr(Factor, "__init__", _counting(Factor.__init__, built))
    for key in KEYS[70:130]:
        memory.store(key)
    assert 1 <= len(built) <= 6


def _counting(function, calls):
    def counted(*arguments):
        calls.append(arguments)
        function(*arguments)

    return counted


@pytest.mark.parametrize("gone", [1, 5, 13, 30])
def test_not_even_round_off_remains_of_an_evicted_pattern(gone):
    assert pinv.WINDOW <= 70
    other = torch.cat([3 * torch.randn_like(KEYS[:gone]), KEYS[gone:]])
    memories = full(KEYS[:70]), full(other[:70])
    for key in KEYS[70 : 70 + gone]:
        for memory in memories:
            memory.store(key)
    first, second = (memory.encoder for memory in memories)
    assert torch.equal(first.drive_weight, second.drive_weight)
    assert torch.equal(first._window._factor._rows, second._window._factor._rows)
    assert KEYS[gone - 1].numpy().tobytes() not in pickle.dumps(memories[0])


@pytest.mark.parametrize("parents", [(5, 6), (5, 60), (50, 60)])
def test_a_dependent_pattern_is_refused_and_the_memory_goes_on(parents):
    memory = full(KEYS[:70])
    memory.store(KEYS[70])
    before = snapshot(memory)
    with pytest.raises(ValueError, match="after 69 others is linearly dependent"):
        memory.store(KEYS[list(parents)].sum(0))
    assert same_state(snapshot(memory), before)
    for change in (memory.store, lambda _: memory.forget(40), memory.store, memory.store):
        change(torch.randn(90, dtype=torch.float64))
        assert_exact(memory)
