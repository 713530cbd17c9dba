"""A search called from plain Python, which can show progress, drop finished runs and be interrupted."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

from jaxga.checkpoints.checkpoint import Checkpoint
from jaxga.checks import MAX_WORKERS, warn
from jaxga.drivers.batch import run_batch
from jaxga.drivers.distributed import on_every_process, spans_processes
from jaxga.drivers.jobs import Batch
from jaxga.drivers.placement import Placement
from jaxga.drivers.single import run_single
from jaxga.drivers.split import Split
from jaxga.drivers.supervisor import Supervisor
from jaxga.drivers.user_callback import UserCallback
from jaxga.engine.result import Interrupted, Result, comparing
from jaxga.engine.search import Search
from jaxga.objectives.callback import host_functions

_IDLE = 2  # an executor with more than this many times the workers that a block can use is worth a word


def run_eagerly(
    search: Search,
    keys: list[Any],
    batch: Batch | None,
    placement: Placement,
    supervisor: Supervisor,
    shown: bool,
    path: Any = None,
    function: Callable[[Result], Any] | None = None,
) -> Result:
    """The search starts from the first of `keys`. A checkpoint may have started from another.

    `function` is the user's callback.
    """
    hosted = host_functions(search.evaluator)
    keys = jax.device_get(keys)  # a key may be bound to another device
    words, bindings = keys[0], [each.binding for each in hosted]

    def present(result: Result) -> Result:
        result = jax.device_get(result)
        result = (result if batch is None else batch.arranged(result)).without_spare_room()
        if hosted or placement.float64:  # a JAX array would lose its float64 at its next use
            result = result.with_points(lambda x, _: search.evaluator.space.label(x))
        else:
            result = jax.device_put(result)
        return comparing(result, "runs" if batch is None or batch.data is None else "data sets")

    callback = None if function is None else UserCallback(function, present, supervisor, bool(hosted))
    try:
        if search.evaluator.is_costly:
            _mention_idle_workers(search, 1 if batch is None else len(batch), bindings[0].dispatcher.workers)
        if batch is None:
            is_saved = path is not None and (
                jax.process_index() == 0 or not spans_processes(placement.sharing)
            )
            checkpoint = on_every_process(
                lambda: Checkpoint(path, search, keys) if is_saved else None, placement.sharing
            )
            for binding in bindings:
                binding.journal = None if checkpoint is None else checkpoint.journal
            split = Split(search, placement.sharing, supervisor) if placement.sharing else None
            result = run_single(
                search, words, placement.local, supervisor, shown, checkpoint, callback, split
            )
        else:
            result = run_batch(search, words, batch, placement.devices, supervisor, shown, callback, path)
            supervisor.failure = supervisor.failure or batch.failure(bindings)
    finally:
        for each in hosted:
            each.release()
    result = None if result is None else present(result)
    if callback is not None and result is not None:
        callback.show_final(result)
    failure = supervisor.failure
    if failure is None:
        assert result is not None
        return result
    if isinstance(failure, KeyboardInterrupt) and result is not None:
        raise Interrupted(result) from None
    with contextlib.suppress(AttributeError):  # an exception may refuse new attributes
        failure.partial_result = result  # type: ignore[attr-defined]
    raise failure


def _mention_idle_workers(search: Search, runs: int, workers: int | None) -> None:
    block = search.algorithm.block_size(search.evaluator.space)
    if workers is not None and block is not None and workers > _IDLE * block * runs:
        warn(
            f"the executor has {workers:,} workers, but this search gives it at most {block * runs:,} points "
            "at a time; to use them all, pass "
            f"algorithm=jaxga.algorithms.Auto(workers={min(workers // runs, MAX_WORKERS)})"
        )
