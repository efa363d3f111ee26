import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests.support import same_state
from torch_tln import AssociativeMemory


def model(encoder):
    return nn.Sequential(nn.Linear(32, 32), AssociativeMemory(32, encoder=encoder, capacity=9))


def train(rank, folder):
    dist.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=60), world_size=2, rank=rank
    )
    torch.manual_seed(rank)
    for encoder in ("pinv", "nearest"):
        wrapped = nn.parallel.DistributedDataParallel(model(encoder))
        memory, optimiser = wrapped.module[1], torch.optim.SGD(wrapped.parameters(), 0.01)
        for counts in [(2, 1), (0, 3), (1, 0), (3, 2)]:
            patterns = torch.randn(counts[rank], 32)
            ids = memory.store(patterns)
            wrapped(torch.randn(4, 32)).square().sum().backward()  # broadcasts the buffers
            optimiser.step()
            assert torch.equal(memory.recall(patterns).index, ids)
        with pytest.raises(ValueError, match=r"On rank 1.*NaN"):
            memory.store(torch.full((32,), torch.nan if rank else 1.0))
        memory.forget([5] if rank else [])
        memory.consolidate(progress=False)
        wrapped(torch.randn(4, 32)).sum().backward()
        torch.save(wrapped.module.state_dict(), f"{folder}/{encoder}{rank}.pt")
    if rank == 0:  # Alone, so this would hang if it were collective.
        assert AssociativeMemory(3, sync=False).store([1, 2, 3]) == 0
    dist.destroy_process_group()


def test_ranks_that_store_different_numbers_of_patterns_stay_identical(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(train, (tmp_path,), nprocs=2)
    for encoder in ("pinv", "nearest"):
        first, second = (torch.load(tmp_path / f"{encoder}{rank}.pt") for rank in (0, 1))
        assert same_state(first, second)
        resumed = model(encoder)
        resumed.load_state_dict(second)
        assert resumed[1].recall(resumed[1].keys).index.tolist() == [3, 4, 6, 7, 8, 9, 10, 11]
