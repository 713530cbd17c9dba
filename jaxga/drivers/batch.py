"""Many runs, shared out among machines, devices and cores."""

import functools
import itertools
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxga.checkpoints.batch import BatchCheckpoint, Scratch
from jaxga.drivers.device_plan import plan_for
from jaxga.drivers.distributed import ProcessGroup, gather, on_every_process
from jaxga.drivers.jobs import Batch
from jaxga.drivers.lanes import Lanes
from jaxga.drivers.placement import core_count, local_devices
from jaxga.drivers.progress import Progress, Snapshot
from jaxga.drivers.supervisor import Supervisor
from jaxga.drivers.user_callback import UserCallback
from jaxga.engine.result import Result
from jaxga.engine.search import Search
from jaxga.objectives.callback import host_functions
from jaxga.process import platform_of
from jaxga.tracing.programs import program

_HOST_BYTES = 2**24  # a host function is the cost, and gains from large blocks
_UNEVEN_WIDENING = 8  # an algorithm with stages works on a part of its state, and in one lane at a time
_UNEVEN_COMPILING = 16  # its programs take longer to compile, so a narrower one pays so much later
_CPU_MEMORY = 2**26  # for each core


def run_batch(
    search: Search,
    words: Any,
    batch: Batch,
    devices: Sequence[Any],
    supervisor: Supervisor,
    shown: bool,
    callback: UserCallback | None,
    path: Any = None,
) -> Result | None:
    """The results in NumPy arrays, or None if a failure left some runs without one.

    If several processes fail to exchange their results, each gives its own.
    """
    processes = sorted({device.process_index for device in devices} or {jax.process_index()})
    shares = _divide(range(len(batch)), len(processes))
    own = shares[processes.index(jax.process_index())]
    checkpoint = None if path is None else _open(path, search, words, batch, devices, processes)
    rest = local_devices(devices), supervisor, shown, callback, checkpoint
    if len(processes) == 1:
        return _run_share(search, words, batch, own, *rest)
    group, result = ProcessGroup(devices, supervisor), None
    try:
        # A process without a share repeats run 0, for the shapes that the exchange needs.
        result = _run_share(search, words, batch, own or range(1), *rest)
    except Exception as error:  # the others must hear of it, or they would wait for ever
        supervisor.failure = supervisor.failure or error
    except BaseException:
        group.leave()
        raise
    most = max(map(len, shares))
    everyone = group.exchange(jax.tree.map(lambda rows: np.resize(rows, (most, *rows.shape[1:])), result))
    if everyone is None:
        return result if own else None
    parts = [part[: len(share)] for part, share in zip(everyone, shares, strict=True)]
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


def _open(
    path: Any, search: Search, words: Any, batch: Batch, devices: Sequence[Any], processes: list[int]
) -> BatchCheckpoint:
    """Each process has a file of its own. If one of them is refused, no process starts."""
    place = processes.index(jax.process_index()), len(processes)
    checkpoint = on_every_process(
        lambda: BatchCheckpoint(path, search, words, batch.runs, batch.data, *place), devices
    )
    if len(processes) > 1 and not isinstance(path, Scratch):
        first, *others = gather(checkpoint.file.exists(), devices)
        if any(others) and not first:  # whoever has deleted it wants none of the old results
            name = os.fspath(path)
            raise ValueError(
                f"the checkpoint {name} is gone, but those of other processes are not; "
                f"restore it, or delete {name}.1 and the like too"
            )
    for function in host_functions(search.evaluator):
        function.binding.journal = checkpoint.journal
    return checkpoint


def _run_share(
    search: Search,
    words: Any,
    batch: Batch,
    runs: range,
    devices: list[Any],
    supervisor: Supervisor,
    shown: bool,
    callback: UserCallback | None,
    checkpoint: BatchCheckpoint | None,
) -> Result | None:
    workers = _plan(search, words, batch, runs, devices)
    if checkpoint is not None:
        for number, share in enumerate(checkpoint.begin(runs, len(workers))):
            workers[number].resume(checkpoint, number, *share)
        max(workers, key=lambda worker: worker.has_work).inherit(checkpoint.stored.finished)
    progress = Progress(len(runs), shown, not search.evaluator.objectives, supervisor.clock.compiling)

    def tick() -> None:
        progress.show(sum((worker.snapshot for worker in workers), Snapshot()))

    try:
        supervisor.run(
            [functools.partial(worker.work, supervisor, callback, runs) for worker in workers], tick
        )
        tick()
    finally:
        progress.close()
        if checkpoint is not None:
            checkpoint.close()

    finished = [part for worker in workers for part in worker.finished]
    if sum(len(numbers) for numbers, _ in finished) < len(runs):
        return None
    order = np.argsort(np.concatenate([numbers for numbers, _ in finished]))
    result = jax.tree.map(lambda *rows: np.concatenate(rows)[order], *(part for _, part in finished))
    return batch.with_raised(supervisor.explained(result), runs, host_functions(search.evaluator))


def _divide(runs: range, parts: int) -> list[range]:
    edges = [len(runs) * part // parts for part in range(parts + 1)]
    return [runs[start:end] for start, end in itertools.pairwise(edges)]


def _plan(search: Search, words: Any, batch: Batch, runs: range, devices: list[Any]) -> list[Lanes]:
    lane_bytes = _lane_bytes(search, words)
    uneven = _shapes.eval_shape(search, words)[2] is not None or int(search.algorithm.rhythm()) > 1
    hosted = bool(host_functions(search.evaluator))
    plan = plan_for(devices[0])
    budget = (
        _HOST_BYTES if hosted else plan.lane_bytes * (_UNEVEN_WIDENING if uneven and plan.in_sequence else 1)
    )
    widest = 1 << (max(budget // lane_bytes, 1).bit_length() - 1)
    if hosted or devices == [None]:
        devices = devices[:1]
    elif platform_of(devices[0]) == "cpu" and len(devices) == 1:
        # XLA spreads only large arrays over cores, so each core gets lanes of its own.
        devices = devices * core_count()
    shares = _divide(runs, min(len(devices), len(runs)))
    # Powers of two keep the number of compiled shapes small.
    width = min(widest, 1 << (len(shares[-1]) - 1).bit_length())
    step_bytes = max(lane_bytes // (_UNEVEN_COMPILING if uneven else 1), 1)
    return [
        Lanes(search, words, batch, share, width, step_bytes, device, _memory(device))
        for share, device in zip(shares, devices, strict=False)
    ]


def _memory(device: Any) -> int:
    """The bytes that one set of lanes may take. What is free just now must not change a result."""
    limit = ((device or jax.local_devices()[0]).memory_stats() or {}).get("bytes_limit")
    return limit // 4 if limit else _CPU_MEMORY


def _lane_bytes(search: Search, words: Any) -> int:
    """What a lane works through in a usual step. `Lanes` asks the compiler for the most that it takes."""
    state, members, _ = _shapes.eval_shape(search, words)
    footprint = getattr(search.evaluator.objective, "footprint", 0)
    return max(
        sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)), members.size * footprint
    )


@program()
def _shapes(search: Search, words: Any) -> Any:
    state = search.init(words)
    return state, search.algorithm.members(state.algorithm), search.algorithm.pending_tasks(state.algorithm)
