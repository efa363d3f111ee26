"""Compilers, exporters and devices."""

import subprocess
import sys

import onnxruntime
import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import filled, noisy
from torch_tln import ClosedLoop
from torch_tln.codec import consolidation
from torch_tln.control import Trigger
from torch_tln.nn import CertifiedMarginLoss, MemoryAttention, MemoryLayer, MemoryPooling


class Ids(nn.Module):
    def __init__(self, memory):
        super().__init__()
        self.memory = memory

    def forward(self, cues):
        result = self.memory.recall(cues)
        return result.value, result.index


def test_a_filled_memory_exports_with_a_dynamic_batch(images, encoder, tmp_path):
    model = Ids(filled(images[:21], encoder=encoder)).eval()
    model.memory.forget(3)
    program = torch.export.export(
        model, (images[:4].clone(),), dynamic_shapes=({0: torch.export.Dim("batch")},)
    )
    batches = images[:1], torch.cat([noisy(images[:21], 1.0, 10), torch.zeros(1, 784)])
    for cues in batches:
        assert all(map(torch.equal, program.module()(cues), model(cues)))
    if encoder != "nearest" and torch.__version__ < "2.11":
        pytest.skip("The ONNX exporter knows while_loop from PyTorch 2.11 on.")
    torch.onnx.export(program, f=tmp_path / "memory.onnx", verbose=False)
    session = onnxruntime.InferenceSession(
        tmp_path / "memory.onnx", providers=["CPUExecutionProvider"]
    )
    for cues in batches:
        value, index = model(cues)
        assert [out.tolist() for out in session.run(None, {"cues": cues.numpy()})] == [
            value.tolist(),
            index.tolist(),
        ]


def layers(encoder):
    return nn.Sequential(
        nn.Linear(16, 16),
        MemoryLayer(16, 8, encoder=encoder),
        nn.Linear(16, 16),
        MemoryLayer(16, 8, encoder=encoder, gradient="horizon"),
    ), MemoryPooling(16, queries=2, encoder=encoder)


@pytest.mark.parametrize("training", [True, False])
def test_compiling_changes_nothing(encoder, training):
    torch.compiler.reset()
    memory = filled(torch.randn(6, 16), encoder=encoder)
    x = torch.randn(3, 5, 16, requires_grad=True)
    for model in (*layers(encoder), nn.Sequential(nn.Linear(16, 16), memory)):
        model.train(training)
        with torch.random.fork_rng(devices=[]):  # Pooling draws its members in training.
            expected = model(x)
        output = torch.compile(model, backend="aot_eager")(x)
        torch.testing.assert_close(output, expected)
        if training:
            torch.testing.assert_close(
                *(torch.autograd.grad(y.square().sum(), x) for y in (output, expected))
            )
    compiled = torch.compile(memory.recall, backend="aot_eager")
    assert torch.equal(compiled(x).index, memory.recall(x).index)


def test_the_layers_train_under_bfloat16_autocast(encoder):
    x = torch.randn(3, 5, 16, requires_grad=True)
    for model in layers(encoder):
        with torch.autocast("cpu", torch.bfloat16):
            output = model(x)
        (gradient,) = torch.autograd.grad(output.square().sum(), x)
        assert gradient.isfinite().all()
        assert gradient.any()
    with torch.autocast("cpu", torch.bfloat16):
        inside = MemoryAttention(encoder=encoder)(x, x)
    assert torch.equal(inside, MemoryAttention(encoder=encoder)(x, x))


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build, but no GPU")
@pytest.mark.skipif(
    not hasattr(torch._C, "_ensureCUDADeviceGuardSet"),
    reason="this PyTorch needs a GPU to fake one",
)
def test_fake_cuda_tensors_meet_no_cpu_tensor(images, encoder):
    memory, layer = filled(images[:6], encoder=encoder), MemoryAttention(encoder=encoder).eval()
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        cues = torch.empty(5, 784, device="cuda")
        with pytest.raises(RuntimeError, match="device"):
            cues + torch.empty(784)
        memory._apply(lambda tensor: torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda"))
        outputs = (
            *memory.recall(cues),
            memory.network(0, memory.network.attractors()),
            layer(cues, cues),
        )
    assert {output.device.type for output in outputs} == {"cuda"}


def everything(images, encoder, device):
    """Every operation once. Gives the recalled ids."""
    keys, top = images[:6].to(device), torch.arange(784, device=device) < 392
    memory = filled(keys[:4], encoder=encoder, capacity=5, device=device)
    trigger = Trigger(duration=6, tau_latch=2.5, tau_rise=0.5, tau_decay=0.5)
    loop = ClosedLoop(memory, trigger=trigger)
    loop.learn(keys[4:])
    memory.forget(2)
    cues = noisy(memory.keys, 0.3)
    found = [loop.infer(cues).index, memory.certify(method="best").index]
    memory.consolidate(progress=False)
    found += [
        memory.recall(cues, **options).index
        for options in ({}, {"mask": top}, {"solver": "dopri5"})
    ]
    assert (memory.find_failure().radius > memory.certify().radius).all()
    output = MemoryLayer(784, 3, encoder=encoder, gradient="horizon", device=device)(
        memory(cues.requires_grad_())
    )
    (output.sum() + CertifiedMarginLoss(encoder=encoder)(cues)).backward()
    if encoder == "nearest":
        many = filled(images.to(device), encoder=encoder, device=device)
        found.append(many.recall(many.keys).index[memory.ids])
    return torch.stack(found)


def test_everything_runs_on_each_device_and_never_on_the_default_one(
    images, encoder, device, monkeypatch
):
    monkeypatch.setattr(consolidation, "STEPS", 50)
    with torch.device("meta"):  # A tensor made without naming its device has no data.
        found = everything(images, encoder, device)
    assert found.device.type == device.type
    assert found.tolist() == [[1, 3, 4, 5]] * len(found)


def test_recall_needs_no_float64_where_there_is_none(images, encoder, monkeypatch):
    dtypes = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if getattr(result, "shape", (2,)) != (2,):  # The two times start as a list on the host.
                dtypes.add(result.dtype)
            return result

    monkeypatch.setattr("torch_tln.dynamics.solver.has_float64", lambda device: False)
    memory = filled(images[:6], encoder=encoder)
    with Watch():
        memory.recall(noisy(images[:6], 1.0))
        memory.network.settle(torch.rand(3, 7), solver="dopri5")
    assert torch.float32 in dtypes
    assert torch.float64 not in dtypes | {buffer.dtype for buffer in memory.buffers()}


def test_importing_loads_no_heavy_library_and_adds_no_hook():
    heavy = {"cvxpy", "lightning", "matplotlib", "scipy", "torch._dynamo", "torchdiffeq"}
    code = f"""
import sys, torch, torch_tln
hooks = [v for k, v in vars(torch.nn.modules.module).items() if k.startswith("_global_") and v]
print(sorted({heavy | {"numba", "triton"}} & set(sys.modules)), hooks)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[] []"
