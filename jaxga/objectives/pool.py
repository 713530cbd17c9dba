"""A pool of processes in which one worker can die, or be killed, without harm to the others."""

import contextlib
import multiprocessing
import os
import queue
import signal
import subprocess
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from jaxga.objectives.timeouts import Lost

_ATTEMPTS = 2  # a worker may be killed from outside, for no fault of its call
_MOST_DEATHS = 8  # in a row and beyond each worker's attempts; then no call is likely to survive
_starting = threading.Lock()  # a fork must not inherit the pipe by which another worker's death is noticed


class Pool(Executor):
    """A call whose workers keep dying gives `Lost`. One that times out is killed, with its children."""

    def __init__(self, workers: int, context: Any = None, prepare: Callable[[], Any] | None = None) -> None:
        """By default workers are spawned, since a fork of a process in which JAX runs can deadlock."""
        self._max_workers, self._deaths, self._closed = workers, 0, False
        self._threads = ThreadPoolExecutor(workers, "jaxga-pool")
        self._workers = [
            _Worker(context or multiprocessing.get_context("spawn"), prepare) for _ in range(workers)
        ]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def submit(self, fn: Callable[..., Any], /, *args: Any) -> Future[Any]:  # type: ignore[override]
        return self._threads.submit(self._call, fn, args)

    def pids(self) -> list[int]:
        return [pid for worker in self._workers if (pid := worker.pid) is not None]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Calls that are still running have been given up, so they are killed."""
        self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            if worker.busy:
                worker.kill()
        self._threads.shutdown()
        for worker in self._workers:
            worker.close()

    def _call(self, fun: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        worker = self._idle.get()
        try:
            for _ in range(_ATTEMPTS):
                worker.start()
                worker.busy = True
                if self._closed:
                    break
                try:
                    output, self._deaths = worker.call(fun, arguments), 0
                except BrokenExecutor:
                    self._deaths += 1
                    worker.discard()
                    continue
                if isinstance(output, Lost):
                    worker.discard()
                return output
            if self._deaths > _MOST_DEATHS + _ATTEMPTS * self._max_workers:
                raise BrokenExecutor(
                    f"the worker processes have died in {self._deaths} calls in a row; "
                    "call the function by itself to see why, or give it more memory"
                )
            return Lost()
        finally:
            worker.busy = False
            self._idle.put(worker)


class _Worker:
    def __init__(self, context: Any, prepare: Callable[[], Any] | None) -> None:
        self._context, self._prepare, self.busy = context, prepare, False
        self._executor: ProcessPoolExecutor | None = None
        self.pid: int | None = None

    def start(self) -> None:
        if self._executor is not None:
            return
        self._executor = ProcessPoolExecutor(1, self._context, _set_apart, (self._prepare,))
        try:
            with _starting:
                started = self._executor.submit(os.getpid)
            self.pid = started.result()
        except BrokenExecutor:
            self.close()
            raise BrokenExecutor(
                "a worker process died as it started. It imports your script, so put the search under "
                '`if __name__ == "__main__":`'
            ) from None

    def call(self, fun: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        assert self._executor is not None
        return self._executor.submit(fun, *arguments).result()

    def kill(self) -> None:
        if (pid := self.pid) is not None:
            _kill_with_children(pid)

    def discard(self) -> None:
        self.kill()
        self.close()

    def close(self) -> None:
        executor, self._executor, self.pid = self._executor, None, None
        if executor is not None:
            executor.shutdown()


def _set_apart(prepare: Callable[[], Any] | None) -> None:
    """The worker leads a group of its own, which Ctrl-C does not reach, and which ends with the search."""
    if hasattr(os, "setsid"):
        os.setsid()

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        _kill_with_children(os.getpid())

    threading.Thread(target=end_with_parent, daemon=True).start()
    if prepare is not None:
        prepare()


def _kill_with_children(pid: int) -> None:
    with contextlib.suppress(OSError):  # it has ended already
        if hasattr(os, "killpg"):
            os.killpg(pid, signal.SIGKILL)
        else:  # Windows has no groups to signal, but this ends a whole tree of processes
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
            os.kill(pid, signal.SIGTERM)
