import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import dense_attractor, filled, noisy
from torch_tln import CSTLN, Status
from torch_tln.dynamics import stepping
from torch_tln.dynamics.settling import attractor_of
from torch_tln.kernels import settle_cpu


@pytest.fixture
def recalled(images):
    """A memory, enough noisy cues for two threads, and their answers on one thread."""
    memory, cues, before = filled(images[:60]), noisy(images[:60], 0.8, 12), torch.get_num_threads()
    torch.set_num_threads(1)
    expected = memory.recall(cues).index
    torch.set_num_threads(2)
    yield memory, cues, expected
    torch.set_num_threads(before)


def test_a_recall_on_the_cpu_takes_the_kernel(recalled, monkeypatch):
    memory, cues, expected = recalled
    monkeypatch.setattr(stepping, "integrate", None)
    assert torch.equal(memory.recall(cues).index, expected)
    assert torch.get_num_threads() == 2


@pytest.mark.skipif(torch.__version__ < "2.10", reason="PyTorch does not lend its threads")
def test_a_second_thread_is_used_only_when_enough_work_is_left(recalled, monkeypatch):
    (memory, cues, _), settle, threads = recalled, settle_cpu._settle, set()
    monkeypatch.setattr(
        settle_cpu, "_settle", lambda *args: threads.add(threading.get_ident()) or settle(*args)
    )
    memory(memory.keys.repeat(12, 1))
    assert len(threads) == 1
    memory(cues)
    assert len(threads) == 2


def test_several_threads_recall_at_once(recalled):
    memory, cues, expected = recalled
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda shift: memory.recall(cues.roll(shift, 0)).index, range(12))
    assert all(torch.equal(index, expected.roll(shift)) for shift, index in enumerate(found))


def test_a_forked_worker_recalls_after_its_parent(recalled):
    memory, cues, expected = recalled
    memory.recall(cues)
    loader = DataLoader(
        [cues],
        batch_size=None,
        collate_fn=lambda batch: memory.recall(batch).index.tolist(),
        num_workers=1,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert list(loader) == [expected.tolist()]


def test_repeated_starts_end_as_they_do_alone():
    network, others = CSTLN(7), torch.randn(6, 7) / 100
    start = torch.cat([torch.zeros(1, 7), others])[torch.randint(7, (40,))]
    together, alone = network.settle(start), [network.settle(row) for row in start]
    assert {Status.SADDLE, Status.ATTRACTOR} == set(together.status.tolist())
    for found, expected in zip(together, zip(*alone, strict=True), strict=True):
        assert torch.equal(found, torch.stack(expected))


def test_strided_drives_end_where_contiguous_ones_do():
    network, start = CSTLN(9), torch.randn(9, 50).T
    assert torch.equal(network.settle(start).index, network.settle(start.contiguous()).index)


@pytest.mark.usefixtures("_fresh_kernels")
def test_a_kernel_that_fails_gives_way_with_one_warning(monkeypatch):
    monkeypatch.setattr(settle_cpu, "_settle", None)
    start = torch.randn(20, 6)
    with pytest.warns(RuntimeWarning, match="slower PyTorch code") as caught:
        found = [CSTLN(6).settle(start).index.tolist() for _ in range(2)]
    assert found == [dense_attractor(start).tolist()] * 2
    assert len(caught) == 1


@pytest.mark.parametrize("steps", [100, 3000])
def test_no_call_of_the_kernel_exceeds_a_block(monkeypatch, steps):
    """With the smaller block, a single drive has to go on in stages."""
    network, settle, sizes = CSTLN(41), settle_cpu._settle, []
    start = torch.cat([torch.zeros(3, 41), torch.randn(30, 41) / 100])
    expected = network.settle(start)

    def counted(rows, product, bias, constants, max_steps, *rest):
        sizes.append(len(rows) * max_steps)
        return settle(rows, product, bias, constants, max_steps, *rest)

    monkeypatch.setattr(settle_cpu, "_settle", counted)
    monkeypatch.setattr(settle_cpu, "BLOCK", steps * (41 + settle_cpu.OVERHEAD))
    found = network.settle(start)
    assert torch.equal(found.index, expected.index)
    assert torch.equal(found.status, expected.status)
    torch.testing.assert_close(found.state, expected.state, atol=stepping.TOLERANCE, rtol=0)
    assert torch.equal(attractor_of(network.chain, network.drive(start)), expected.index)
    assert 0 < max(sizes) <= steps


@pytest.mark.filterwarnings("error")
def test_ctrl_c_is_no_failure_of_the_kernel(recalled, monkeypatch):
    (memory, cues, expected), settle = recalled, settle_cpu._settle
    with monkeypatch.context() as patch:
        patch.setattr(
            settle_cpu, "_settle", lambda *args: signal.raise_signal(signal.SIGINT) or settle(*args)
        )
        with pytest.raises(KeyboardInterrupt):
            memory.recall(cues)
    monkeypatch.setattr(stepping, "integrate", None)
    assert torch.equal(memory.recall(cues).index, expected)
