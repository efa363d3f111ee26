"""Results must pass through the tree functions of Lightning and of PyTorch."""

import dataclasses

import pytest
import torch
from lightning.fabric.utilities import move_data_to_device
from lightning_utilities.core.apply_func import apply_to_collection
from torch.utils import _pytree as pytree

from torch_tln import CSTLN, Ellipsoid, Failure, Trace
from torch_tln.data import Digits

TRACE = Trace(*torch.rand(8, 2))
RESULTS = [
    TRACE,
    CSTLN(3).equilibria(),
    CSTLN(3).settle(torch.tensor([1.0, 1, 0])),
    Ellipsoid(torch.ones(2), None, 0.0, "the solver found no solution"),
    Failure(torch.ones(2), torch.ones(2, 3)),
    Digits(torch.ones(1, 28, 28), torch.ones(1)),
]


def fields(result):
    return list(vars(result).values()) if isinstance(result, Trace) else list(result)


@pytest.mark.parametrize("result", RESULTS, ids=lambda result: type(result).__name__)
@pytest.mark.parametrize(
    "move",
    [
        lambda result: move_data_to_device(result, torch.device("meta")),
        lambda result: apply_to_collection(result, torch.Tensor, lambda t: t.to("meta")),
        lambda result: pytree.tree_map_only(torch.Tensor, lambda t: t.to("meta"), result),
    ],
)
def test_every_tensor_of_a_result_is_reached(result, move):
    moved = move(result)
    assert type(moved) is type(result)
    for before, after in zip(fields(result), fields(moved), strict=True):
        if isinstance(before, torch.Tensor):
            assert (before.is_meta, after.is_meta, after.shape) == (False, True, before.shape)
        else:
            assert after == before


def test_a_trace_is_still_a_hashable_dataclass():
    changed = dataclasses.replace(TRACE, miss=TRACE.time)
    assert torch.equal(dataclasses.asdict(changed)["miss"], TRACE.time)
    assert len({TRACE, changed, TRACE}) == 2
