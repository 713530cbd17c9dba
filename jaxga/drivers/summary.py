"""What the driver of one run reads after each call, and which of the run's two programs it calls next.

The first program has the common tasks. The second has the rare ones, which an easy problem never reaches.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxga.core.algorithm import BETWEEN
from jaxga.core.schedule import ALL_TASKS, Schedule
from jaxga.engine.search import Search, State


def schedule_of(search: Search, state: State, rare: bool) -> Schedule:
    """That of one of the two programs. An algorithm without rare tasks has only the first."""
    if not (rare_tasks := search.algorithm.rare_tasks()):
        return ALL_TASKS
    return Schedule(rare_tasks if rare else frozenset(range(len(_pending(search, state)))) - rare_tasks)


class Summary(NamedTuple):
    running: Any
    steps: Any
    evaluations: Any
    cost: Any
    value: Any
    rare: Any  # the next task is a rare one
    midway: Any  # a rare stage is done, and the first program must end its generation

    @classmethod
    def of(cls, search: Search, state: State, after_rare: Any = False) -> "Summary":
        rare: Any = False
        midway: Any = False
        if rare_tasks := search.algorithm.rare_tasks():
            pending = _pending(search, state)
            rare, midway = jnp.any(pending[np.array(sorted(rare_tasks))]), after_rare & pending[BETWEEN]
        best = state.tally.best
        return cls(state.running, state.steps, state.nfev, best.cost, best.value, rare, midway)


def _pending(search: Search, state: State) -> Any:
    return search.algorithm.pending_tasks(state.algorithm)
