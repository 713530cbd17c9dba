"""A batch as a fixed number of lanes: a run that ends leaves its lane to the next."""

import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.checkpoints.batch import BatchCheckpoint
from jaxga.checkpoints.best_so_far import fewest_gaps
from jaxga.checkpoints.stored_batch import VACANT, Position
from jaxga.checks import MAX_COUNT
from jaxga.core.lockstep import count
from jaxga.drivers import host_steps
from jaxga.drivers.device_plan import DevicePlan, plan_for
from jaxga.drivers.finishing import finish, interrupted, trusting
from jaxga.drivers.jobs import Batch, Seat
from jaxga.drivers.pace import Pace, is_paused
from jaxga.drivers.progress import Snapshot
from jaxga.drivers.questions import runs_in_python
from jaxga.drivers.supervisor import Supervisor
from jaxga.drivers.user_callback import UserCallback, most_steps
from jaxga.engine import status
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State, advance_together, advance_while
from jaxga.objectives.callback import host_functions
from jaxga.pytree import select
from jaxga.tracing.programs import program

_NARROWING = 8  # the last runs move to this many times fewer lanes
# Compiling a narrower program costs about as much as stepping through this many bytes.
_BYTES_PER_COMPILATION = 2**29


class Lanes:
    """Works through some runs of a batch on one device.

    Which run takes which lane depends on the runs alone, never on timing, so results are repeatable.
    """

    def __init__(
        self,
        search: Search,
        words: Any,
        batch: Batch,
        runs: range,
        width: int,
        lane_bytes: int,
        device: Any,
        memory: int,
    ) -> None:
        """It uses fewer than `width` lanes if the compiled programs would take more than `memory` bytes."""
        self.search, self.words = jax.device_put((search, words), device)
        self.lane_bytes, self.device, self.memory = lane_bytes, device, memory
        self.plan = plan_for(device)
        self._is_sequential = self.plan.is_sequential(search)
        self.waiting = np.arange(runs.start, runs.stop)
        self.batch, self._all_have_lanes = batch, len(runs) <= width
        self.occupants = np.full(width, VACANT, np.int32)
        self.finished: list[tuple[np.ndarray, Result]] = []
        self.snapshot = Snapshot()
        self._retired = Snapshot()
        self._state: Any = None
        self._pace = Pace()
        self._callback: UserCallback | None = None
        self._watched, self._passes, self._shown = runs, 0, 0
        self._seats: Seat | None = None
        self._parked: list[tuple[np.ndarray, State]] = []  # runs under way for which there was no room
        self._checkpoint: BatchCheckpoint | None = None
        self._number = 0  # by which the checkpoint knows these lanes
        self._resumed_at: tuple[int, int] | None = None

    def resume(
        self, checkpoint: BatchCheckpoint, number: int, waiting: np.ndarray, position: Position | None
    ) -> None:
        """Go on in the very lanes that were stored, since lanes of another width may round otherwise."""
        self._checkpoint, self._number, self.waiting = checkpoint, number, waiting
        if position is not None:
            self.occupants, self._resumed_at = position.occupants.copy(), position.clock
            self._state = jax.device_put(position.state, self.device)

    def inherit(self, finished: list[tuple[np.ndarray, Result]]) -> None:
        """The runs that earlier calls have finished, which the bar and a callback must show too."""
        self.finished = list(finished)
        self.snapshot = self._retired = sum((Snapshot.of_results(part) for _, part in finished), Snapshot())

    @property
    def has_work(self) -> bool:
        return bool(len(self.waiting) or self._parked or self._is_occupied())

    def work(self, supervisor: Supervisor, callback: UserCallback | None, watched: range) -> None:
        """`watched` are the runs of this process, all of which a callback is shown."""
        self._callback, self._watched = callback, watched
        while self.has_work:
            try:
                self._fill_and_step(supervisor)
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                if len(self.occupants) == 1 or not _is_out_of_memory(error):
                    raise
                self._halve()

    def _fill_and_step(self, supervisor: Supervisor) -> None:
        """Fill the vacant lanes, and step until enough runs have ended."""
        clock, self._resumed_at = self._resumed_at, None
        if clock is None:
            self._fill()
        width, self._seats = len(self.occupants), self._seated()
        if self._is_sequential:  # an idle lane costs nothing
            phases = [(0, MAX_COUNT)]
        elif len(self.waiting):
            # Refilling has a price of its own, so wait until a quarter of the lanes are idle.
            phases = [(width - max(width // 4, 1), MAX_COUNT)]
        elif not self.plan.narrows:
            phases = [(0, MAX_COUNT)]
        else:
            phases = [
                (width // _NARROWING, MAX_COUNT),
                (0, _BYTES_PER_COMPILATION // (width * self.lane_bytes)),
            ]
        first, elapsed = clock or (0, 0)
        for phase in range(first, len(phases)):
            self._advance(*phases[phase], supervisor, phase, elapsed * (phase == first))
        if stopping := supervisor.stopping:
            self._abandon_waiting()
        self._retire(interrupted(self._state) if stopping else self._state, supervisor)
        if (
            not len(self.waiting)
            and not self._is_sequential
            and 0 < np.sum(self.occupants != VACANT) <= width // _NARROWING
        ):
            self._narrow(width // _NARROWING)

    def _fill(self) -> None:
        if self._state is None:
            self._open()
        elif self._parked and not self._is_occupied():
            self._unpark()
        else:
            self._admit()

    def _seated(self) -> Seat:
        return jax.device_put(self.batch.seats(self.occupants, self.search), self.device)

    def _results(self, state: State, ended: np.ndarray) -> Result:
        # A lane that was retired before must not be polished again.
        codes = np.where(ended, np.asarray(state.status), np.int32(status.RUNNING))
        state = state.replace(status=jax.device_put(codes, self.device))
        seats = self._seats
        return jax.device_get(finish(self.search, state, seats, lambda own: _finish_lanes(own, state, seats)))

    def _with_stored_best(self, runs: np.ndarray, results: Result, state: State | None = None) -> Result:
        if self._checkpoint is None:
            return results
        gaps = MAX_COUNT if state is None else fewest_gaps(state)
        return self._checkpoint.stored.with_stored_best(runs, results, gaps)

    def _is_occupied(self) -> bool:
        return bool(np.any(self.occupants != VACANT))

    def _open(self) -> None:
        """Start with as many lanes as fit, by the compiler's own account."""
        while True:
            width, seats = len(self.occupants), self._seated()
            shapes = _init_lanes.eval_shape(self.search, self.words, self.occupants)
            blank = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes), self.device)
            if runs_in_python(self.search):  # its programs hold nothing of the objective's
                return self._admit(blank)
            needed = max(
                _step_lanes.memory(self.search, blank, seats, 0, 0, 0, self.plan),
                _finish_lanes.memory(trusting(self.search), blank, seats),
            )
            if needed <= self.memory or width == 1:
                return self._admit(blank)
            fitting = max(width * self.memory // needed, 1)
            self.occupants = self.occupants[: 1 << (fitting.bit_length() - 1)]

    def _advance(self, keep: int, most: int, supervisor: Supervisor, phase: int, elapsed: int) -> None:
        """Step until at most `keep` runs go on, or until this phase has had `most` passes."""
        paused = False
        step: Any = (
            host_steps.step_lanes
            if runs_in_python(self.search)
            else lambda *args: _step_lanes(*args, self.plan)
        )
        while not paused and elapsed < most and not supervisor.stopping:
            passes = min(
                -(-self._pace.start() // self._steps_in_a_pass()), most_steps(self._callback, self._passes)
            )
            end = min(elapsed + passes, most)
            state, clock, paused = jax.block_until_ready(
                step(self.search, self._state, self._seats, keep, elapsed, end)
            )
            steps = np.asarray(state.steps) - np.asarray(self._state.steps)
            self._pace.finish(int(steps.sum()) if self._is_sequential else int(clock) - elapsed)
            # The deadline starts only with real work, so that even the shortest call makes progress.
            if int(clock) > elapsed:
                supervisor.clock.start()
                if self._checkpoint is not None and self._is_sound(supervisor, state.tally.halted):
                    position = Position(self.occupants, state, (phase, int(clock)))
                    self._checkpoint.note(self._number, position, self._state)
            self._passes += int(clock) - elapsed
            self._state, elapsed, paused = state, int(clock), bool(paused)
            self.snapshot = self._retired + Snapshot.of(state, self.occupants != VACANT)
            if self._callback is not None and (self._all_have_lanes or self._callback.is_due()):
                self._show(self._callback)

    def _steps_in_a_pass(self) -> int:
        """How many steps it makes one after another."""
        return (
            max(int(np.sum(np.asarray(self._state.status) == status.RUNNING)), 1)
            if self._is_sequential
            else 1
        )

    def _is_sound(self, supervisor: Supervisor, halted: Any) -> bool:
        """False if a stop may have cut a host function's block short, which can spoil every lane in it.

        The checkpoint then keeps its last position, and its journal has the answers since.
        """
        if not (supervisor.stopping and host_functions(self.search.evaluator)):
            return True
        return supervisor.failure is None and not np.any(np.asarray(halted) & (self.occupants != VACANT))

    def _show(self, callback: UserCallback) -> None:
        """The runs under way, and those that have ended since the last look."""
        occupied = self.occupants != VACANT
        rows = self._results(self._state, np.zeros_like(occupied))
        rows = self._with_stored_best(self.occupants, rows, self._state)
        parts, self._shown = self.finished[self._shown :], len(self.finished)
        callback.show_rows(self._watched, self._unbegun, [*parts, (self.occupants[occupied], rows[occupied])])

    @functools.cached_property
    def _unbegun(self) -> Result:
        runs = np.zeros_like(self.occupants)
        state = _admit_runs(self.search, self.words, runs, self._state, True)
        return self._results(state, runs > 0)[0]

    def _abandon_waiting(self) -> None:
        """The runs that never began all get the same result, without taking a lane."""
        begun = self._has_stored_state(self.waiting)
        if number := int(np.sum(~begun)):
            blank = self._unbegun.replace(status=np.int32(status.INTERRUPTED))
            rows = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (number, *np.shape(leaf))), blank)
            self.finished.append((runs := self.waiting[~begun], self._with_stored_best(runs, rows)))
            self.waiting = self.waiting[begun]

    def _has_stored_state(self, runs: np.ndarray) -> np.ndarray:
        return (
            np.zeros(len(runs), bool) if self._checkpoint is None else self._checkpoint.stored.has_state(runs)
        )

    def _admit(self, blank: State | None = None) -> None:
        vacant = np.flatnonzero(self.occupants == VACANT)[: len(self.waiting)]
        if len(vacant) == 0:
            return
        admitted = np.full_like(self.occupants, VACANT)
        admitted[vacant] = self.waiting[: len(vacant)]
        runs = np.where(admitted == VACANT, VACANT, admitted % (self.batch.runs or 1))
        state = _admit_runs(self.search, self.words, runs, blank or self._state, blank is not None)
        if self._checkpoint is not None and (stored := self._has_stored_state(admitted)).any():
            state = _replace_runs(stored, self._checkpoint.stored.states(admitted), state)
        # Nothing is noted until the device has done it, since it may run out of memory.
        self._state = jax.block_until_ready(state)
        self.occupants[vacant], self.waiting = admitted[vacant], self.waiting[len(vacant) :]

    def _retire(self, state: State, supervisor: Supervisor) -> None:
        ended = (np.asarray(state.status) != status.RUNNING) & (self.occupants != VACANT)
        if ended.any():
            results = self._with_stored_best(self.occupants, self._results(state, ended), state)
            by_itself = ended & (np.asarray(state.status) != status.INTERRUPTED)
            halted = np.asarray(state.tally.halted) | (by_itself & (results.status == status.INTERRUPTED))
            if self._checkpoint is not None and self._is_sound(supervisor, halted):
                self._checkpoint.retire(np.where(by_itself, self.occupants, VACANT), state, results)
            self.finished.append((self.occupants[ended], results[ended]))
            self._retired += Snapshot.of(state, ended)
            self.occupants[ended] = VACANT

    def _halve(self) -> None:
        if self._state is None:
            self.occupants = self.occupants[: len(self.occupants) // 2]
        else:
            self._narrow(len(self.occupants) // 2)

    def _narrow(self, width: int) -> None:
        """Move to fewer lanes, and park the runs that get none."""
        self._parked.append((self.occupants, jax.device_get(self._state)))
        self.occupants, self._state = self.occupants[:width], None
        self._unpark()

    def _unpark(self) -> None:
        occupants, state = self._parked.pop()
        kept, rest = np.split(np.argsort(occupants == VACANT, kind="stable"), [len(self.occupants)])
        if np.any(occupants[rest] != VACANT):
            self._parked.append((occupants[rest], jax.tree.map(lambda rows: rows[rest], state)))
            if self._checkpoint is not None:
                self._checkpoint.keep(*self._parked[-1])
        self.occupants = occupants[kept]
        self._state = jax.device_put(jax.tree.map(lambda rows: rows[kept], state), self.device)


def _is_out_of_memory(error: Exception) -> bool:
    return bool(isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)))


@program()
def _init_lanes(search: Search, words: Array, runs: Array) -> State:
    state = jax.vmap(search.init, (None, 0))(words, runs)
    return state.replace(status=jnp.where(runs == VACANT, status.INTERRUPTED, state.status))


@program(main=True)
def _admit_runs(search: Search, words: Array, runs: Array, state: State, everywhere: Array) -> State:
    return _replace_runs(everywhere | (runs != VACANT), _init_lanes(search, words, runs), state)


@program()
def _replace_runs(chosen: Array, new: State, old: State) -> State:
    return jax.vmap(select)(chosen, new, old)


@program(main=True)
def _step_lanes(
    search: Search, state: State, seats: Seat, keep: Array, clock: Array, end: Array, plan: DevicePlan
) -> tuple[State, Any, Any]:
    if plan.is_sequential(search):
        return _step_in_sequence(search, state, seats, clock, end)

    def paused(state: State, clock: Array) -> Array:
        return is_paused(count(state.running), keep, clock, search.algorithm.rhythm())

    def going(state: State, clock: Array) -> Array:
        return ~paused(state, clock) & (clock < end)

    def lane(seat: Seat, state: State) -> tuple[State, Array, Array]:
        state, now = advance_together(seat.of(search), state, going, clock)
        return state, now, paused(state, now)

    return jax.vmap(lane, out_axes=(0, None, None))(seats, state)


def _step_in_sequence(search: Search, state: State, seats: Seat, clock: Array, end: Array) -> Any:
    """One lane after another, so that none computes a stage that only others are in."""

    def lane(own: tuple[Seat, State]) -> tuple[State, Array]:
        return advance_while(
            own[0].of(search), own[1], lambda state, now: state.running & (now < end), clock=clock
        )

    state, clocks = lax.map(lane, (seats, state))
    return state, jnp.max(clocks), ~jnp.any(state.running)


@program(main=True)
def _finish_lanes(search: Search, state: State, seats: Seat) -> Result:
    return jax.vmap(lambda seat, state: seat.of(search).result(state))(seats, state)
