"""Handing a block of points to a host function, directly or through its executor."""

import contextlib
import dataclasses
import functools
import os
import pickle
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.reduction import ForkingPickler
from typing import Any

import jax
import numpy as np

from jaxga.checks import warn
from jaxga.objectives.dask_cluster import DaskExecutor, is_dask
from jaxga.objectives.host import Host
from jaxga.objectives.parcels import packed
from jaxga.objectives.pool import Pool
from jaxga.objectives.tasks import Outcome, Tasks
from jaxga.objectives.timeouts import within, within_or_exit
from jaxga.settings import Settings

_LONGEST_CHECK = 30.0  # seconds; a pool that has not answered by then is busy with other work

Call = tuple[Any, tuple[Any, ...]]  # its rows, and its arguments
Receive = Callable[[Any, Any], None]


@dataclasses.dataclass(frozen=True)
class Raised:
    error: Exception


class Dispatcher:
    """Makes the calls of one search. `is_over` tells when to make no more, and to wait for none."""

    def __init__(self, host: Host, is_over: Callable[[], bool] = bool) -> None:
        self._host, self._is_over, self._executor = host, is_over, host.executor
        if is_dask(host.executor):
            self._executor = DaskExecutor(host.executor)

    @functools.cached_property
    def workers(self) -> int | None:
        """Of the executor, if it tells."""
        if isinstance(self._executor, DaskExecutor):
            return self._executor.count_workers()
        return 1 if self._executor is None else getattr(self._executor, "_max_workers", None)

    @property
    def _has_processes(self) -> bool:
        return isinstance(self._executor, ProcessPoolExecutor | Pool)

    def check(self, role: str, args: tuple[Any, ...]) -> None:
        """Make sure that a pool of processes can be sent the function and its arguments."""
        if not self._has_processes:
            return
        parcels = {
            role: (
                self._host.fun,
                "Define it with def at the top level of a module, not as a lambda, a closure or in a "
                "notebook, and pass its data through args",
            ),
            "args": (args, "Pass plain data, and open files and connections within the function"),
        }
        for name, (content, remedy) in parcels.items():
            try:
                fault = self._fault_in_worker(bytes(ForkingPickler.dumps(content)))
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                fault = str(error)
            if fault is not None:
                raise TypeError(
                    f"{name} cannot be pickled for the executor's processes ({fault}). {remedy}; "
                    "or use a ThreadPoolExecutor."
                )

    def _fault_in_worker(self, parcel: bytes) -> str | None:
        assert self._executor is not None
        faults, end = list[Any](), time.monotonic() + _LONGEST_CHECK
        tasks = Tasks(self._executor, self._host.timeout, lambda _, fault: faults.append(fault()))
        try:
            tasks.submit(0, _fault_in, parcel)
            tasks.collect(lambda: time.monotonic() > end)
            return next((fault for fault in faults if isinstance(fault, str)), None)
        except BrokenProcessPool:
            if not self._replace_pool():
                raise
            return self._fault_in_worker(parcel)

    def evaluate(
        self,
        inputs: tuple[Any, ...],
        groups: list[tuple[np.ndarray, tuple[Any, ...]]],
        receive: Receive,
        guarded: bool,
    ) -> None:
        """Call `receive(rows, output)` as calls end. Each of `inputs` is a pytree with a row for each point.

        Args:
            groups: Rows, with the args that they share.
            guarded: An error is an output, as `Raised`, so that the other groups go on.
        """
        leaves, structure = jax.tree.flatten(inputs)
        calls = (
            (rows, (*jax.tree.unflatten(structure, [leaf[rows] for leaf in leaves]), *args))
            for group, args in groups
            for rows in self._parts(group, len(groups))
        )
        fun = self._wrapped()

        def deliver(rows: Any, outcome: Outcome) -> None:
            receive(rows, _guarded(outcome) if guarded else outcome())

        if self._executor is not None:
            return self._submit(fun, dict(enumerate(calls)), deliver)
        for rows, arguments in calls:
            deliver(rows, functools.partial(fun, *arguments))
            if self._is_over():
                return

    def close(self) -> None:
        if self._executor is not self._host.executor and self._executor is not None:
            self._executor.shutdown()

    def _parts(self, rows: np.ndarray, groups: int) -> Iterable[Any]:
        """The rows of each call."""
        if not self._host.vectorized:
            return rows.tolist()
        return np.array_split(rows, min(len(rows), -(-(self.workers or os.cpu_count() or 1) // groups)))

    def _wrapped(self) -> Callable[..., Any]:
        fun, timeout = self._host.fun, self._host.timeout
        if self._has_processes:
            fun = functools.partial(packed, fun)
        # A thread does not inherit the settings that JAX's context managers have made.
        if isinstance(self._executor, ThreadPoolExecutor) or (self._executor is None and timeout is not None):
            fun = functools.partial(Settings.current().call, fun)
        if timeout is None:
            return fun
        return functools.partial(within_or_exit if self._has_processes else within, timeout, fun)

    def _submit(self, fun: Callable[..., Any], calls: dict[int, Call], deliver: Receive) -> None:
        """`calls` loses each one that is answered."""
        assert self._executor is not None
        tasks = Tasks(
            self._executor, self._host.timeout, lambda number, outcome: deliver(calls.pop(number)[0], outcome)
        )
        try:
            for number, (_, arguments) in calls.items():
                tasks.submit(number, fun, *arguments)
            tasks.collect(self._is_over)
        except BaseException as error:
            if tasks.is_broken:
                tasks.salvage(lambda: True)
                if isinstance(error, BrokenProcessPool) and self._replace_pool():
                    return self._submit(fun, calls, deliver)
            # The first failure is the one to report, and Ctrl-C does not wait for the calls under way.
            with contextlib.suppress(Exception):
                tasks.salvage(self._is_over if isinstance(error, Exception) else lambda: True)
            raise

    def _replace_pool(self) -> bool:
        """One death ends Python's pool for good, so the search goes on in a like one that outlives deaths."""
        broken: Any = self._executor
        if not isinstance(self._executor, ProcessPoolExecutor):
            return False
        prepare = broken._initializer and functools.partial(broken._initializer, *broken._initargs)
        self._executor = Pool(broken._max_workers, broken._mp_context, prepare)
        warn(
            "a worker of the executor has died, which breaks it; the search goes on with processes of its own"
        )
        return True


def _guarded(outcome: Outcome) -> Any:
    try:
        return outcome()
    except Exception as error:
        return Raised(error)


def _fault_in(parcel: bytes) -> str | None:
    try:
        pickle.loads(parcel)
    except Exception as error:
        return str(error)
    return None
