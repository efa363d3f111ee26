import pytest
import torch

from tests.dynamics import interpreter
from torch_tln.dynamics import stepping


@pytest.fixture(scope="session")
def interpreting():
    pytest.importorskip("triton")
    with interpreter.process() as process:
        yield lambda function, *args: process.submit(function, *args).result()


@pytest.fixture(scope="session", params=["pytorch", "numba", "triton"])
def form(request):
    """One form of settling: (chain, product, bias, steps=None) gives (ends, last drives)."""

    def pytorch(chain, product, bias, steps=None):
        with interpreter.at_most(steps):
            return stepping.follow(chain, product + bias)

    def numba(chain, product, bias, steps=None):
        from torch_tln.dynamics import cpu_kernel

        last = torch.zeros_like(product)
        with interpreter.at_most(steps):
            return cpu_kernel.follow(chain, product, bias, last), last

    def triton(chain, product, bias, steps=None):
        found = run(interpreter.follow, chain, product.numpy(), bias.numpy(), steps)
        return tuple(map(torch.from_numpy, found))

    run = request.getfixturevalue("interpreting") if request.param == "triton" else None
    return {"pytorch": pytorch, "numba": numba, "triton": triton}[request.param]
