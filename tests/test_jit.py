import os
import sys
import threading

import pytest
import torch

from torch_tln.kernels import jit

SOURCE = """
from torch_tln.kernels.jit import kernel

@kernel()
def double(x):
    return 2 * x
"""


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a module of kernels from `tmp_path` anew, as another process would."""
    (tmp_path / "some_kernels.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def load():
        sys.modules.pop("some_kernels", None)
        return jit.load.__wrapped__("some_kernels")

    return load


def ranges(count, grain):
    seen = []
    jit.in_parallel(lambda *part: seen.append((*part, threading.get_ident())), count, grain)
    return sorted(seen)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="PyTorch does not lend its threads")
@pytest.mark.parametrize(
    ("count", "grain", "parts"), [(10, 1, 3), (10, 5, 2), (9, 5, 1), (0, 1, 1)]
)
def test_work_is_split_over_no_more_threads_than_pytorch_may_use(
    three_threads, count, grain, parts
):
    seen = ranges(count, grain)
    assert [item for start, stop, _ in seen for item in range(start, stop)] == list(range(count))
    assert len({thread for *_, thread in seen}) == parts


def test_an_error_in_another_thread_reaches_the_caller(three_threads):
    with pytest.raises(ZeroDivisionError):
        jit.in_parallel(lambda start, stop: 1 / (3 - stop), 3)


def test_a_forked_child_works_alone(three_threads, monkeypatch):
    monkeypatch.setattr(jit, "_FIRST_PROCESS", os.getppid())
    assert len(ranges(10, 1)) == 1


def test_machine_code_is_cached_and_a_damaged_cache_is_ignored(fresh, tmp_path):
    assert fresh().double(2) == 4
    (cached,) = tmp_path.rglob("*.nbc")
    cached.write_bytes(cached.read_bytes()[:100])
    assert fresh().double(3) == 6


def test_no_folder_needs_to_be_writable(fresh, tmp_path, monkeypatch):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # Not even root can make a folder where a file is.
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    assert fresh().double(2) == 4
    assert not list(tmp_path.rglob("*.nbc"))


def test_without_numba_there_is_a_warning(fresh, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.warns(RuntimeWarning, match="slower PyTorch code"):
        assert fresh() is None
