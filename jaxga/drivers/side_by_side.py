"""Making a run's programs at the same time, before its first step."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxga.drivers.finishing import trusting
from jaxga.drivers.placement import core_count
from jaxga.drivers.questions import runs_in_python
from jaxga.drivers.summary import is_unoptimized
from jaxga.engine.search import Search, State, first_state, has_follow_up, result_of
from jaxga.settings import Settings
from jaxga.tracing import compiling

Job = Callable[[threading.Event], Any]  # it sets the event when XLA takes over from Python


def has_spare_core() -> bool:
    return core_count() > 1


def make_programs(
    search: Search, words: Any, device: Any, make_loop: Callable[[State, bool, threading.Event], Any]
) -> None:
    """Compile or load what an algorithm with late tasks will need. `make_loop` makes either of its loops."""
    start, is_hosted = (search, words, 0), runs_in_python(search)
    if (
        device is None
        or not search.algorithm.late_tasks()
        or not has_spare_core()
        or first_state.has_run(*start)
    ):
        return
    if is_stored := first_state.waits_on_disk(*start):
        state = first_state(*start)
    else:  # the loops take longest, so they begin before there is a real state
        shapes = first_state.eval_shape(*start)
        state = jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), device)

    def make_the_rest(traced: threading.Event) -> None:
        state = first_state(*start)
        if not is_hosted:
            result_of.compile(trusting(search), state)
        elif not has_follow_up(search):
            result_of.compile(search, jax.device_get(state))

    jobs: list[Job] = [lambda traced: make_loop(state, False, traced)]
    # The second loop of a JAX objective is small, and seldom needed. One that is optimised would keep an easy
    # problem waiting.
    takes_longer = is_unoptimized(search, False) and not is_unoptimized(search, True)
    if search.algorithm.keeps_front or (is_hosted and not takes_longer):
        jobs.append(lambda traced: make_loop(state, True, traced))
    _overlap([*jobs, make_the_rest], at_once=is_stored)


def _overlap(jobs: list[Job], at_once: bool) -> None:
    """Each job starts once the one before is traced, since two threads would trace no faster than one."""
    settings, traced = Settings.current(), [threading.Event() for _ in jobs]

    def work(number: int) -> None:
        try:
            if number and not at_once:
                traced[number - 1].wait()
            settings.call(jobs[number], traced[number])
        finally:
            traced[number].set()

    with compiling.program_call(), ThreadPoolExecutor(len(jobs), "jaxga") as pool:
        compiling.begin()
        list(pool.map(work, range(len(jobs))))
