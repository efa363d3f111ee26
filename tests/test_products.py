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


@pytest.fixture
def _reduced():
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


class Coarse(TorchDispatchMode):
    """Hardware that takes the setting at its word: float32 products see bfloat16 operands."""

    def __init__(self):
        super().__init__()
        self.settings, self.rounded = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.settings.add(torch.get_float32_matmul_precision())
        name = function.overloadpacket.__name__
        if name in ("mm", "bmm", "addmm", "matmul") and args[0].dtype == torch.float32:
            self.rounded += 1
            args = [part.bfloat16().float() for part in args]
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("kind", ["pinv", "nearest", LeastSquares])
def test_a_reduced_precision_changes_no_answer_and_is_left_alone(images, kind, context, request):
    keys, cues = images[:8] + 50, noisy(images[:8], 1.0, 40) + 50
    memory = filled(keys, encoder=kind if isinstance(kind, str) else kind())
    expected = memory.recall(cues).index, memory.certify().radius
    request.getfixturevalue("_reduced")
    with context(), Coarse() as hardware:
        found = memory.recall(cues).index, memory.certify().radius
    assert (hardware.settings, hardware.rounded) == ({"medium"}, 0)
    assert torch.equal(found[0], expected[0])
    torch.testing.assert_close(found[1], expected[1])


@pytest.mark.usefixtures("_reduced")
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
