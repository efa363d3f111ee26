"""A line on the terminal for a user who is kept waiting by a compiler."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

#: The seconds of compiling after which the line appears.
PATIENCE = 2.0
#: Compilations that are at most this many seconds apart count as one wait.
PAUSE = 1.0

CACHED = "torch-tln: compiling kernels for this machine. They are cached for later runs."
UNCACHED = "torch-tln: compiling kernels for this run, because their cache cannot be used."


class Notice:
    """Prints a message once in each wait, as soon as that has lasted for `PATIENCE`.

    A timer's thread prints it, because the compiling thread is busy until the wait is over.
    """

    def __init__(self) -> None:
        self._lock, self._threads = threading.Lock(), set[int]()
        self._timer: threading.Timer | None = None
        self._started, self._stopped, self._waited, self._printed = 0.0, -math.inf, 0.0, False

    def start(self, message: str) -> None:
        """This thread begins to compile."""
        with self._lock:
            if not self._threads:
                self._started = time.monotonic()
                if self._started - self._stopped > PAUSE:
                    self._waited, self._printed = 0.0, False
                self._timer = threading.Timer(PATIENCE - self._waited, self._print, [message])
                self._timer.daemon = True
                with suppress(RuntimeError):  # No thread can be started.
                    self._timer.start()
            self._threads.add(threading.get_ident())

    def stop(self) -> None:
        """This thread has finished compiling, or has failed."""
        with self._lock:
            self._threads.discard(threading.get_ident())
            if not self._threads and self._timer is not None:
                self._timer.cancel()
                self._timer, self._stopped = None, time.monotonic()
                self._waited += self._stopped - self._started

    @contextmanager
    def compiling(self, message: str = CACHED) -> Iterator[None]:
        """`start` and `stop` around a block."""
        try:
            self.start(message)
            yield
        finally:
            self.stop()

    def _print(self, message: str) -> None:
        with self._lock:
            printed, self._printed = self._printed, True
        if not printed and (stream := sys.stderr) is not None:
            with suppress(OSError, ValueError):  # The stream is broken or closed.
                stream.write(f"{message}\n")
                stream.flush()


#: The notice that all compilers share.
NOTICE = Notice()
