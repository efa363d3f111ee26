import threading

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.support import filled

both_modes = pytest.mark.parametrize("reentrant", [False, True])
CHANGES = {
    "store": lambda memory: memory.store(torch.randn(8)),
    "forget": lambda memory: memory.forget(2),
    "update": lambda memory: memory.update(3, keys=torch.randn(8)),
    "load": lambda memory: memory.load_state_dict(model()[1].state_dict()),
}


def model():
    memory = filled(torch.randn(6, 8), encoder="nearest", capacity=6)
    return nn.Sequential(nn.Linear(8, 8), memory, nn.Linear(8, 2))


def inputs():
    return torch.randn(5, 8, requires_grad=True)


@both_modes
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_before_the_backward_pass_is_refused(reentrant, training, later, change):
    net = model().train(training)
    loss = checkpoint(net, inputs(), use_reentrant=reentrant).sum()
    change(net[1])
    if later:
        loss = loss + checkpoint(net, inputs(), use_reentrant=reentrant).sum()
    with pytest.raises(RuntimeError, match=r"after backward\(\)"):
        loss.backward()


@both_modes
def test_a_change_from_another_thread_is_refused(reentrant):
    net = model()
    loss = checkpoint(net, inputs(), use_reentrant=reentrant).sum()
    thread = threading.Thread(target=CHANGES["store"], args=[net[1]])
    thread.start()
    thread.join()
    net(inputs())
    with pytest.raises(RuntimeError, match="checkpoint"):
        loss.backward()


@both_modes
@pytest.mark.parametrize("recalls_again", [False, True])
def test_a_store_after_a_recall_inside_the_checkpoint_is_refused(reentrant, recalls_again):
    net, pattern = model(), torch.randn(8)

    def step(x):
        before = net(x)
        net[1].store(pattern)
        return before * (net(x) if recalls_again else before)

    with pytest.raises(RuntimeError, match="checkpoint"):
        checkpoint(step, inputs(), use_reentrant=reentrant).sum().backward()


@both_modes
def test_changes_between_steps_leave_the_gradient_right(reentrant):
    net = model()
    for change in (None, *CHANGES.values()):
        change is None or change(net[1])
        x = inputs()
        (expected,) = torch.autograd.grad(net(x).sum(), x)
        loss = checkpoint(net, x, use_reentrant=reentrant).sum()
        net[1].store(net[1].keys[0])  # It is stored already, so nothing changes.
        loss.backward()
        torch.testing.assert_close(x.grad, expected)


def test_a_hook_may_store_and_recall_during_the_backward_pass():
    net, x, found = model(), inputs(), []
    output = net(x)
    net[1].store(torch.randn(8))
    x.register_hook(lambda g: found.append((net[1].store(g[0]), net[1].recall(g[0]).index)))
    output.sum().backward()
    assert found == [(7, 7)]


def test_a_compiled_checkpoint_is_right_or_refused():
    torch.compiler.reset()
    net, x = model(), inputs()
    (expected,) = torch.autograd.grad(net(x).sum(), x)
    run = torch.compile(lambda x: checkpoint(net, x, use_reentrant=False), backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(run(x).sum(), x)[0], expected)
    loss = run(x).sum()
    net[1].store(torch.randn(4, 8))
    with pytest.raises(RuntimeError, match="checkpoint"):
        loss.backward()
