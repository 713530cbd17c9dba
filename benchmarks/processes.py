"""Running the parts of a benchmark side by side."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

PROCESSES = 2


def take_a_core(cores):
    """XLA's threads slow a small search down if they must wait for a core that another process is using."""
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {allowed[cores.get() % len(allowed)]})


def in_processes(function, *arguments):
    """Like `map`."""
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for core in range(PROCESSES):
        cores.put(core)
    with ProcessPoolExecutor(PROCESSES, context, take_a_core, (cores,)) as pool:
        yield from pool.map(function, *arguments)
