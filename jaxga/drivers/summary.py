"""What the driver of one run reads after each call, and which of the run's two programs it calls next.

The second has the `Algorithm.late_tasks`, which an easy problem never reaches. The first has all the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxga.core.algorithm import BETWEEN
from jaxga.core.schedule import ALL_TASKS, Schedule
from jaxga.engine.search import Search, State, has_little_arithmetic

_SMALL_MODEL = 8  # variables; with more, fitting the model that screens a host search needs optimised code


def schedule_of(search: Search, state: State, late: bool) -> Schedule:
    """That of one of the two programs. An algorithm without late tasks has only the first."""
    if not (late_tasks := search.algorithm.late_tasks()):
        return ALL_TASKS
    return Schedule(late_tasks if late else frozenset(range(len(_pending(search, state)))) - late_tasks)


def is_unoptimized(search: Search, late: bool) -> bool:
    """Whether one of the two programs is best compiled quickly."""
    space = search.evaluator.space
    if search.algorithm.keeps_front:  # the first program compares all pairs of the front's points
        return late and has_little_arithmetic(search)
    fits_a_model = late and search.evaluator.is_costly and space.is_real and space.size > _SMALL_MODEL
    return has_little_arithmetic(search) and not fits_a_model


class Summary(NamedTuple):
    running: Any
    steps: Any
    evaluations: Any
    cost: Any
    value: Any
    late: Any  # the next task is a late one
    midway: Any  # a late stage is done, and the first program must end its generation

    @classmethod
    def of(cls, search: Search, state: State, after_late: Any = False) -> "Summary":
        late: Any = False
        midway: Any = False
        if late_tasks := search.algorithm.late_tasks():
            pending = _pending(search, state)
            late, midway = jnp.any(pending[np.array(sorted(late_tasks))]), after_late & pending[BETWEEN]
        best = state.tally.best
        return cls(state.running, state.steps, state.nfev, best.cost, best.value, late, midway)


def _pending(search: Search, state: State) -> Any:
    return search.algorithm.pending_tasks(state.algorithm)
