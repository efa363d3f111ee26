import copy

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

from tests.support import same_state
from torch_tln.data import digits
from torch_tln.nn import MemoryAttention, MemoryLayer, strategies


def train(model, batches, rate=0.1):
    optimiser = torch.optim.SGD(model.parameters(), rate)
    for x in batches:
        optimiser.zero_grad()
        (model(x) - x).square().mean().backward()
        optimiser.step()


def gradients(layer, output):
    return torch.autograd.grad(output.sin().sum(), list(layer.parameters()))


@pytest.mark.slow
def test_a_classifier_keeps_half_its_slots_and_would_not_without_balancing(images, monkeypatch):
    def used():
        model = nn.Sequential(nn.Linear(784, 32), MemoryLayer(32, 64), nn.Linear(32, 10))
        optimiser = torch.optim.Adam(model.parameters(), 3e-3)
        for rows in torch.randint(len(images), (200, 64)):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimiser.step()
        return len(model[1].slot(model[0](images)).unique())

    labels = digits().labels
    assert used() >= 32
    monkeypatch.setattr(strategies, "BALANCING_WEIGHT", 0)
    assert used() < 24


def test_balancing_moves_only_the_keys_and_scales_with_the_loss():
    layer, x = MemoryLayer(4, 6), torch.randn(40, 4, requires_grad=True)
    inputs, plain = (
        (x, layer.values, layer.keys),
        MemoryAttention(gradient="straight-through", sharpness=1.0),
    )
    ours, scaled, theirs = (
        torch.autograd.grad(output.sum(), inputs)
        for output in (layer(x), 1024 * layer(x), plain(x, layer.keys, layer.values))
    )
    torch.testing.assert_close(ours[:2], theirs[:2])
    assert not torch.allclose(ours[2], theirs[2], atol=0.01)
    torch.testing.assert_close(scaled[2], 1024 * ours[2])
    torch.testing.assert_close(gradients(layer, layer(x)[:25]), gradients(layer, layer(x[:25])))


def test_usage_follows_recent_training_input(encoder):
    layer = MemoryLayer(8, 4, encoder=encoder)
    assert layer.usage.tolist() == [0.25] * 4
    assert layer.slot(layer.keys.view(2, 2, 8)).tolist() == [[0, 1], [2, 3]]
    assert layer.slot(torch.full((8,), torch.nan)) == -1
    layer(layer.keys[[0, 0, 0, 2]])
    layer.eval()(layer.keys)
    torch.testing.assert_close(layer.usage, torch.tensor([0.75, 0, 0.25, 0]))
    layer.train()(layer.keys[1].expand(2000, 8))
    assert layer.usage[1] > 0.999


def test_a_layer_built_on_the_meta_device_counts_once_it_has_data():
    layer = MemoryLayer(4, 3, device="meta")
    layer.load_state_dict(MemoryLayer(4, 3).state_dict(), assign=True)
    layer(layer.keys[2])
    torch.testing.assert_close(layer.usage, torch.tensor([0.0, 0, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["checkpoint", "reentrant", "compiled checkpoint"])
def test_two_calls_before_a_backward_pass_give_the_same_gradient_and_usage_every_way(way):
    torch.compiler.reset()
    first, x = MemoryLayer(4, 6), torch.randn(2, 30, 4, requires_grad=True)
    second, before = copy.deepcopy(first), copy.deepcopy(first.state_dict())

    def call(x):
        return checkpoint(second, x, use_reentrant=way == "reentrant")

    other = torch.compile(call, backend="aot_eager", fullgraph=True) if "compile" in way else call
    for run in (first, other):
        (run(x[0]) * run(x[1])).sum().backward()
    torch.testing.assert_close(second.keys.grad, first.keys.grad)
    if way != "compiled checkpoint" or torch.__version__ >= "2.14":
        torch.testing.assert_close(second.usage, first.usage)
    assert same_state(second.state_dict(), before)


def test_torch_func_gives_autograds_gradient():
    layer, x = MemoryLayer(4, 6), torch.randn(30, 4)
    found = torch.func.grad(lambda state: torch.func.functional_call(layer, state, x).sin().sum())(
        dict(layer.named_parameters())
    )
    torch.testing.assert_close(tuple(found.values()), gradients(layer, layer(x)))


def test_training_resumes_exactly_and_averages():
    whole, resumed, batches = MemoryLayer(4, 6), MemoryLayer(4, 6), torch.randn(6, 20, 4)
    train(whole, batches[:3])
    resumed.load_state_dict(whole.state_dict())
    average, before = AveragedModel(whole, use_buffers=True), whole.keys.detach().clone()
    average.update_parameters(whole)
    for layer in (whole, resumed):
        train(layer, batches[3:])
    assert same_state(whole.state_dict(), resumed.state_dict())
    average.update_parameters(whole)
    torch.testing.assert_close(average.module.keys, (before + whole.keys) / 2)


def ddp_and_fsdp_keep_the_slots_equal(rank, folder):
    """One of the cases that `tests.memory.test_replication` runs on its two ranks."""
    torch.manual_seed(0)
    layer = MemoryLayer(4, 16)
    twin = fully_shard(copy.deepcopy(layer), mesh=init_device_mesh("cpu", (2,)))
    wrapped, start = DistributedDataParallel(layer), layer.keys.detach().clone()
    batches = torch.randn(2, 5, 30, 4)[rank] + rank
    # Over gloo, the FSDP of PyTorch 2.8 sums any module's gradients where it should average them.
    probe = fully_shard(torch.nn.Linear(1, 2), mesh=twin.keys.device_mesh)
    probe(torch.ones(1, 1)).sum().backward()
    train(wrapped, batches)
    train(twin, batches, 0.1 / probe.bias.grad.full_tensor()[0].item())
    torch.testing.assert_close(twin.keys.full_tensor(), layer.keys)
    assert torch.equal(twin.usage, layer.usage)

    if rank == 0:  # The other rank takes no part in these calls.
        layer(batches[0])
        with torch.no_grad():
            wrapped(batches[0])
    with wrapped.no_sync():
        for x in batches[: 1 + 2 * rank]:
            wrapped(x).sum().backward()
    wrapped(batches[0]).sum().backward()
    torch.optim.SGD(layer.parameters(), 0.1).step()
    states = [None, None]
    dist.all_gather_object(states, layer.state_dict())
    assert same_state(*states)
    assert not torch.equal(layer.keys, start)
