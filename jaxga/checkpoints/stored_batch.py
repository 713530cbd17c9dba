"""What the file of a batch holds, judged by the present budgets.

The last record has the lanes. The earlier ones have the results of the runs that have ended, and the states
from which runs outside the lanes would go on: under a larger budget, after an error, or in other lanes.

A larger budget reopens the runs that the old one ended. Their old results are kept for their best points.
"""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checkpoints import best_so_far, budgets, records
from jaxga.checkpoints.archive import Archive
from jaxga.checkpoints.checkpoint import blank_state, fetch, inherit_answers, mismatch
from jaxga.checkpoints.identity import difference, difference_at_best, identify, inherit_objects
from jaxga.checks import is_key, warn
from jaxga.core.function import DataSet
from jaxga.engine import status
from jaxga.engine.ask_tell import each_run
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State
from jaxga.objectives.data_sets import DataSets
from jaxga.tracing.programs import program

VACANT = -1  # in place of a run's number


class Position(NamedTuple):
    """Where one set of lanes is. `clock` has the phase since its last refill, and the passes made in it."""

    occupants: np.ndarray
    state: State
    clock: tuple[int, int]


class Reopened(NamedTuple):
    """What some runs had found when a smaller budget ended them."""

    runs: np.ndarray
    results: Result
    gaps: np.ndarray  # see `best_so_far.fewest_gaps`


class StoredBatch:
    """It is empty until `read`. The runs are numbered through, data set by data set."""

    def __init__(self, search: Search, runs: int, data: DataSets | None) -> None:
        self._search, self._runs, self._data = search, runs, data
        self.finished: list[tuple[np.ndarray, Result]] = []
        self.is_done = np.zeros(runs * (1 if data is None else len(data)), bool)
        self.kept: int | None = None  # the bytes of the file that come before the last record
        self.lanes: Archive | None = None
        self._lanes_are_current = False
        self._places = np.full(len(self.is_done), VACANT, np.int32)  # of each run's state
        self._states: list[State] = []
        self._state_count = 0
        self._reopened: list[Reopened] = []  # the latest first, and each includes the earlier best points
        self._reopened_places = np.full(len(self.is_done), VACANT, np.int32)
        self.unsaved: Reopened | None = None  # known only from the last record, which a save replaces

    def read(self, file: Path, present: Archive) -> None:
        blank = blank_state(self._search)
        like, raised, self.kept = jax.eval_shape(self._search.result, blank), False, 0
        with contextlib.closing(records.latest_first(file)) as found:
            for end, stored in found:
                _check(file, stored, present)
                is_current = stored.budgets == present.budgets
                raised |= not is_current
                if not stored.has("lanes"):
                    self.kept = max(self.kept, end)
                elif self.lanes is None:
                    self.lanes, self._lanes_are_current = stored, is_current
                else:
                    continue  # a crash has left it behind
                if stored.has("result"):
                    self._add_results(file, stored, like, is_current)
                if stored.has("reopened"):
                    runs, gaps = stored.arrays["reopened.runs"], stored.arrays["reopened.gaps"]
                    results = fetch(file, stored, "reopened.results", like, runs.shape)
                    self._reopened.append(Reopened(runs, results, gaps))
                if stored.has("state"):
                    self._add_states(file, stored, blank, is_current)
        if self.lanes is None or (
            self._lanes_are_current and self.is_done.sum() < self.lanes.arrays["lanes.finished"]
        ):
            warn(f"a part of the checkpoint {file} is damaged; the runs that it held start again")
        if self._states:
            states = joined(self._states)
            if raised:
                codes = np.asarray(each_run(budgets.status_by_budgets, self._search, states))
                states = budgets.reopened(self._search, states, codes)
            self._states = [states]
        if self._reopened:
            self._reopened = [joined(self._reopened)]
            runs, latest = np.unique(self._reopened[0].runs, return_index=True)
            self._reopened_places[runs] = latest
        if self.unsaved is not None:
            self.unsaved = self.unsaved._replace(results=self.with_stored_best(*self.unsaved))
            known = sum(len(each.runs) for each in self._reopened)
            self._reopened_places[self.unsaved.runs] = known + np.arange(len(self.unsaved.runs))
            self._reopened = [joined([*self._reopened, self.unsaved])]

    def with_stored_best(self, runs: np.ndarray, results: Result, gaps: Any) -> Result:
        """The results of these runs, none worse than it was under an earlier budget."""
        if not self._reopened or self._search.evaluator.noisy:  # a new estimate replaces the old one
            return results
        places = np.where(runs == VACANT, VACANT, self._reopened_places[runs])
        stored = rows_of(self._reopened[0], places)
        return best_so_far.merged(stored.results, results, (places != VACANT) & (stored.gaps <= gaps))

    def _add_results(self, file: Path, stored: Archive, like: Result, is_current: bool) -> None:
        runs = stored.arrays["runs.result"]
        if not (new := ~self.is_done[runs]).any():
            return
        results = fetch(file, stored, "result", like, runs.shape)
        stands = is_current | ~stored.arrays["runs.limited"]
        if (final := new & stands).any():
            self.finished.append((runs[final], results[final]))
            self.is_done[runs[final]] = True
        if (new & ~stands).any():
            gaps = stored.arrays.get("runs.gaps", np.zeros(len(runs), np.int32))
            self._reopened.append(rows_of(Reopened(runs, results, gaps), new & ~stands))

    def _add_states(self, file: Path, stored: Archive, blank: State, is_current: bool) -> None:
        runs = stored.arrays["runs.state"]
        new = (runs != VACANT) & ~self.is_done[runs] & ~self.has_state(runs)
        if not new.any():
            return
        states = fetch(file, stored, "state", blank, runs.shape)
        first = np.argmax(new)
        if not self._states and (found := self._difference_at_best(runs[first], rows_of(states, first))):
            raise mismatch(file, found)
        inherit_answers(stored, self._search, states)
        evaluator = self._search.evaluator.replace(limit=np.int32(stored.budgets["max_evaluations"]))
        cut_short = budgets.reached_cap(self._search.replace(evaluator=evaluator), states)
        replayed = new & cut_short & (not is_current)
        if replayed.any():
            self.unsaved = self._as_they_stand(runs[replayed], rows_of(states, replayed))
        new &= ~states.tally.halted & ~replayed
        self._places[runs[new]] = self._state_count + np.flatnonzero(new)
        self._states.append(states)
        self._state_count += len(runs)

    def _as_they_stand(self, runs: np.ndarray, states: State) -> Reopened:
        on_device = self._search.evaluator.objective.on_device
        data_sets = self._data and self._data.for_device(runs // self._runs, on_device)
        results = jax.device_get(_results_so_far(self._search, states, data_sets))
        return Reopened(runs, results, best_so_far.fewest_gaps(states))

    def _difference_at_best(self, run: Any, state: State) -> str | None:
        search = self._search
        if not search.evaluator.objective.on_device:
            return None
        if self._data is not None:
            search = search.replace(
                evaluator=search.evaluator.reading(self._data.for_device(run // self._runs, traced=True))
            )
        return difference_at_best(identify(search), search, state)

    def has_state(self, runs: np.ndarray) -> np.ndarray:
        return (runs != VACANT) & (self._places[runs] != VACANT) & ~self.is_done[runs]

    def states(self, runs: np.ndarray) -> State:
        """With any state in the rows of the runs that have none."""
        return rows_of(self._states[0], self._places[runs])

    def layout(self, count: int) -> tuple[list[int], list[Position | None]] | None:
        """The edges of the shares and their positions, if so many sets of lanes can go on as they were."""
        if self.lanes is None or not self._lanes_are_current:
            return None
        edges, widths, clocks = (self.lanes.arrays[f"lanes.{part}"] for part in ("edges", "widths", "clocks"))
        if len(widths) != count:
            return None
        occupants = np.split(self.lanes.arrays.get("runs.state", np.zeros(0, int)), np.cumsum(widths))
        return edges.tolist(), list(map(self._position, occupants[:count], clocks.tolist()))

    def _position(self, runs: np.ndarray, clock: list[int]) -> Position | None:
        if not (occupied := self.has_state(runs)).any():
            return None
        state = self.states(runs)
        state = state.replace(status=np.where(occupied, state.status, np.int32(status.INTERRUPTED)))
        return Position(np.where(occupied, runs, VACANT), state, (clock[0], clock[1]))


@program()
def _results_so_far(search: Search, states: State, data_sets: DataSet | None) -> Result:
    def of_one_run(state: State, data_set: DataSet | None) -> Result:
        evaluator = search.evaluator if data_set is None else search.evaluator.reading(data_set)
        # A running state gets no polish, so nothing is evaluated.
        return search.replace(evaluator=evaluator).result(state.replace(status=jnp.int32(status.RUNNING)))

    return jax.vmap(of_one_run)(states, data_sets)


def _check(file: Path, stored: Archive, present: Archive) -> None:
    if found := difference(stored, present):
        raise mismatch(file, found)
    inherit_objects(present, stored)
    for name, limit in present.budgets.items():
        if limit < (earlier := stored.budgets.get(name, 0)):
            raise mismatch(file, f"{name} is {earlier:,} there, and a batch cannot lower it to {limit:,}")


def rows_of(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], jax.device_get(tree))


def joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *rows: (jnp if is_key(rows[0]) else np).concatenate(rows), *parts)
