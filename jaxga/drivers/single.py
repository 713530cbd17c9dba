"""One run, advanced in slices."""

from typing import Any

import jax
import numpy as np

from jaxga.checkpoints.checkpoint import Checkpoint
from jaxga.drivers.lanes import interrupt
from jaxga.drivers.pace import Pace
from jaxga.drivers.progress import Progress, Snapshot
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine.result import Result
from jaxga.engine.search import Search


def run_single(
    search: Search,
    words: Any,
    device: Any,
    supervisor: Supervisor,
    shown: bool,
    checkpoint: Checkpoint | None,
) -> Result | None:
    """The result, which is of an unfinished run if the supervisor has a failure, or None without a run."""
    if checkpoint is not None and checkpoint.result is not None:
        return checkpoint.result
    snapshot, result = Snapshot(), None

    def work() -> None:
        nonlocal snapshot, result
        placed = jax.device_put(search, device)
        state = placed.init(words) if checkpoint is None else jax.device_put(checkpoint.state, device)
        snapshot, steps, pace = Snapshot.of(state), int(state.steps), Pace()
        while not snapshot.ended and not supervisor.stopping:
            state = placed.advance(state, pace.start())
            pace.finish(int(state.steps) - steps)
            snapshot, steps = Snapshot.of(state), int(state.steps)
            if checkpoint is not None:
                checkpoint.note(state)
        result = jax.block_until_ready(placed.result(state if snapshot.ended else interrupt(state)))
        snapshot = Snapshot(1, int(result.nfev), (0, float(np.asarray(result.fun))))

    progress = Progress(None, shown)
    try:
        supervisor.run([work], lambda: progress.show(snapshot))
        progress.show(snapshot)
    finally:
        progress.close()
        if checkpoint is not None:
            checkpoint.close(result)
    return result
