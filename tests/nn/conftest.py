import pytest

from torch_tln import kernels


@pytest.fixture(autouse=True)
def _loaded_kernels():
    """The layers take their kernels from the first call on, whichever tests ran before."""
    assert kernels.load("set_search")
    assert kernels.load("straight_through")
