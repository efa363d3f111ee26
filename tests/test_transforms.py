import io

import pytest
import torch
from torch import nn
from torch.func import grad, jacrev, vmap

from tests.support import filled, is_true, noisy


@pytest.mark.parametrize("chunk", [1 << 21, 64])
def test_grad_gives_what_autograd_does(encoder, chunk, monkeypatch):
    monkeypatch.setattr("torch_tln._utils.numerics.CHUNK", chunk)
    memory = filled(torch.randn(6, 16), encoder=encoder)
    cues = noisy(memory.keys, 1.0, 3)

    def loss(cues):
        return memory(cues).square().sum()

    found, per_sample = grad(loss)(cues), vmap(grad(loss))(cues)
    summed = grad(lambda cues: vmap(loss)(cues).sum())(cues)
    (expected,) = torch.autograd.grad(loss(cues.requires_grad_()), cues)
    assert expected.any()
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(per_sample, expected)
    torch.testing.assert_close(summed, expected)
    torch.testing.assert_close(torch.autograd.grad(vmap(loss)(cues).sum(), cues)[0], expected)
    assert jacrev(memory)(cues[0]).shape == (16, 16)
    assert is_true(memory)


def test_vmap_gives_what_a_batch_does(encoder):
    memory = filled(torch.randn(6, 100), encoder=encoder)
    cues, masks = noisy(memory.keys, 1.5, 4).view(3, 8, 100), torch.rand(3, 100) < 0.8

    def recall(cues, mask):
        return memory.recall(cues, mask=mask)

    pairs = [
        (vmap(memory.recall, 1, 1)(cues), memory.recall(cues)),
        (vmap(vmap(memory.recall))(cues), memory.recall(cues)),
        (vmap(recall)(cues, masks), recall(cues, masks[:, None])),
        (vmap(recall)(cues, masks.float()), recall(cues, masks[:, None])),
        (vmap(recall, (0, None))(cues, masks[0]), recall(cues, masks[0])),
        (
            vmap(recall, (None, 0))(cues[0], masks),
            recall(cues[0].expand(3, -1, -1), masks[:, None]),
        ),
    ]
    for found, expected in pairs:
        torch.testing.assert_close(tuple(found), tuple(expected))
    with pytest.raises(ValueError, match="NaN"):
        vmap(memory)(cues * torch.nan)


def test_a_store_works_under_grad_and_is_refused_under_vmap(encoder):
    memory = filled(torch.randn(3, 16), encoder=encoder)

    def remember(pattern):
        memory.store(pattern)
        return memory(pattern).sum() * memory.certify(pattern).radius

    assert grad(remember)(torch.randn(16)).isfinite().all()
    with pytest.raises(ValueError, match="outside vmap"):
        vmap(memory.store)(torch.randn(2, 16))
    assert len(memory) == 4
    assert is_true(memory)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "tracer",
    [
        torch.jit.trace,
        lambda model, cues: torch.jit.script(model),
        lambda model, cues: torch.onnx.export(model, (cues,), io.BytesIO(), dynamo=False),
        lambda model, cues: torch.fx.symbolic_trace(model),
    ],
)
def test_tracers_that_would_freeze_the_answers_are_refused(encoder, tracer):
    model = nn.Sequential(nn.Linear(16, 16), filled(torch.randn(3, 16), encoder=encoder)).eval()
    with pytest.raises((RuntimeError, ValueError), match=r"torch\.export"):
        tracer(model, torch.randn(2, 16))


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_keeps_its_patterns_when_the_memory_evicts_them(strict):
    keys = torch.randn(12, 16)
    memory = filled(keys[:6], encoder="nearest", capacity=7).eval()
    memory.store(keys[6])
    program = torch.export.export(memory, (keys[:7].clone(),), strict=strict).module()
    memory.store(keys[7])
    assert torch.equal(program(keys[:7]), keys[:7])
