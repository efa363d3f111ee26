"""References that share no code with the package, and small helpers."""

import multiprocessing
import os
import sys
import warnings
from datetime import timedelta

import torch
from hypothesis import strategies as st

from torch_tln import AssociativeMemory, FragileMemoryWarning

seeds = st.integers(0, 2**31)
any_parameters = st.fixed_dictionaries(
    {"epsilon": st.floats(0.1, 0.97), "delta": st.floats(0.2, 6), "c": st.floats(0.2, 5)}
)


def polytope_bounds(epsilon, delta, c):
    alpha = c / (1 + delta)
    return alpha, (c - alpha) / (2 * (1 - epsilon))


def has_polytope(parameters):
    alpha, beta = polytope_bounds(**parameters)
    return beta >= parameters["c"] - (1 - parameters["epsilon"]) * alpha


polytope_parameters = any_parameters.filter(has_polytope)


def dense_weight(n, epsilon=0.9, delta=2.0, c=1.0):
    gap = (torch.arange(n)[:, None] - torch.arange(n)).abs()
    weight = torch.full((n, n), -1 - delta, dtype=torch.float64)
    weight[gap == 1], weight[gap == 0] = -1 + epsilon, 0
    return weight


def dense_attractor(start, epsilon=0.9, delta=2.0, c=1.0, horizon=30.0):
    """Where a dense float64 solve at tight tolerance ends, or -1."""
    from tests.dense import dense_path  # Child processes that need no solve are spared Numba.

    weight = dense_weight(start.shape[1], epsilon, delta)
    end = dense_path(start.detach().double() @ weight + c, weight, c, [horizon], 1e-7)[-1].relu()
    least, index = end[:, :-1].minimum(end[:, 1:]).max(1)
    return torch.where(least > 0.9 * c / (2 - epsilon), index, -1)


def filled(patterns, values=None, labels=None, **options):
    memory = AssociativeMemory(patterns.shape[1:], **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FragileMemoryWarning)
        warnings.filterwarnings("ignore", "Some patterns repeat")
        memory.store(patterns, values, labels=labels)
    return memory


def distances(cues, keys):
    return torch.cdist(cues.double(), keys.double(), compute_mode="donot_use_mm_for_euclid_dist")


def true_distances(cues, keys, metric="l2", mask=None):
    """[B, M] in float64, on the entries where `mask` [d], [1, d] or [B, d] is true."""
    seen = 1 if mask is None else mask.reshape(-1, 1, keys.shape[1])
    q, p = cues.detach().double()[:, None] * seen, keys.double()[None] * seen
    if metric == "l2":
        return (q - p).norm(dim=2)
    return 1 - ((q * p).sum(2) / (q.norm(dim=2) * p.norm(dim=2))).nan_to_num(0)


def limits(keys):
    return distances(keys, keys).fill_diagonal_(torch.inf).amin(1) / 2


def snapshot(memory):
    return {name: tensor.clone() for name, tensor in memory.state_dict().items()}


def same_state(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def noisy(patterns, sigma, repeats=1):
    clean = patterns.repeat(repeats, *[1] * (patterns.ndim - 1))
    return clean + sigma * torch.randn_like(clean)


def is_true(memory):
    """Whether the memory answers and certifies as a new one built from what it shows."""
    values = None if memory.value_shape is None else memory.values
    options = {"value_shape": memory.value_shape, "dtype": memory.dtype}
    fresh = filled(memory.keys, values, encoder=memory._state.encoder_name, **options)
    cues = noisy(memory.keys, 0.3, 5)
    radii = memory.certify().radius, fresh.certify().radius
    return torch.equal(memory(cues), fresh(cues)) and torch.allclose(*radii, rtol=1e-3)


def on_ranks(work, count, folder):
    """Run `work(rank, folder)` in `count` processes that form a gloo group on this machine."""
    in_processes(_rank, count, work, count, folder)


def in_processes(work, count, *arguments):
    """Run `work(rank, *arguments)` in new processes, which share one import of PyTorch."""
    multiprocessing.set_forkserver_preload(
        ["torch._dynamo", "numba", "tests.support", "training.__main__"]
    )
    method = "forkserver" if sys.platform == "linux" else "spawn"
    torch.multiprocessing.start_processes(work, arguments, count, start_method=method)


def join_group(rank, count, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    torch.distributed.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=120), world_size=count, rank=rank
    )


def _rank(rank, work, count, folder):
    join_group(rank, count, folder)
    torch.manual_seed(rank)
    work(rank, folder)
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
