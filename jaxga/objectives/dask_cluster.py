"""Dask's executor, with the answers about running calls and silent workers that it does not give itself."""

import time
import uuid
import weakref
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from jaxga.objectives.timeouts import Lost, within

_HEARTBEAT = 5.0  # seconds; a healthy worker reports to the scheduler at least this often
_PATIENCE = 10.0  # seconds for an answer from the workers, one of which may be frozen


def is_dask(executor: Any) -> bool:
    """Whether it is a `distributed.Client`, or the executor of one."""
    return hasattr(getattr(executor, "_client", executor), "run_on_scheduler")


class DaskExecutor(Executor):
    """Each call gets a key of its own, so that we can ask about it, and Dask cannot merge equal calls."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        self._client = self._executor._client
        self._keys: weakref.WeakKeyDictionary[Future[Any], str] = weakref.WeakKeyDictionary()

    def count_workers(self) -> int | None:
        return sum(self._client.nthreads().values()) or None

    def submit(self, fn: Callable[..., Any], /, *args: Any) -> Future[Any]:  # type: ignore[override]
        key = f"jaxga-{uuid.uuid4().hex}"
        future = self._executor.submit(fn, *args, key=key)
        self._keys[future] = key
        return future

    def begun(self) -> set[Future[Any]]:
        """The calls that a worker has taken up. Dask's futures let even those be cancelled."""

        def on_worker(dask_worker: Any) -> list[Any]:
            states = ("executing", "long-running", "memory")
            return [key for key, task in dask_worker.state.tasks.items() if task.state in states]

        answers = within(_PATIENCE, lambda: self._client.run(on_worker, on_error="ignore"))
        keys = set() if isinstance(answers, Lost) else {key for own in answers.values() for key in own}
        return {future for future, key in self._keys.items() if key in keys}

    def restart_frozen(self, seconds: float) -> None:
        """Restart the workers that hold one of our calls and have been silent for so long."""

        def on_scheduler(dask_scheduler: Any) -> dict[str, list[Any]]:
            return {
                address: [task.key for task in worker.processing]
                for address, worker in dask_scheduler.workers.items()
                if time.time() - worker.last_seen > limit
            }

        limit, ours = seconds + _HEARTBEAT, set(self._keys.values())
        silent = self._client.run_on_scheduler(on_scheduler)
        if frozen := [address for address, keys in silent.items() if not ours.isdisjoint(keys)]:
            # Unlike the client's method, the scheduler's also drops a worker that has no nanny to restart it.
            options = {"timeout": 3 * _PATIENCE, "on_error": "return", "stimulus_id": "jaxga-timeout"}
            self._client.sync(self._client.scheduler.restart_workers, workers=frozen, **options)
