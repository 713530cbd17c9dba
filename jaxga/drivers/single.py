"""One run, called from plain Python."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxga.checkpoints.checkpoint import Checkpoint
from jaxga.drivers import side_by_side
from jaxga.drivers.finishing import finish, interrupted
from jaxga.drivers.host_loop import HostLoop
from jaxga.drivers.host_steps import Step, packed
from jaxga.drivers.pace import Pace
from jaxga.drivers.progress import Progress, Snapshot
from jaxga.drivers.questions import runs_in_python
from jaxga.drivers.split import Split
from jaxga.drivers.summary import Summary, is_unoptimized, schedule_of
from jaxga.drivers.supervisor import Supervisor
from jaxga.drivers.user_callback import UserCallback, most_steps
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State, advance_while
from jaxga.tracing.programs import program


def run_single(
    search: Search,
    words: Any,
    device: Any,
    supervisor: Supervisor,
    shown: bool,
    checkpoint: Checkpoint | None,
    callback: UserCallback | None,
    split: Split | None,
) -> Result | None:
    """The result, which is of an unfinished run if the supervisor has stopped it, or None without a run."""
    first = None if checkpoint is None else checkpoint.state
    if split is not None:
        first = split.first_state(first or search.init(words), words)
    if checkpoint is not None and checkpoint.result is not None:
        return checkpoint.result
    progress = Progress(None, shown, not search.evaluator.objectives, supervisor.clock.compiling)
    run = _Run(jax.device_put(search, device), supervisor, progress, checkpoint, callback)
    try:
        if runs_in_python(search):
            supervisor.run([lambda: run.begin(first, words, device)], run.tick)
            run.turn_in_python()
            supervisor.run([run.end], run.tick)
        else:
            supervisor.run([lambda: run.run_compiled(first, words, device, split)], run.tick)
        run.tick()
    finally:
        progress.close()
        if checkpoint is not None:
            checkpoint.close(run.result)
    return run.result


class _Run:
    def __init__(
        self,
        search: Search,
        supervisor: Supervisor,
        progress: Progress,
        checkpoint: Checkpoint | None,
        callback: UserCallback | None,
    ) -> None:
        self._search, self._supervisor, self._progress = search, supervisor, progress
        self._checkpoint, self._callback = checkpoint, callback
        self._state: Any = None
        self._snapshot, self._steps = Snapshot(), 0
        self.result: Result | None = None

    def tick(self) -> None:
        self._progress.show(self._snapshot)

    def begin(self, first: State | None, words: Any, device: Any, is_alone: bool = True) -> None:
        if is_alone:
            side_by_side.make_programs(self._search, words, device, self._make_loop)
        self._state = self._search.init(words) if first is None else jax.device_put(first, device)
        self._snapshot, self._steps = Snapshot.of(self._state), int(self._state.steps)

    def _make_loop(self, state: State, late: bool, traced: threading.Event) -> None:
        if runs_in_python(self._search):
            Step.of(late, jax.device_put(packed((self._search, None))), packed(state), traced)
        else:
            _advance_part.compile(self._search, state, 1, late, traced=traced)

    @property
    def _goes_on(self) -> bool:
        return self._state is not None and not self._snapshot.ended and not self._supervisor.stopping

    def run_compiled(self, first: State | None, words: Any, device: Any, split: Split | None) -> None:
        """The whole run, in slices of a compiled loop."""
        self.begin(first, words, device, split is None)
        search, state = (split.search, split.copied(self._state)) if split else (self._search, self._state)
        pace, late = Pace(), False
        while not self._snapshot.ended:
            most = min(pace.start(), most_steps(self._callback, self._steps)) if self._goes_on else 0
            if not (most := split.agreed(most) if split else most):
                break
            state, summary = _advance_part(search, state, most, late)
            summary = jax.device_get(summary)
            self._state = split.local(state) if split else state
            pace.finish(int(summary.steps) - self._steps)
            self._supervisor.clock.start()
            self._note(summary, lambda: self._state)
            late = bool(summary.late)
        self.end()

    def turn_in_python(self) -> None:
        if not self._goes_on:
            return
        loop = HostLoop(self._search, self._state, self._supervisor, self.tick)
        try:
            while self._goes_on:
                self._note(loop.advance(), lambda: loop.state)
                self.tick()
        except BaseException as error:  # such as Ctrl-C between two calls
            self._supervisor.fail(error)
        loop.settle()
        self._state = loop.state

    def _note(self, summary: Summary, state: Callable[[], State]) -> None:
        self._snapshot = Snapshot(
            int(not summary.running), int(summary.evaluations), (summary.cost, summary.value)
        )
        taken, self._steps = int(summary.steps) - self._steps, int(summary.steps)
        if self._checkpoint is not None and not summary.midway:
            self._checkpoint.note(state())
        if self._callback is not None and taken and summary.running:
            with self._supervisor.clock.compiling.following():
                result = self._result_of(state())
            self._callback.show(result)

    def end(self) -> None:
        if (state := self._state) is None:
            return
        self.result = result = self._supervisor.explained(self._result_of(interrupted(state)))
        self._snapshot = Snapshot(1, int(result.nfev), (0, float(np.asarray(result.fun).flat[0])))

    def _result_of(self, state: State) -> Result:
        own = jax.block_until_ready(finish(self._search, state, None, lambda search: search.result(state)))
        return own if self._checkpoint is None else self._checkpoint.with_stored_best(own)


@program(3, main=True, unoptimized=lambda search, state, steps, late: is_unoptimized(search, late))
def _advance_part(search: Search, state: State, steps: Array, late: bool) -> tuple[State, Summary]:
    """At most `steps` generations, while they need only the common tasks, or only the late ones."""
    first = state.steps

    def going(state: State, _: Array) -> Array:
        return state.running & (state.steps - first < steps) & (Summary.of(search, state).late == late)

    state, _ = advance_while(search, state, going, schedule_of(search, state, late))
    return state, Summary.of(search, state, late)
