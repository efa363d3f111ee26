"""A lock that lets many threads read, or one write."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager


class ReadWriteLock:
    """`with lock:` reads, and `with lock.writing():` writes. Both nest, and a writer may read.

    All pass through one gate, which a writer keeps shut, so neither kind starves the other. A fork
    waits for the writer, so that the child starts from a whole state.
    """

    def __init__(self) -> None:
        self._open()
        _LOCKS.add(self)

    def _open(self) -> None:
        self._gate, self._idle = threading.RLock(), threading.Event()
        #: The ident of each reading thread, once for each level of nesting.
        self._readers: list[int] = []
        self._waiting = False

    def __enter__(self) -> None:
        thread = threading.get_ident()
        if thread in self._readers:
            self._readers.append(thread)
        else:
            with self._gate:
                self._readers.append(thread)

    def __exit__(self, *error: object) -> None:
        self._readers.remove(threading.get_ident())
        if self._waiting:
            self._idle.set()

    @contextmanager
    def writing(self) -> Iterator[None]:
        if threading.get_ident() in self._readers:
            raise RuntimeError(
                "A memory cannot change during its own recall. Change it afterwards."
            )
        with self._gate:
            self._waiting = True
            while self._readers:
                self._idle.wait()
                self._idle.clear()
            self._waiting = False
            yield

    def __reduce__(self) -> tuple[type["ReadWriteLock"], tuple[()]]:
        return ReadWriteLock, ()


_LOCKS: weakref.WeakSet[ReadWriteLock] = weakref.WeakSet()
_forking = threading.local()


def _before_fork() -> None:
    _forking.locks = list(_LOCKS)
    for lock in _forking.locks:
        lock._gate.acquire()


def _in_parent() -> None:
    while _forking.locks:
        _forking.locks.pop()._gate.release()


def _in_child() -> None:
    while _forking.locks:
        _forking.locks.pop()._open()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)
