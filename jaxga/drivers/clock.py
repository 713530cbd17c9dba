"""The time that a search has taken, its own compiling aside."""

import time

from jaxga.tracing.compiling import Compiling


class Clock:
    """It starts with the search's first work, so that even the shortest limit gives a result."""

    def __init__(self, limit: float | None) -> None:
        self._limit, self.compiling = limit, Compiling()
        self._start: float | None = None

    def start(self) -> None:
        if self._start is None:
            self._start = self._now()

    @property
    def expired(self) -> bool:
        return (
            self._limit is not None and self._start is not None and self._now() - self._start >= self._limit
        )

    def _now(self) -> float:
        return time.monotonic() - self.compiling.seconds()
