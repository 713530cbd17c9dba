"""One run, advanced in slices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.checkpoints.checkpoint import Checkpoint
from jaxga.core.algorithm import BETWEEN
from jaxga.drivers.finishing import finish
from jaxga.drivers.lanes import interrupt
from jaxga.drivers.lookout import Lookout, most_steps
from jaxga.drivers.pace import Pace
from jaxga.drivers.progress import Progress, Snapshot
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State, generation
from jaxga.tracing.programs import program


def run_single(
    search: Search,
    words: Any,
    device: Any,
    supervisor: Supervisor,
    shown: bool,
    checkpoint: Checkpoint | None,
    lookout: Lookout | None,
) -> Result | None:
    """The result, which is of an unfinished run if the supervisor has stopped it, or None without a run."""
    if checkpoint is not None and checkpoint.result is not None:
        return checkpoint.result
    snapshot, result = Snapshot(), None

    def work() -> None:
        nonlocal snapshot, result
        placed = jax.device_put(search, device)
        state = placed.init(words) if checkpoint is None else jax.device_put(checkpoint.state, device)
        snapshot, steps, pace = Snapshot.of(state), int(state.steps), Pace()
        late = False

        def result_of(state: State) -> Result:
            own = jax.block_until_ready(finish(placed, lambda search: search.result(state)))
            return own if checkpoint is None else checkpoint.with_stored_best(own)

        while not snapshot.ended and not supervisor.stopping:
            most = min(pace.start(), most_steps(lookout, steps))
            state, late, whole = _advance_part(placed, state, most, bool(late))
            pace.finish(taken := int(state.steps) - steps)
            supervisor.clock.start()
            snapshot, steps = Snapshot.of(state), steps + taken
            if checkpoint is not None and whole:
                checkpoint.note(state)
            if lookout is not None and taken and not snapshot.ended:
                lookout.show(result_of(state))
        result = supervisor.explained(result_of(state if snapshot.ended else interrupt(state)))
        snapshot = Snapshot(1, int(result.nfev), (0, float(np.asarray(result.fun).flat[0])))

    progress = Progress(None, shown, not search.evaluator.objectives, supervisor.clock.compiling)
    try:
        supervisor.run([work], lambda: progress.show(snapshot))
        progress.show(snapshot)
    finally:
        progress.close()
        if checkpoint is not None:
            checkpoint.close(result)
    return result


@program(3, main=True)
def _advance_part(search: Search, state: State, steps: Array, late: bool) -> tuple[State, Any, Any]:
    """At most `steps` generations, while they need only the early tasks, or only the late ones.

    Also tells whether the next task is a late one, and whether the state lies between two generations.
    """
    algorithm, lates = search.algorithm, search.algorithm.late_tasks()
    if not lates:
        return search.advance(state, steps), False, True

    def tasks(state: State) -> Array:
        return jnp.asarray(algorithm.pending_tasks(state.algorithm))

    def is_late(state: State) -> Array:
        return jnp.any(tasks(state)[np.array(sorted(lates))])

    compiled = lates if late else frozenset(range(len(tasks(state)))) - lates
    first = state.steps
    state = lax.while_loop(
        lambda state: state.running & (state.steps - first < steps) & (is_late(state) == late),
        lambda state: generation(search, state, compiled=compiled),
        state,
    )
    return state, is_late(state), ~(late & tasks(state)[BETWEEN])
