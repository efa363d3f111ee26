"""Compile loops with Numba, and run them on PyTorch's own threads.

A module of kernels marks its functions with `kernel` and `helper`, and is reached through
`kernels.run` alone, so that `import torch_tln` does not import Numba.
"""

import ctypes
import hashlib
import importlib
import inspect
import itertools
import os
import pickle
import sys
import weakref
from collections.abc import Callable, Iterator
from functools import cache, partial, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch

from torch_tln._utils.torch_compat import extension_path
from torch_tln.kernels import notice

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_Messages = weakref.WeakKeyDictionary[object, str]
#: The C function that `torch_parallel_for` calls on each thread. It ignores its arguments.
_Task = ctypes.CFUNCTYPE(None)
#: OpenMP's threads do not survive a fork, and a child that waits for them hangs.
_FIRST_PROCESS = os.getpid()


def helper(
    **options: object,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`numba.njit(**options)` for a function that only kernels call.

    It releases the GIL, and divides as NumPy does, with no test for zero that would keep a loop
    from being vectorised.
    """
    numba = importlib.import_module("numba")
    if numba.config.DISABLE_JIT:
        raise ImportError("NUMBA_DISABLE_JIT is set.")
    return numba.njit(nogil=True, error_model="numpy", **options)


def kernel(
    **options: object,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """As `helper`, for a function that Python calls. Its machine code is cached on disk.

    Where the cache cannot be written or read, each process compiles the function for itself. The
    cache is renewed when any file in this folder changes, so keep all helpers and constants here.
    A long compilation is announced on the terminal.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        uncached = helper(**options)(function)
        try:
            compiled = helper(cache=True, **options)(_named_after_source(function))
        except (OSError, RuntimeError):  # The source cannot be read, or no folder is writable.
            compiled = uncached
        _announced().update({compiled: notice.CACHED} | {uncached: notice.UNCACHED})

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            nonlocal compiled
            try:
                return compiled(*args, **kwargs)
            except (OSError, EOFError, pickle.UnpicklingError):  # A full disk or a damaged file.
                compiled = uncached
                return compiled(*args, **kwargs)
            except SystemError as error:
                # Numba runs Python code to return arrays, and wraps what a signal raises there.
                cause: BaseException = error
                while isinstance(cause, SystemError) and cause.__cause__ is not None:
                    cause = cause.__cause__
                raise cause from None

        return call

    return decorate


@cache
def _announced() -> _Messages:
    """The kernels, each with what a user is told who waits for it to compile.

    Numba sends the event only once it has missed both its caches, so a warm call costs nothing. It
    also sends it for helpers, which compile within a kernel, and for other programs' functions.
    """
    event, messages = importlib.import_module("numba.core.event"), _Messages()

    class Listener(event.Listener):  # type: ignore[name-defined]
        def on_start(self, compilation: Any) -> None:
            if message := messages.get(compilation.data["dispatcher"]):
                notice.NOTICE.start(message)

        def on_end(self, compilation: Any) -> None:
            if compilation.data["dispatcher"] in messages:
                notice.NOTICE.stop()

    event.register("numba:compile", Listener())
    return messages


def _named_after_source(function: Any) -> Any:
    """A copy of the function whose name identifies all that its machine code depends on.

    Numba names its cache files after the function, and writes their index before the code. Under a
    fixed name, a write that fails in between would leave a new index pointing at old code.
    """
    source, numba = _source_hash(Path(inspect.getfile(function))), importlib.import_module("numba")
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = f"{function.__qualname__}_{source}_{numba.__version__}"
    return copy


def _source_hash(source: Path) -> str:
    """A hash of a module of kernels, and of all files in this folder."""
    digest = hashlib.sha256()
    for path in [source, *sorted(Path(__file__).parent.glob("*.py"))]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@cache
def is_cached(name: str) -> bool:
    """Whether Numba's cache has machine code for the present source of the module `name`.

    This looks where Numba writes, without importing it. A wrong answer only costs time.
    """
    folder = Path(__file__).parent
    try:
        python = f"py{sys.version_info.major}{sys.version_info.minor}"
        files = f"{name}.*_{_source_hash(folder / f'{name}.py')}_*.{python}*.nbc"
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            return any(Path(chosen).glob(f"{folder.name}_*/{files}"))
        if any(folder.glob(f"__pycache__/{files}")):
            return True
        # Numba turns to the user's cache if the package's own folder cannot be written.
        users = [os.environ.get("XDG_CACHE_HOME", "~/.cache"), "~/Library/Caches"]
        roots = [Path(user, "numba") for user in users] + [Path("~/AppData/Local/numba/Cache")]
        return any(any(root.expanduser().glob(f"{folder.name}_*/{files}")) for root in roots)
    except (OSError, RuntimeError):  # The source cannot be read, or the user has no home.
        return False


def array(tensor: torch.Tensor) -> np.ndarray:
    """A CPU tensor's numbers as a kernel takes them, with no copy if they are contiguous."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def in_parallel(
    work: Callable[[int, int], object], count: int, grain: int = 1, *, block: int | None = None
) -> None:
    """Call `work(start, stop)` on ranges that together make `range(count)`, on several threads.

    The threads are PyTorch's. They spin for a while after each of its operations, so a second pool
    would have to compete with them for the cores. PyTorch lends them from version 2.10 on; before
    that, and in a forked process, the calling thread does all the work.

    Args:
        work: What it raises, and a KeyboardInterrupt, is raised here once all threads have stopped.
        count: The number of items.
        grain: There is at most one thread per this many items. Waking the threads takes some tens
            of microseconds, so a grain should take longer than that.
        block: The most items in one range; by default each thread gets a single range. Ctrl-C or an
            error takes effect between two ranges, so a block should take well under a second.
    """
    threads = min(count // max(1, grain), torch.get_num_threads())
    parallel_for = _parallel_for() if threads > 1 and os.getpid() == _FIRST_PROCESS else None
    ranges = 1 if block is None else max(1, -(-count // max(1, block)))
    if parallel_for is None:
        for index in range(ranges):
            work(count * index // ranges, count * (index + 1) // ranges)
        return
    ranges = min(count, threads * -(-ranges // threads))  # Every thread can take an equal number.
    unclaimed = iter(range(threads, ranges))
    errors: list[BaseException] = []

    def worker(first: int) -> Iterator[None]:
        try:
            yield
            for index in itertools.chain([first], unclaimed):
                if errors:
                    break
                work(count * index // ranges, count * (index + 1) // ranges)
        except BaseException as error:  # An exception cannot pass through C.
            errors.append(error)

    # ctypes would drop an interrupt that is raised on entering a Python function, before its `try`.
    # So each thread resumes a generator that is inside its `try` already, through built-ins alone.
    workers = [worker(first) for first in range(threads)]
    for started in workers:
        next(started)
    parallel_for(0, threads, 1, _Task(partial(next, map(next, workers), None)), None)
    for started in workers:  # PyTorch may have lent fewer threads than were asked for.
        next(started, None)
    if errors:
        raise errors[0]


@cache
def _parallel_for() -> Callable[..., int] | None:
    """`torch_parallel_for`, from the stable C interface of the PyTorch that is loaded."""
    try:
        library = ctypes.CDLL("torch_cpu.dll" if os.name == "nt" else extension_path())
        function = library.torch_parallel_for
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, _Task, ctypes.c_void_p]
    return function
