"""When a checkpoint is written: soon after each change, but not so often that saving is the work."""

import threading
import time
from collections.abc import Callable
from pathlib import Path

from jaxga.checks import warn

_PAUSE = 1.0  # the least seconds between two saves
_PAUSE_PER_SAVE = 50  # times the duration of a save, which keeps saving to 2% of the time


class Saver:
    """A save that is not yet due is left to a timer, since the next change may be hours away.

    Hold `lock` while changing what `write` reads.
    """

    def __init__(self, write: Callable[[], None]) -> None:
        self.lock = threading.RLock()
        self._write = write
        self._due: float | None = None
        self._timer: threading.Timer | None = None

    def soon(self) -> None:
        with self.lock:
            if self._due is None:  # work that is over within one pause is not worth a first save
                self._due = time.monotonic() + _PAUSE
            wait = self._due - time.monotonic()
            if wait <= 0:
                self.now()
            elif self._timer is None:
                self._timer = threading.Timer(wait, self._on_time)
                self._timer.daemon = True
                self._timer.start()

    def cancel(self) -> None:
        with self.lock:
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None

    def now(self) -> None:
        with self.lock:
            self.cancel()
            started = time.monotonic()
            self._write()
            ended = time.monotonic()
            self._due = ended + max(_PAUSE, _PAUSE_PER_SAVE * (ended - started))

    def _on_time(self) -> None:
        with self.lock:
            if self._timer is threading.current_thread():  # or else a save has come between
                self.now()


def tolerating(file: Path, write: Callable[[], None], from_the_start: bool = False) -> Callable[[], None]:
    """A bad place is refused before any work is done. Later, a full disk must not cost the search too."""
    started, warned = from_the_start, False

    def attempt() -> None:
        nonlocal started, warned
        try:
            write()
        except OSError as error:
            if not started:
                raise
            if not warned:
                warned = True
                warn(f"the checkpoint {file} could not be updated ({error}); it keeps an older state")
        started = True

    return attempt
