"""The whole search as one device program, for use inside the caller's `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga.checks import MAX_COUNT
from jaxga.core.lockstep import count
from jaxga.drivers.progress import print_progress
from jaxga.engine.derivative import frozen, with_derivatives
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State, advance_together
from jaxga.process import cpu_devices
from jaxga.tracing.programs import program

_STEPS_BETWEEN_LINES = 100


def run_traced(search: Search, words: Array, runs: int | None, shown: bool) -> Result:
    return with_derivatives(search.evaluator, _run(frozen(search), words, runs, shown))


@program(2, 3)
def _run(search: Search, words: Array, runs: int | None, shown: bool) -> Result:
    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        return function if runs is None else jax.vmap(function)

    def advance(state: State, passes: int = MAX_COUNT) -> State:
        if search.algorithm.pending_tasks(state.algorithm) is None:
            return search.advance(state, passes)

        def going(state: State, clock: Array) -> Array:
            return (count(state.running) > 0) & (clock < passes)

        return advance_together(search, state, going)[0]

    def advance_and_print(state: State) -> State:
        state = each(lambda state: advance(state, _STEPS_BETWEEN_LINES))(state)
        value = (
            None if search.evaluator.objectives else jnp.ravel(state.fun)[jnp.argmin(state.tally.best.cost)]
        )
        jax.debug.callback(print_progress, jnp.max(state.nit), jnp.max(state.nfev), value)
        return state

    state = each(lambda run: search.init(words, run))(0 if runs is None else jnp.arange(runs))
    if shown and cpu_devices():  # JAX's callbacks need that backend
        state = lax.while_loop(lambda state: jnp.any(state.running), advance_and_print, state)
    else:
        state = each(advance)(state)
    return each(search.result)(state)
