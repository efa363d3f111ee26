import gc
import os
import signal

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_tln.codec import consolidation
from torch_tln.data import digits

gc.set_threshold(20_000)
# A shell's background jobs ignore Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DEVICES = ["cpu"]
DEVICES += ["cuda"] if torch.cuda.is_available() else []
DEVICES += ["mps"] if torch.backends.mps.is_available() else []


def pytest_configure(config):
    """Parallel workers inherit one thread each. With more, they only wait for each other."""
    if config.getoption("numprocesses", None):
        for library in ("OMP", "MKL", "OPENBLAS", "RAYON"):
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")
        for limit in ("MMAP", "TRIM"):  # glibc then reuses freed tensors, and faults no new pages.
            os.environ.setdefault(f"MALLOC_{limit}_THRESHOLD_", str(1 << 28))


def pytest_collection_finish():
    """Keep the collector from walking through all imported modules again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def images():
    """The packaged digits, flat."""
    return digits().images.flatten(1)


@pytest.fixture
def _brief_consolidation(monkeypatch):
    """For tests that need a consolidated memory, but not the widest radii."""
    monkeypatch.setattr(consolidation, "STEPS", 150)


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["pinv", "nearest"])
def encoder(request):
    return request.param
