"""How long the device runs before Python looks in."""

import time
from typing import Any

_SECONDS = 0.1  # prompt for Ctrl-C and a progress bar, and long against the cost of a synchronisation


class Pace:
    """Chooses the number of steps in each slice of a loop from the speed of the last slice."""

    def __init__(self) -> None:
        self._steps, self._started = 1, 0.0

    def start(self) -> int:
        self._started = time.perf_counter()
        return self._steps

    def finish(self, steps: int) -> None:
        seconds = max(time.perf_counter() - self._started, 1e-6)
        if steps > 0:
            self._steps = max(1, min(int(steps * _SECONDS / seconds), 2**24))


def is_paused(running: Any, keep: Any, clock: Any, rhythm: Any) -> Any:
    """Whether a batch stops to refill its lanes: at most `keep` runs go on, and new runs are in phase."""
    return (running == 0) | ((running <= keep) & (clock % rhythm == 0))
