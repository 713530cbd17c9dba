"""The calls of one block, from handing them to an executor until each has ended or been given up."""

import functools
import queue
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from jaxga.objectives.dask_cluster import DaskExecutor
from jaxga.objectives.parcels import ErrorParcel, Parcel
from jaxga.objectives.timeouts import Lost
from jaxga.objectives.watchdog import Watchdog

_GLANCE = 0.05  # seconds between looks at the clock

Outcome = Callable[[], Any]  # gives a call's output, or raises its exception


class Tasks:
    """`receive(number, outcome)` is called for each call that ends, unless the executor itself has failed."""

    def __init__(
        self, executor: Executor, timeout: float | None, receive: Callable[[int, Outcome], None]
    ) -> None:
        self._executor, self._receive = executor, receive
        self._watchdog = None if timeout is None else Watchdog(executor, timeout)
        self._waiting: dict[Future[Any], int] = {}
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self.is_broken = False

    def submit(self, number: int, fun: Callable[..., Any], *arguments: Any) -> None:
        try:
            future = self._executor.submit(fun, *arguments)
        except BrokenExecutor:
            self.is_broken = True
            raise
        self._waiting[future] = number
        future.add_done_callback(self._ended.put)

    def collect(self, is_over: Callable[[], bool]) -> None:
        """Wait for all calls, or until `is_over()`."""
        while self._waiting and not is_over():
            self._take_next()
        self.salvage(lambda: True)

    def salvage(self, is_over: Callable[[], bool]) -> None:
        """Start no more calls, and keep the answers of those under way that end before `is_over()`.

        If any of them has raised, so does this, once the others have been received.
        """
        begun = self._executor.begun() if self._waiting and isinstance(self._executor, DaskExecutor) else ()
        for future in list(self._waiting):
            if future not in begun and future.cancel():
                del self._waiting[future]
        errors = []
        while self._waiting and not (is_over() and self._ended.empty()):
            try:
                self._take_next()
            except Exception as error:
                errors.append(error)
        for future in self._waiting:
            future.cancel()
        self._waiting.clear()
        if errors := [error for error in errors if not isinstance(error, BrokenExecutor)]:
            raise errors[0]

    def _take_next(self) -> None:
        if self._watchdog is not None:
            self._watchdog.inspect()
        try:
            future = self._ended.get(timeout=_GLANCE)
        except queue.Empty:
            return
        if (number := self._waiting.pop(future, None)) is None:  # we have cancelled it
            return
        if isinstance(error := future.exception(), BrokenExecutor):
            self.is_broken = True
            raise error
        self._receive(number, functools.partial(_output, future))


def _output(future: Future[Any]) -> Any:
    # Dask has tried such a call on several workers before it gives up.
    if type(future.exception()).__name__ == "KilledWorker":
        return Lost()
    output = future.result()
    return output.open() if isinstance(output, Parcel | ErrorParcel) else output
