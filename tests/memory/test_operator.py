import copy
import gc

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.func import functional_call

from tests.support import filled, noisy
from torch_tln.memory import operator


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def test_one_whole_graph_sees_later_stores_and_serves_copies(encoder):
    keys, backend = torch.randn(9, 80), CompileCounterWithBackend("aot_eager")
    memory, mask = filled(keys[:3], encoder=encoder, capacity=7).eval(), torch.arange(80) < 70
    recall = torch.compile(
        lambda memory, cues: (memory(cues), *memory.recall(cues, mask=mask)),
        backend=backend,
        fullgraph=True,
    )
    for row in range(3, 9):
        memory.store(keys[row])
        twin = copy.deepcopy(memory)
        twin.forget(row)
        for one in (memory, twin):
            expected = one(keys), *one.recall(keys, mask=mask)
            assert all(map(torch.equal, recall(one, keys), expected))
    assert backend.frame_count == 1
    with pytest.raises(ValueError, match="NaN"):
        recall(memory, keys * torch.nan)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_the_gradient_is_that_of_the_memory_as_it_was_in_the_forward_pass(backend):
    memory = filled(torch.randn(6, 16), encoder="nearest", capacity=6)
    cues = noisy(memory.keys, 1.0, 2).requires_grad_()
    (expected,) = torch.autograd.grad(memory(cues).square().sum(), cues)
    compiled = torch.compile(memory, backend=backend, fullgraph=True)
    output = compiled(cues)
    memory.store(torch.randn(2, 16))
    gc.collect()
    held = len(operator._OBJECTS)
    torch.testing.assert_close(torch.autograd.grad(output.square().sum(), cues)[0], expected)
    del output
    assert len(operator._OBJECTS) == held - 1


def test_a_compiled_model_may_store_and_may_be_lent_a_state(encoder):
    class Learning(nn.Module):
        def __init__(self):
            super().__init__()
            self.memory = filled(torch.randn(2, 16), encoder=encoder)

        def forward(self, x):
            before = self.memory(x)
            self.memory.store(x)
            return before, self.memory(x), len(self.memory), self.memory.keys

    model, x = Learning(), torch.randn(2, 3, 16)
    compiled = torch.compile(model, backend="aot_eager")
    for batch, count in zip(x, (5, 8), strict=True):
        before, after, length, keys = compiled(batch)
        assert (torch.equal(before, batch), torch.equal(after, batch)) == (False, True)
        assert length == len(keys) == count
    other = filled(torch.randn(4, 16), encoder=encoder)
    lent = torch.compile(functional_call, backend="aot_eager")(model.memory, other.state_dict(), x)
    assert torch.equal(lent, other(x))


class Everything(nn.Module):
    def __init__(self, memory):
        super().__init__()
        self.memory = memory

    def forward(self, cues, mask):
        memory, near = self.memory, self.memory.search(cues, 3, mask=mask)
        label = memory.classify(cues, mask=mask, within=0.7, default=9)
        return (
            memory(cues, mask=mask, within=0.7, default=cues),
            label,
            memory.classify(cues, k=3, among=[0, 2, 3, 4], exclude=near.index[:, 0]),
            memory(cues, among=[2, 3], exclude=near.index[:, 1]),
            *memory.search(cues, 2, within=0.7, exclude=near.index[:, 2]),
            *near,
            *memory.lookup(near.index),
        )


def questions(metric, count):
    keys = torch.randn(9, 90)
    memory = filled(keys, encoder="nearest", metric=metric, labels=10 + torch.arange(9) % 2)
    memory.forget(1)
    cues = torch.cat([noisy(keys, 0.02, count), torch.randn(5, 90)])
    return Everything(memory).eval(), cues, torch.rand_like(cues) < torch.rand(len(cues), 1)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_every_question_compiles_whole_and_sees_an_update(metric):
    model, cues, mask = questions(metric, 1)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    for _ in range(2):
        assert all(map(torch.equal, compiled(cues, mask), model(cues, mask)))
        model.memory.update(model.memory.ids, labels=3)


def test_lists_and_numbers_compile_whole_and_keep_their_precision():
    memory = filled(torch.eye(2).double(), encoder="nearest", labels=[5, 6], dtype=torch.float64)

    def ask(x):
        return (
            memory.classify(x, within=[0.1, 0.1 + 2e-10], default=torch.tensor(9)),
            memory.classify(x.round(), mask=[True, False]),
            memory.lookup([1, -1]).label,
            memory.lookup(0).label,
        )

    answers = torch.compile(ask, backend="aot_eager", fullgraph=True)(memory.keys * (1.1 + 1e-10))
    assert [answer.tolist() for answer in answers] == [[9, 6], [5, 6], [6, -1], 5]


def test_a_compiled_transform_gives_what_the_transform_does():
    memory, cues = filled(torch.eye(3), encoder="nearest"), torch.randn(4, 3)
    per_sample = torch.func.vmap(torch.func.grad(lambda cue: memory(cue)[0]))
    assert torch.equal(torch.compile(per_sample, backend="aot_eager")(cues), per_sample(cues))


def test_string_labels_work_in_a_compiled_model():
    memory = filled(torch.eye(3), encoder="nearest", labels=list("abc"))
    ask = torch.compile(
        lambda x: (memory.classify(x), memory.lookup([2]).label), backend="aot_eager"
    )
    assert ask(torch.eye(3)) == (list("abc"), ["c"])


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_an_exported_graph_takes_a_mask_and_answers_every_question(metric):
    model, cues, mask = questions(metric, 5)
    shapes = ({0: torch.export.Dim("batch")},) * 2
    program = torch.export.export(
        model, (cues[:4].clone(), mask[:4].clone()), dynamic_shapes=shapes
    )
    expected = model(cues, mask)
    assert 0 < (expected[1] == 9).sum() < len(cues)
    torch.testing.assert_close(program.module()(cues, mask), expected)


def test_the_compiled_gradient_leaves_out_the_same_keys_as_the_eager_one():
    memory = filled(torch.randn(20, 4), encoder="nearest")
    memory.forget(7)
    cues, options = noisy(memory.keys[:4], 0.1).requires_grad_(), {"among": list(range(6))}
    options["exclude"] = torch.arange(4)
    compiled = torch.compile(memory, backend="aot_eager", fullgraph=True)
    gradients = [torch.autograd.grad(m(cues, **options).sum(), cues)[0] for m in (memory, compiled)]
    torch.testing.assert_close(*gradients)
    smaller = filled(memory.keys[:6], encoder="nearest")
    (expected,) = torch.autograd.grad(smaller(cues, exclude=[0, 1, 2, 3]).sum(), cues)
    torch.testing.assert_close(gradients[0], expected)
    assert not torch.allclose(expected, torch.autograd.grad(smaller(cues).sum(), cues)[0])


@pytest.mark.parametrize("name", ["recall", "recall_backward", "query"])
def test_no_cuda_graph_may_capture_an_operator(name):
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torch_tln, name).default.tags
