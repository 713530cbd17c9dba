"""The time that a search has taken, compiling aside."""

import time

from jaxga.tracing.compiling import compiling


class Clock:
    """It starts with the search's first work, so that even the shortest limit gives a result."""

    def __init__(self, limit: float | None) -> None:
        self._limit = limit
        self._start: float | None = None

    def start(self) -> None:
        if self._start is None:
            self._start = _now()

    @property
    def expired(self) -> bool:
        return self._limit is not None and self._start is not None and _now() - self._start >= self._limit


def _now() -> float:
    return time.monotonic() - compiling.seconds()
