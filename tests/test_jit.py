import ctypes
import errno
import importlib
import io
import operator
import os
import signal
import sys
import threading
import time
from functools import partial
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from torch_tln import kernels
from torch_tln.kernels import jit, notice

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
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load():
        sys.modules.pop("some_kernels", None)
        return importlib.import_module("some_kernels")

    return load


def ranges(count, grain, block=None):
    seen = []
    jit.in_parallel(
        lambda *part: seen.append((*part, threading.get_ident())), count, grain, block=block
    )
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


@pytest.mark.parametrize("grain", [1, 1000])
@pytest.mark.parametrize(("count", "block"), [(100, 7), (4, 1), (5, 100), (9, 3), (0, 2)])
def test_no_range_is_longer_than_a_block(three_threads, count, block, grain):
    seen = ranges(count, grain, block)
    assert [item for start, stop, _ in seen for item in range(start, stop)] == list(range(count))
    assert max(stop - start for start, stop, _ in seen) <= block


def test_a_nested_loop_does_all_its_work(three_threads):
    found = []
    jit.in_parallel(lambda *_: found.append(sum(b - a for a, b, _ in ranges(10, 1))), 3)
    assert set(found) == {10}


@pytest.mark.slow
@pytest.mark.parametrize("grain", [1, 10**6])
def test_ctrl_c_stops_every_thread_between_two_blocks(three_threads, grain):
    done = []

    def work(start, stop):
        done.append(start)
        if start == 20:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.001)

    with pytest.raises(KeyboardInterrupt):
        jit.in_parallel(work, 10_000, grain, block=1)
    assert len(done) < 5_000


@pytest.mark.skipif(torch.__version__ < "2.10", reason="PyTorch does not lend its threads")
@pytest.mark.skipif(os.name == "nt", reason="needs the C library's raise()")
def test_ctrl_c_just_before_the_threads_start_is_not_lost(three_threads, monkeypatch):
    real, pending = jit._parallel_for(), getattr(ctypes.CDLL(None), "raise")

    def interrupted(*arguments):
        """Makes both C calls with no Python code between them that could handle the signal."""
        list(map(operator.call, [partial(pending, signal.SIGINT), partial(real, *arguments)]))

    monkeypatch.setattr(jit, "_parallel_for", lambda: interrupted)
    with pytest.raises(KeyboardInterrupt):
        jit.in_parallel(lambda start, stop: None, 3)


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


def test_a_failed_write_leaves_no_code_of_older_source_in_use(fresh, tmp_path, monkeypatch):
    assert fresh().double(2) == 4
    (tmp_path / "some_kernels.py").write_text(SOURCE.replace("2 * x", "20 * x"))
    replace = os.replace

    def full_disk(source, target):
        if target.endswith(".nbc"):  # The small index fits, and the code does not.
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert fresh().double(2) == 40
    assert fresh().double(2) == 40


def test_a_change_to_another_file_of_kernels_renews_the_cache(fresh, tmp_path, monkeypatch):
    folder = tmp_path / "kernels"
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(jit, "__file__", str(folder / "jit.py"))
    source = "from some_constants import FACTOR" + SOURCE.replace("2 * x", "FACTOR * x")
    (tmp_path / "some_kernels.py").write_text(source)
    for factor in (2, 30, 2):
        (folder / "some_constants.py").write_text(f"FACTOR = {factor}")
        sys.modules.pop("some_constants", None)
        assert fresh().double(1) == factor
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


def test_ctrl_c_while_a_kernel_returns_arrays_stays_an_interrupt(fresh, tmp_path):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    (tmp_path / "some_kernels.py").write_text(SOURCE.replace("2 * x", "x[1:], x[:1]"))
    split, vector = fresh().double, jit.array(torch.ones(3))
    split(vector)
    sys.setprofile(lambda frame, *_: frame.f_code.co_name == "_numba_unpickle" and interrupt())
    try:
        with pytest.raises(KeyboardInterrupt):
            split(vector)
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize("place", ["package", "chosen", "user"])
def test_the_cache_is_found_where_numba_writes_it(fresh, tmp_path, monkeypatch, place):
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "jit.py"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    if place == "chosen":
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
        monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "chosen"))
    if place == "user":
        (tmp_path / "__pycache__").touch()
        monkeypatch.setenv("HOME", str(tmp_path / "home"))
        monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    is_cached = partial(jit.is_cached.__wrapped__, "some_kernels")
    assert not is_cached()
    fresh().double(2)
    assert is_cached()
    (tmp_path / "some_kernels.py").write_text(SOURCE.replace("2 * x", "20 * x"))
    assert not is_cached()


@pytest.mark.parametrize(("cached", "calls"), [(True, 3), (False, 20)])
def test_kernels_are_worthwhile_once_they_would_have_saved_their_cost(monkeypatch, cached, calls):
    monkeypatch.setattr(kernels, "_modules", {"failed": None})
    monkeypatch.setattr(kernels, "_forgone", {})
    monkeypatch.setattr(jit, "is_cached", lambda name: cached)
    answers = [kernels.is_worthwhile("constants", 0.5) for _ in range(25)]
    assert answers == [call >= calls for call in range(1, 26)]
    assert not kernels.is_worthwhile("reductions", 0.5)
    assert kernels.load("reductions") is not None
    assert kernels.is_worthwhile("reductions", 0.0)
    assert not kernels.is_worthwhile("failed", 100.0)


@pytest.fixture
def clock(monkeypatch):
    """Stands in for the notice's clock and timers. `clock(seconds)` lets that much time pass."""
    now, timers = [0.0], []

    def timer(delay, function, arguments):
        due = now[0] + delay, partial(function, *arguments)
        return SimpleNamespace(start=lambda: timers.append(due), cancel=timers.clear)

    def advance(seconds):
        now[0] += seconds
        while timers and timers[0][0] <= now[0]:
            timers.pop(0)[1]()

    monkeypatch.setattr(notice, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(threading, "Timer", timer)
    return advance


@pytest.mark.parametrize(
    ("waits", "pause", "lines"),
    [
        ([1.9], 0, [0]),
        ([2.1, 5], 0.1, [1, 0]),
        ([0.8, 0.8, 0.8], 0.1, [0, 0, 1]),
        ([1.5, 1.5], 60, [0, 0]),
        ([3, 3], 60, [1, 1]),
    ],
)
def test_a_wait_of_two_seconds_is_announced_once_while_it_lasts(clock, capsys, waits, pause, lines):
    own = notice.Notice()
    for wait, count in zip(waits, lines, strict=True):
        with own.compiling():
            clock(wait)
            assert capsys.readouterr() == ("", f"{notice.CACHED}\n" * count)
        clock(pause)
    clock(100)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("closed", [False, True])
def test_a_notice_needs_no_terminal(clock, capsys, monkeypatch, closed):
    stream = io.StringIO()
    stream.close()
    with monkeypatch.context() as patch, notice.Notice().compiling():
        patch.setattr(sys, "stderr", stream if closed else None)
        clock(3)
    assert capsys.readouterr() == ("", "")


def test_a_notice_is_printed_while_the_compiling_thread_is_busy(monkeypatch):
    printed = threading.Event()
    monkeypatch.setattr(notice, "PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", mock.Mock(flush=printed.set))
    with notice.Notice().compiling():
        assert printed.wait(60)


def test_only_a_kernel_that_really_compiles_starts_a_notice(fresh, three_threads, monkeypatch):
    monkeypatch.setattr(notice, "NOTICE", seen := mock.Mock())
    double = fresh().double
    jit.in_parallel(lambda start, stop: double(start), 3)
    assert seen.mock_calls == [mock.call.start(notice.CACHED), mock.call.stop()]
    double(2)
    fresh().double(2)
    jit.helper()(lambda x: x)(2)
    assert len(seen.mock_calls) == 2
