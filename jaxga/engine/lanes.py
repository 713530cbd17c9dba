"""A batch as a fixed number of lanes: a run that ends leaves its lane to the next."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.checks import MAX_COUNT
from jaxga.engine import status
from jaxga.engine.pace import Pace
from jaxga.engine.progress import Snapshot
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State
from jaxga.engine.supervisor import Supervisor
from jaxga.pytree import select

_VACANT = -1
_NARROWING = 8  # the last runs move to this many times fewer lanes
# Compiling a narrower program costs about as much as stepping through this many bytes.
_BYTES_PER_COMPILATION = 2**29


class Lanes:
    """Works through some runs of a batch on one device.

    Which run takes which lane depends on the runs alone, never on timing, so results are repeatable.
    """

    def __init__(self, search: Search, words: Any, runs: range, width: int, lane_bytes: int, device: Any):
        self.search, self.words = jax.device_put((search, words), device)
        self.waiting, self.lane_bytes, self.device = runs, lane_bytes, device
        self.occupants = np.full(width, _VACANT, np.int32)
        self.finished: list[tuple[np.ndarray, Result]] = []
        self.snapshot = Snapshot()
        self._retired = Snapshot()

    def work(self, supervisor: Supervisor) -> None:
        state, pace = self._admit(None), Pace()
        while not supervisor.stopping and np.any(self.occupants != _VACANT):
            width = len(self.occupants)
            if self.waiting:
                # Refilling has a price of its own, so wait until a quarter of the lanes are idle.
                state = self._advance(state, width - max(width // 4, 1), pace, supervisor)
                self._retire(state)
                state = self._admit(state)
            else:
                patience = _BYTES_PER_COMPILATION // (width * self.lane_bytes)
                state = self._advance(state, width // _NARROWING, pace, supervisor)
                state = self._advance(state, 0, pace, supervisor, patience)
                self._retire(state)
                state = self._narrow(state)
        while np.any(self.occupants != _VACANT):
            self._retire(interrupt(state))
            state = self._admit(state)

    def _advance(
        self, state: State, keep: int, pace: Pace, supervisor: Supervisor, most: int = MAX_COUNT
    ) -> State:
        """Step until at most `keep` runs go on, or `most` times."""
        elapsed, paused = 0, False
        while not paused and elapsed < most and not supervisor.stopping:
            end = min(elapsed + pace.start(), most)
            state, clock, paused = _step_lanes(self.search, state, keep, elapsed, end)
            pace.finish(int(clock) - elapsed)
            elapsed, paused = int(clock), bool(paused)
            self.snapshot = self._retired + Snapshot.of(state, self.occupants != _VACANT)
        return state

    def _admit(self, state: State | None) -> State:
        vacant = np.flatnonzero(self.occupants == _VACANT)[: len(self.waiting)]
        if state is not None and len(vacant) == 0:
            return state
        self.occupants[vacant], self.waiting = self.waiting[: len(vacant)], self.waiting[len(vacant) :]
        admitted = np.full_like(self.occupants, _VACANT)
        admitted[vacant] = self.occupants[vacant]
        if state is None:
            shapes = _init_lanes.eval_shape(self.search, self.words, admitted)
            state = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes), self.device)
            return _admit_runs(self.search, self.words, admitted, state, True)
        return _admit_runs(self.search, self.words, admitted, state, False)

    def _retire(self, state: State) -> None:
        ended = (np.asarray(state.status) != status.RUNNING) & (self.occupants != _VACANT)
        if ended.any():
            results = jax.device_get(_finish_lanes(self.search, state, ended))[ended]
            self.finished.append((self.occupants[ended], results))
            self._retired += Snapshot.of(state, ended)
            self.occupants[ended] = _VACANT

    def _narrow(self, state: State) -> State:
        vacant, width = self.occupants == _VACANT, len(self.occupants) // _NARROWING
        if not 0 < np.sum(~vacant) <= width:
            return state
        kept = np.argsort(vacant, kind="stable")[:width]
        self.occupants = self.occupants[kept]
        return jax.device_put(jax.tree.map(lambda rows: rows[kept], jax.device_get(state)), self.device)


@jax.jit
def interrupt(state: State) -> State:
    return state.replace(status=jnp.where(state.running, status.INTERRUPTED, state.status))


@jax.jit
def _init_lanes(search: Search, words: Array, runs: Array) -> State:
    state = jax.vmap(search.init, (None, 0))(words, runs)
    return state.replace(status=jnp.where(runs == _VACANT, status.INTERRUPTED, state.status))


@jax.jit
def _admit_runs(search: Search, words: Array, runs: Array, state: State, everywhere: Array) -> State:
    return jax.vmap(select)(everywhere | (runs != _VACANT), _init_lanes(search, words, runs), state)


@jax.jit
def _step_lanes(
    search: Search, state: State, keep: Array, clock: Array, end: Array
) -> tuple[State, Any, Any]:
    def paused(state: State, clock: Array) -> Array:
        running = jnp.sum(state.running)
        in_phase = clock % search.algorithm.rhythm() == 0
        return (running == 0) | ((running <= keep) & in_phase)

    state, clock = lax.while_loop(
        lambda carry: ~paused(*carry) & (carry[1] < end),
        lambda carry: (jax.vmap(search.step)(carry[0]), carry[1] + 1),
        (state, clock),
    )
    return state, clock, paused(state, clock)


@jax.jit
def _finish_lanes(search: Search, state: State, ended: Array) -> Result:
    # A lane that was retired before must not be polished again.
    return jax.vmap(search.result)(state.replace(status=jnp.where(ended, state.status, status.RUNNING)))
