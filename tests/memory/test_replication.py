"""Two processes. Starting them is most of the cost, so one pair runs every case."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as checkpoint
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

from tests.nn.test_balancing import ddp_and_fsdp_keep_the_slots_equal
from tests.support import filled, on_ranks, same_state
from torch_tln import AssociativeMemory, ClosedLoop
from torch_tln.codec import consolidation
from torch_tln.control import Trigger
from torch_tln.distributed import LoadPlanner


def model(encoder, **options):
    return nn.Sequential(nn.Linear(32, 32), AssociativeMemory(32, encoder=encoder, **options))


def everyones(thing):
    things = [None, None]
    dist.all_gather_object(things, thing)
    return things


def ranks_that_store_different_numbers_of_patterns_stay_identical(rank, folder):
    for encoder in ("pinv", "nearest"):
        wrapped = DistributedDataParallel(model(encoder, capacity=9))
        memory, optimiser = wrapped.module[1], torch.optim.SGD(wrapped.parameters(), 0.01)
        for counts in [(2, 1), (0, 3), (1, 0), (3, 2)]:
            patterns = torch.randn(counts[rank], 32)
            ids = memory.store(patterns)
            wrapped(torch.randn(4, 32)).square().sum().backward()
            optimiser.step()
            assert torch.equal(memory.recall(patterns).index, ids)
        with pytest.raises(ValueError, match=r"On rank 1.*NaN"):
            memory.store(torch.full((32,), torch.nan if rank else 1.0))
        memory.forget([5] if rank else [])
        with mock.patch.object(consolidation, "STEPS", 50):
            memory.consolidate(progress=False)
        wrapped(torch.randn(4, 32)).sum().backward()
        first, second = everyones(wrapped.module.state_dict())
        assert same_state(first, second)
        resumed = model(encoder, capacity=9)
        resumed.load_state_dict(second)
        assert resumed[1].recall(resumed[1].keys).index.tolist() == [3, 4, 6, 7, 8, 9, 10, 11]
    if rank == 0:  # Alone, so this would hang if it were collective.
        assert AssociativeMemory(3, sync=False).store([1, 2, 3]) == 0


def ddp_sends_nothing_in_a_forward_pass(rank, folder):
    inner = model("nearest")
    inner[1].store(torch.randn(50, 32))
    wrapped = DistributedDataParallel(inner)
    with mock.patch.object(dist, "_broadcast_coalesced") as broadcast:
        wrapped(torch.randn(4, 32)).sum().backward()
    broadcast.assert_not_called()


def ranks_that_differ_are_noticed(rank, folder):
    state = filled(torch.eye(32)[:3], encoder="nearest", sync=False).state_dict()
    for other in (None, state | {"keys": 2 * state["keys"]}):
        inner = model("nearest")
        if rank == 0 or other:
            inner[1].load_state_dict(other if rank else state)
        for call in (DistributedDataParallel, lambda m: m[1].store([]), lambda m: m[1].forget([])):
            with pytest.raises(ValueError, match=r"differs between the ranks.*load_state_dict"):
                call(inner)
        assert len(inner[1]) == (3 if rank == 0 or other else 0)
    inner[1].sync = False
    DistributedDataParallel(inner)(torch.randn(4, 32))
    assert inner[1].keys.max() == 1 + rank


def equal_memories_pass_whatever_their_history(rank, folder):
    memory = AssociativeMemory(32, value_shape=1, encoder="nearest", capacity=3)
    for _ in range(3):
        memory.store(torch.randn(2, 32), torch.randn(2, 1))
    if rank:
        memory.load_state_dict(memory.state_dict())
    assert memory.store(torch.randn(32), [0]) == 12 + rank


def labels_and_updates_reach_every_rank(rank, folder):
    memory = AssociativeMemory(32, value_shape=(), encoder="nearest", metric="cosine")
    memory.store(
        torch.eye(32)[:2] if rank else [], [0, 1][: 2 * rank], labels="a" if rank else None
    )
    with pytest.raises(ValueError, match="all integers or all strings"):
        memory.store(torch.randn(32), 0, labels=7 if rank else "b")
    memory.update(rank, values=5 + rank, labels=f"rank {rank}")
    assert memory.classify(torch.eye(32)[:2]) == ["rank 0", "rank 1"]
    assert memory.values.tolist() == [5, 6]
    memory.sync = False
    memory.update(0, labels="mine" * rank)
    memory.sync = True
    with pytest.raises(ValueError, match="differs between the ranks"):
        memory.forget([])


def equal_keys_and_new_keys_reach_every_rank(rank, folder):
    memory = AssociativeMemory(2, encoder="nearest", duplicates="keep")
    assert memory.store([[1, 2], [1, 2]], labels=rank).tolist() == [2 * rank, 2 * rank + 1]
    memory.update(rank, keys=[5, rank])
    memory.forget(memory.find(1)[rank])
    assert memory.keys.tolist() == [[5, 0], [5, 1]]
    assert same_state(*everyones(memory.state_dict()))


def each_rank_learns_its_own_patterns(rank, folder):
    trigger = Trigger(duration=6, tau_latch=2.5, tau_rise=0.5, tau_decay=0.5)
    loop, patterns = ClosedLoop(AssociativeMemory(32), trigger=trigger), torch.randn(1 + rank, 32)
    trace = loop.learn(patterns)
    assert trace.index.tolist() == [[0], [1, 2]][rank]
    assert torch.equal(trace.value, patterns)
    assert torch.equal(loop.infer(patterns).index, trace.index)
    with pytest.raises(ValueError, match="On rank 0"):
        loop.learn(torch.ones(31 + rank))
    assert same_state(*everyones(loop.memory.state_dict()))


def fsdp_trains_in_bfloat16_and_its_checkpoint_loads(rank, folder):
    def sharded(encoder):
        torch.manual_seed(0)
        whole = nn.Sequential(*model(encoder), nn.Linear(32, 2))
        policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16)
        return fully_shard(whole, mesh=init_device_mesh("cpu", (2,)), mp_policy=policy)

    for encoder in ("pinv", "nearest"):
        trained, resumed, sent = sharded(encoder), sharded(encoder), sharded(encoder)
        trained[1].store(torch.randn(2, 4, 32)[rank])
        with pytest.warns(UserWarning, match="FSDP.*rounds"):
            trained(torch.randn(5, 32)).sum().backward()
        assert trained[0].weight.grad.full_tensor().any()
        dcp.save(checkpoint.get_model_state_dict(trained), checkpoint_id=folder / encoder)
        state = checkpoint.get_model_state_dict(resumed)
        dcp.load(state, checkpoint_id=folder / encoder, planner=LoadPlanner())
        checkpoint.set_model_state_dict(resumed, state)
        assert same_state(resumed[1].state_dict(), trained[1].state_dict())
        assert (len(resumed[1]), resumed[1].dtype) == (8, torch.float32)
        options = checkpoint.StateDictOptions(full_state_dict=True, cpu_offload=True)
        whole = checkpoint.get_model_state_dict(trained, options=options)
        options.broadcast_from_rank0, options.strict, options.cpu_offload = True, False, False
        checkpoint.set_model_state_dict(sent, whole, options=options)
        with pytest.raises(ValueError, match="hold 8, 0 patterns"):
            sent[1].store([])
        message = [sent[1].state_dict() if rank == 0 else None]
        dist.broadcast_object_list(message)
        sent[1].load_state_dict(message[0])
        assert same_state(sent[1].state_dict(), trained[1].state_dict())


CASES = [
    ranks_that_store_different_numbers_of_patterns_stay_identical,
    ddp_sends_nothing_in_a_forward_pass,
    ranks_that_differ_are_noticed,
    equal_memories_pass_whatever_their_history,
    labels_and_updates_reach_every_rank,
    equal_keys_and_new_keys_reach_every_rank,
    each_rank_learns_its_own_patterns,
    fsdp_trains_in_bfloat16_and_its_checkpoint_loads,
    ddp_and_fsdp_keep_the_slots_equal,
]


def run_cases(rank, folder):
    for case in CASES:
        case(rank, folder)
        (folder / f"{case.__name__}-{rank}").touch()


@pytest.mark.slow
def test_every_case_passes_on_two_ranks(tmp_path):
    on_ranks(run_cases, 2, tmp_path)
    assert len(list(tmp_path.glob("*_*-[01]"))) == 2 * len(CASES)
