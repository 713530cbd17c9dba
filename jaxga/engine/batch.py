"""Many runs, shared out among machines, devices and cores."""

import functools
import itertools
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxga.engine.callback import HostFunction
from jaxga.engine.lanes import Lanes
from jaxga.engine.progress import Progress, Snapshot
from jaxga.engine.result import Result
from jaxga.engine.search import Search
from jaxga.engine.supervisor import Supervisor

# The state of all lanes should stay in a CPU core's cache, whereas a GPU needs many lanes to be busy.
_CPU_BYTES = 2**17
_ACCELERATOR_BYTES = 2**28
_HOST_BYTES = 2**24  # a host function is the cost, and gains from large blocks


def run_batch(
    search: Search, words: Any, runs: int, devices: Sequence[Any], supervisor: Supervisor, shown: bool
) -> Result | None:
    """The results in NumPy arrays, or None if a failure left some runs without one."""
    processes = sorted({device.process_index for device in devices})
    shares = _divide(range(runs), len(processes))
    own = shares[processes.index(jax.process_index())]
    local = [device for device in devices if device.process_index == jax.process_index()]
    # A process without a share repeats run 0, for the shapes that the exchange needs.
    workers = _plan(search, words, own or range(1), local)

    progress = Progress(len(own) or 1, shown)

    def tick() -> None:
        progress.show(sum((worker.snapshot for worker in workers), Snapshot()))

    try:
        supervisor.run([functools.partial(worker.work, supervisor) for worker in workers], tick)
        tick()
    finally:
        progress.close()

    finished = [part for worker in workers for part in worker.finished]
    result = None
    if sum(len(numbers) for numbers, _ in finished) == (len(own) or 1):
        order = np.argsort(np.concatenate([numbers for numbers, _ in finished]))
        result = jax.tree.map(lambda *rows: np.concatenate(rows)[order], *(part for _, part in finished))
    return _exchange(result, processes, shares, supervisor) if len(processes) > 1 else result


def _divide(runs: range, parts: int) -> list[range]:
    edges = [len(runs) * part // parts for part in range(parts + 1)]
    return [runs[start:end] for start, end in itertools.pairwise(edges)]


def _plan(search: Search, words: Any, runs: range, devices: list[Any]) -> list[Lanes]:
    lane_bytes = _lane_bytes(search, words)
    hosted = any(
        isinstance(f, HostFunction) for f in (search.evaluator.objective, search.evaluator.constraints)
    )
    on_cpu = devices[0].platform == "cpu"
    budget = _HOST_BYTES if hosted else _CPU_BYTES if on_cpu else _ACCELERATOR_BYTES
    widest = 1 << (max(budget // lane_bytes, 1).bit_length() - 1)
    if hosted:
        devices = devices[:1]
    elif on_cpu and len(devices) == 1:
        # XLA spreads only large arrays over cores, so each core gets lanes of its own.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        devices = devices * cores
    shares = _divide(runs, min(len(devices), len(runs)))
    # Powers of two keep the number of compiled shapes small.
    width = min(widest, 1 << (len(shares[-1]) - 1).bit_length())
    return [
        Lanes(search, words, share, width, lane_bytes, device)
        for share, device in zip(shares, devices, strict=False)
    ]


def _lane_bytes(search: Search, words: Any) -> int:
    state, members = _shapes.eval_shape(search, words)
    footprint = getattr(search.evaluator.objective, "footprint", 0)
    return max(
        sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)), members.size * footprint
    )


@jax.jit
def _shapes(search: Search, words: Any) -> Any:
    state = search.init(words)
    return state, search.algorithm.members(state.algorithm)


def _exchange(
    result: Result | None, processes: list[int], shares: list[range], supervisor: Supervisor
) -> Result | None:
    """Give every process the results of all."""
    from jax.experimental.multihost_utils import process_allgather

    failed = process_allgather(np.int32(supervisor.stopping))
    if failed.any():
        message = f"the batch failed or was interrupted on process {int(np.argmax(failed))}"
        supervisor.failure = supervisor.failure or RuntimeError(message)
        return result
    most = max(map(len, shares))
    padded = jax.tree.map(lambda rows: np.resize(rows, (most, *rows.shape[1:])), result)
    return jax.tree.map(
        lambda rows: np.concatenate(
            [rows[p, : len(share)] for p, share in zip(processes, shares, strict=True)]
        ),
        process_allgather(padded),
    )
