import pytest
import torch

from tests.dynamics import interpreter
from tests.support import dense_attractor
from torch_tln import CSTLN
from torch_tln.dynamics import Chain, settling

triton = pytest.importorskip("triton")
settle_cuda = pytest.importorskip("torch_tln.kernels.settle_cuda")


@pytest.fixture
def as_if_on_a_gpu(monkeypatch, _fresh_kernels):
    monkeypatch.setattr(settling, "_on_cpu", settling._on_cuda)
    yield
    settling._require_agreement.cache_clear()


@pytest.mark.parametrize(
    ("real", "n", "capability"), [("fp32", 101, 80), ("fp64", 7, 90), ("fp32", 4096, 90)]
)
def test_it_builds_for_a_gpu(real, n, capability, tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    rows, width = settle_cuda.tile(n)
    types = [f"*{real}"] * 3 + ["*i64", f"*{real}"] + ["i32"] * 3 + ["constexpr"] * 2
    signature = dict(zip(settle_cuda.settle_kernel.arg_names, types, strict=True))
    source = triton.compiler.ASTSource(
        settle_cuda.settle_kernel, signature, {"rows": rows, "width": width}
    )
    target = triton.backends.compiler.GPUTarget("cuda", capability, 32)
    built = triton.compile(source, target, settle_cuda.options(width))
    assert f".target sm_{capability}" in built.asm["ptx"]
    assert 1000 < len(built.asm["cubin"]) < 1_000_000  # A larger one would take minutes to build.


def test_it_is_checked_once_and_then_launched_once_per_call(interpreting):
    start = torch.randn(40, 6)  # One tile is full, and another is not.
    for expected in (2, 1):
        index, launches = interpreting(interpreter.settle, start.numpy())
        assert (index.tolist(), launches) == (dense_attractor(start).tolist(), expected)


@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_faulty_kernel_gives_way_with_one_warning(as_if_on_a_gpu, monkeypatch, fault):
    def settle(constants, product, bias, max_steps, last):
        if fault == "raises":
            raise RuntimeError("no driver")
        return torch.zeros(len(product), dtype=torch.long)

    monkeypatch.setattr(settle_cuda, "settle", settle)
    start = torch.randn(20, 6)
    with pytest.warns(RuntimeWarning, match="disagree|no driver") as caught:
        found = [CSTLN(6).settle(start).index.tolist() for _ in range(2)]
    assert found == [dense_attractor(start).tolist()] * 2
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_long_chain_takes_the_pytorch_form(as_if_on_a_gpu, monkeypatch):
    monkeypatch.setattr(settle_cuda, "settle", None)
    network = CSTLN(settle_cuda.MAX_NEURONS + 1)
    assert network.settle(network.attractors(4000)).index == 4000


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [2, 7, 101, 785])
def test_a_real_gpu_passes_the_check(n, dtype):
    drive = torch.randn(1, n, dtype=dtype, device="cuda")
    assert settling._by_kernel(Chain(), drive, drive[0], None) is not None
