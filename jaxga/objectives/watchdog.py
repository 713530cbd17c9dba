"""Ending workers that are frozen, as by SIGSTOP, and so cannot time their own calls."""

import contextlib
import os
import signal
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from jaxga.objectives.dask_cluster import DaskExecutor
from jaxga.objectives.pool import Pool

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0  # seconds between two inspections


class Watchdog:
    """Kills a worker that stays frozen for `timeout` seconds. Its call is retried as after any death."""

    def __init__(self, executor: Any, timeout: float) -> None:
        self._executor, self._timeout = executor, timeout
        self._pause = min(max(timeout / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._due = time.monotonic() + self._pause
        self._stopped_since: dict[int, float] = {}

    def inspect(self) -> None:
        """Call it often while waiting for answers."""
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + self._pause
        if isinstance(self._executor, DaskExecutor):
            self._executor.restart_frozen(self._timeout)
            return
        self._stopped_since = {pid: self._stopped_since.get(pid, now) for pid in self._stopped()}
        if any(now - since >= self._timeout for since in self._stopped_since.values()):
            # Python's pool ends all its workers after one death, and would wait for ever for a stopped one.
            for pid in self._stopped_since:
                with contextlib.suppress(OSError):  # it has ended already
                    os.kill(pid, signal.SIGKILL)

    def _stopped(self) -> list[int]:
        if not hasattr(signal, "SIGSTOP"):
            return []
        if isinstance(self._executor, ProcessPoolExecutor):
            return list(filter(_is_stopped, list(self._executor._processes or ())))
        return list(filter(_is_stopped, self._executor.pids())) if isinstance(self._executor, Pool) else []


def _is_stopped(pid: int) -> bool:
    try:
        if os.path.exists("/proc/self/stat"):
            state = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2]
        else:
            state = subprocess.run(["ps", "-o", "state=", "-p", str(pid)], capture_output=True).stdout
    except OSError:
        return False
    return state.strip().startswith(b"T")
