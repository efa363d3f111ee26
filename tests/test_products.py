import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch.utils._python_dispatch import TorchDispatchMode, is_in_torch_dispatch_mode

from tests.codec.test_encoder import LeastSquares
from tests.support import filled, noisy
from torch_tln._utils.precision import exact_products
from torch_tln.nn import MemoryAttention
from torch_tln.search import byte_prefilter


@pytest.fixture
def _reduced():
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


class Coarse(TorchDispatchMode):
    """Hardware that takes the setting at its word: float32 factors lose their last bits.

    By default they are cut to bfloat16, and 13 `dropped` bits would leave TF32.
    """

    def __init__(self, dropped=16):
        super().__init__()
        self.settings, self.rounded, self.kept = set(), 0, -1 << dropped

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.settings.add(torch.get_float32_matmul_precision())
        name = function.overloadpacket.__name__
        if name in ("mm", "bmm", "addmm", "addmm_", "matmul") and args[0].dtype == torch.float32:
            self.rounded += 1
            factors = [(part.view(torch.int32) & self.kept).view(part.dtype) for part in args[-2:]]
            args = [*args[:-2], *factors]
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("kind", ["pinv", "nearest", LeastSquares])
def test_a_reduced_precision_changes_no_answer_and_is_left_alone(
    images, kind, context, request, monkeypatch
):
    keys, cues = images[:8] + 50, noisy(images[:8], 1.0, 40) + 50
    memory = filled(keys, encoder=kind if isinstance(kind, str) else kind())
    expected = memory.recall(cues).index, memory.certify().radius
    request.getfixturevalue("_reduced")
    monkeypatch.setattr(byte_prefilter, "suits", lambda points: False)
    with context(), Coarse() as hardware, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = memory.recall(cues).index, memory.certify().radius
        memory(cues)
    # Only the prefilter, which widens its bounds for it, multiplies in the reduced precision.
    assert (hardware.settings, hardware.rounded > 0) == ({"medium"}, kind == "nearest")
    assert ["float64" in str(w.message) for w in caught] == [True] * (kind != "nearest")
    assert torch.equal(found[0], expected[0])
    torch.testing.assert_close(found[1], expected[1])


@pytest.mark.usefixtures("_reduced")
@pytest.mark.filterwarnings("ignore:This process allows TF32")
def test_recalls_in_several_threads_leave_the_setting(images, encoder):
    memory = filled(images[:8], encoder=encoder)

    def recall(cue):
        return int(memory.recall(cue).index), torch.get_float32_matmul_precision()

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(recall, images[:8].repeat(10, 1)))
    assert results == [(row, "medium") for row in range(8)] * 10


@pytest.mark.usefixtures("_reduced")
def test_recalls_that_overlap_leave_the_compiler_on():
    """One thread's recall begins first and also ends first."""
    torch.compiler.reset()
    counter, (first, second) = CompileCounter(), (ExitStack(), ExitStack())
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for pool, stack in (one, first), (other, second):
            pool.submit(stack.enter_context, exact_products(torch.device("cpu"))).result()
        assert not is_in_torch_dispatch_mode()
        for pool, stack in (one, first), (other, second):
            pool.submit(stack.close).result()
    torch.compile(lambda x: x + 1, backend=counter)(torch.ones(2))
    assert (counter.frame_count, is_in_torch_dispatch_mode()) == (1, False)


@pytest.mark.usefixtures("_reduced")
def test_the_layers_honour_the_setting_as_attention_does():
    x = torch.randn(2, 5, 8)
    with Coarse() as hardware:
        MemoryAttention()(x, x)
    assert hardware.settings == {"medium"}
    assert hardware.rounded > 0
