"""What only a GPU would show, as far as mocks can show it."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import filled, noisy
from torch_tln._utils import numerics, torch_compat
from torch_tln.memory import state
from torch_tln.memory.collectives import transport_device


@pytest.mark.parametrize(
    ("backends", "memory", "expected"),
    [
        ("cuda:nccl", "cpu", "cuda:3"),
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:gloo", "cuda:1", "cpu"),
        ("cpu:gloo", "mps", "cpu"),
    ],
)
def test_messages_leave_from_a_device_that_has_a_backend(backends, memory, expected, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backends)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    assert transport_device(None, torch.device(memory)) == torch.device(expected)


@pytest.mark.parametrize(("setting", "expected"), [("1", True), ("0", False)])
def test_nvidias_override_of_tf32_is_noticed(setting, expected, monkeypatch):
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", setting)
    assert (torch_compat.allows_tf32("cuda"), torch_compat.allows_tf32("cpu")) == (expected, False)


def test_a_change_waits_for_all_streams_before_and_after_it_writes(monkeypatch):
    memory, seen = filled(torch.eye(3), encoder="nearest"), []
    monkeypatch.setattr(state, "wait_for", lambda keys: seen.append(len(keys)))
    memory.store([1, 1, 1])
    assert seen == [3, 4]
    with mock.patch.object(torch.cuda, "synchronize") as synchronize:
        numerics.wait_for(mock.Mock(is_cuda=True, is_meta=False, device="cuda:1"))
    synchronize.assert_called_once_with("cuda:1")


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_masks_and_certificates_need_no_median_along_a_dimension(metric, images):
    names = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            names.add(function.name())
            return function(*args, **(kwargs or {}))

    with Watch():
        memory = filled(images[:30], encoder="nearest", metric=metric, labels=range(30))
        memory.certify(noisy(images[:5], 0.1), mask=torch.arange(784) < 392)
        memory.certify(noisy(images[:5], 0.1), keep="label")
    assert "aten::sort" in names
    assert not [name for name in names if "median.dim" in name or "kthvalue" in name]
