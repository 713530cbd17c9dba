"""When programs are being compiled, which a progress bar shows and a time limit leaves out."""

import threading
import time


class _Compiling:
    """The threads that have begun on a new program, which has not yet called the host or returned."""

    def __init__(self) -> None:
        self.threads: set[int] = set()
        self._seconds, self._since, self._lock = 0.0, 0.0, threading.Lock()

    def seconds(self) -> float:
        """For how long there have been any."""
        with self._lock:
            self._settle()
            return self._seconds

    def add(self) -> None:
        with self._lock:
            self._settle()
            self.threads.add(threading.get_ident())

    def remove(self, threads: set[int]) -> None:
        if self.threads:
            with self._lock:
                self._settle()
                self.threads = self.threads - threads

    def _settle(self) -> None:
        now = time.monotonic()
        self._seconds, self._since = self._seconds + (now - self._since) * bool(self.threads), now


compiling = _Compiling()
