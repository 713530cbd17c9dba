"""The loop of a batch, as each of its runs sees it under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.core.lockstep import count
from jaxga.engine.search import Search, State, generation

# A task keeps its turn until another has this many times the runs, so that they move in large groups.
_LOYALTY = 6


def advance_together(
    search: Search, state: State, going: Callable[[State, Array], Any], clock: Any = 0
) -> tuple[State, Array]:
    """Make passes while `going(state, clock)`, which must be the same for all runs. `clock` counts them.

    Whose turn it is changes only when a run takes its steps, and never what they are.
    """

    def one_pass(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, clock, turn = carry
        tasks = search.algorithm.pending_tasks(state.algorithm)
        if tasks is None:
            return search.step(state), clock + 1, turn
        waiting = count(tasks & state.running)
        turn = jnp.where(_LOYALTY * waiting[turn] >= jnp.max(waiting), turn, jnp.argmax(waiting)).astype(
            np.int32
        )
        return generation(search, state, turn=turn), clock + 1, turn

    start = (state, jnp.asarray(clock, np.int32), jnp.int32(0))
    return lax.while_loop(lambda carry: going(*carry[:2]), one_pass, start)[:2]
