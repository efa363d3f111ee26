import pytest
import torch

from tests.dynamics import interpreter
from torch_tln import kernels
from torch_tln.dynamics import stepping


@pytest.fixture
def _fresh_kernels(monkeypatch):
    """A kernel that a test puts out of use is back in use afterwards."""
    monkeypatch.setattr(kernels, "_modules", {})


@pytest.fixture(scope="session")
def interpreting():
    pytest.importorskip("triton")
    with interpreter.process() as process:
        yield lambda function, *args: process.submit(function, *args).result()


@pytest.fixture(scope="session", params=["pytorch", "numba", "triton"])
def form(request):
    """One form of settling: (chain, product, bias, steps=None) gives (outcomes, last drives)."""

    def pytorch(chain, product, bias, steps=None):
        with interpreter.at_most(steps):
            return stepping.integrate(chain, product + bias)

    def numba(chain, product, bias, steps=None):
        from torch_tln.kernels import settle_cpu

        return interpreter.launch(settle_cpu, chain, product, bias, steps)

    def triton(chain, product, bias, steps=None):
        found = run(interpreter.integrate, chain, product.numpy(), bias.numpy(), steps)
        return tuple(map(torch.from_numpy, found))

    run = request.getfixturevalue("interpreting") if request.param == "triton" else None
    return {"pytorch": pytorch, "numba": numba, "triton": triton}[request.param]
