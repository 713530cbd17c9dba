"""Saving a batch as it goes; see `stored_batch` for what the file holds."""

import dataclasses
import itertools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxga.checkpoints import best_so_far, budgets, records
from jaxga.checkpoints.archive import Archive, as_path
from jaxga.checkpoints.checkpoint import memo_arrays
from jaxga.checkpoints.identity import identify, note_objects, numbers_checksum
from jaxga.checkpoints.journal import Journal
from jaxga.checkpoints.saver import Saver, tolerating
from jaxga.checkpoints.stored_batch import VACANT, Position, StoredBatch, joined, rows_of
from jaxga.engine import status
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State
from jaxga.objectives.callback import host_functions
from jaxga.objectives.data_sets import DataSets
from jaxga.objectives.memo import Memo


@dataclasses.dataclass(frozen=True)
class Scratch:
    """The path of a checkpoint that only has to survive a crash, as that of a sweep's cell does.

    A batch that ends soon writes nothing, no budget can be raised, and a file that does not fit is replaced.
    """

    path: Path

    def __fspath__(self) -> str:
        return os.fspath(self.path)


class BatchCheckpoint:
    """Keeps the file of one process up to date. It reads at once, and writes nothing before `begin`."""

    def __init__(
        self,
        path: Any,
        search: Search,
        words: Any,
        runs: int | None,
        data: DataSets | None,
        process: int,
        processes: int,
    ) -> None:
        file = as_path("checkpoint", path)
        self.file = file.with_name(f"{file.name}.{process}") if process else file
        self._search, self._runs, self._data = search, runs or 1, data
        self._is_scratch, self._identity = isinstance(path, Scratch), identify(search)
        own = {"runs": runs, "key": np.asarray(words).tolist(), "the number of processes": processes}
        if data is not None:
            own["the number of data sets"] = len(data)
            own["the data sets' checksum"] = numbers_checksum(data.arrays, np.float64).tobytes().hex()
        self._identity.settings |= {name: str(value) for name, value in own.items()}
        self.stored, self._saver = self._read(), Saver(tolerating(self.file, self._save, self._is_scratch))
        self.journal = Journal(self._saver)
        self.journal.inherit(self.stored.lanes.arrays if self.stored.lanes else {})
        self._kept, self._finished = self.stored.kept, int(self.stored.is_done.sum())
        self._edges: list[int] = []
        self._positions: list[Position | None] = []
        # What the next save adds to the file for good.
        self._results: list[tuple[np.ndarray, np.ndarray, np.ndarray, Result]] = []
        self._spares: list[tuple[np.ndarray, State]] = []
        self._reopened = self.stored.unsaved
        self._due = 0  # the number of finished runs once this call's are; 0 if it has none

    def _read(self) -> StoredBatch:
        stored = StoredBatch(self._search, self._runs, self._data)
        try:
            if self.file.exists():
                stored.read(self.file, self._identity)
        except ValueError:
            if not self._is_scratch:
                raise
            return StoredBatch(self._search, self._runs, self._data)
        return stored

    def begin(self, runs: range, count: int) -> list[tuple[np.ndarray, Position | None]]:
        """For each of so many sets of lanes, the runs that wait for it, and where it goes on from."""
        stored = self.stored
        left = runs.start + np.flatnonzero(~stored.is_done[runs.start : runs.stop])
        if not len(left):
            return [(left, None)] * count
        if layout := stored.layout(count):
            self._edges, self._positions = layout
        else:
            self._edges = [*(int(left[len(left) * part // count]) for part in range(count)), runs.stop]
            self._positions = [None] * count
            if stored.lanes and stored.lanes.has("state"):  # the first save replaces that record
                occupants = stored.lanes.arrays["runs.state"]
                if len(moved := occupants[stored.has_state(occupants)]):
                    self.keep(moved, stored.states(moved))
        self._due = self._finished + len(left)
        if not self._is_scratch:
            self._saver.now()
        seated = [position.occupants for position in self._positions if position]
        left = left[~np.isin(left, np.concatenate([[VACANT], *seated]))]
        shares = [left[(start <= left) & (left < end)] for start, end in itertools.pairwise(self._edges)]
        return list(zip(shares, self._positions, strict=True))

    def note(self, number: int, position: Position, before: State) -> None:
        """Take the position that a set of lanes has reached from the state `before`."""
        occupants, state = position.occupants.copy(), position.state
        halted = np.asarray(state.tally.halted) & (occupants != VACANT)
        cut_short = halted if self._is_scratch else halted | budgets.reached_cap(self._search, state)
        cut_short &= (np.asarray(before.status) == status.RUNNING) & (np.asarray(before.steps) > 0)
        with self._saver.lock:
            self.keep(np.where(cut_short, occupants, VACANT), before)
            self._positions[number] = position._replace(occupants=occupants)
            self.journal.settle()
        self._saver.soon()

    def keep(self, runs: np.ndarray, state: State) -> None:
        """Store the states from which some runs may go on, except where the last generation was cut short."""
        useful = (
            (runs != VACANT) & ~np.asarray(state.tally.halted) & ~budgets.reached_cap(self._search, state)
        )
        if useful.any():
            with self._saver.lock:
                self._spares.append((runs[useful], rows_of(state, useful)))

    def retire(self, runs: np.ndarray, state: State, results: Result) -> None:
        """Take the results of the lanes. `runs` is vacant where a run has not ended by itself."""
        limited = budgets.ended_by_budget(self._search, np.asarray(state.status))
        limited |= budgets.reached_cap(self._search, state) | (results.nfev >= self._search.evaluator.limit)
        broken_off = results.status == status.INTERRUPTED
        final = (runs != VACANT) & ~broken_off
        with self._saver.lock:
            self.keep(np.where(broken_off | (limited & (not self._is_scratch)), runs, VACANT), state)
            if final.any():
                self._results.append(rows_of((runs, limited, best_so_far.fewest_gaps(state), results), final))
                self._finished += int(final.sum())
        self._saver.soon()

    def close(self) -> None:
        with self._saver.lock:
            if self._due == 0 or (self._is_scratch and self._finished == self._due):
                self._saver.cancel()
            else:
                note_objects(self._identity, self._search)
                self._saver.now()

    def _save(self) -> None:
        added = self._record(self._spares) if self._results or self._spares or self._reopened else None
        if added and self._results:
            runs, limited, gaps, results = joined(self._results)
            added.put("result", results)
            added.arrays |= {"runs.result": runs, "runs.limited": limited, "runs.gaps": gaps}
        if added and self._reopened:
            added.put("reopened", self._reopened)
        positions = self._positions
        last = self._record([jax.device_get(position[:2]) for position in positions if position])
        last.arrays |= self.journal.arrays() | {
            "lanes.edges": np.array(self._edges),
            "lanes.widths": np.array([len(each.occupants) if each else 0 for each in positions]),
            "lanes.clocks": np.array([each.clock if each else (0, 0) for each in positions]),
            "lanes.finished": np.array(self._finished),
        }
        self._kept = records.write(self.file, self._kept, added, last)
        self._results, self._spares, self._reopened = [], [], None

    def _record(self, parts: list[Any]) -> Archive:
        """With the states of some runs, and what a host function has answered to those."""
        archive = dataclasses.replace(self._identity, arrays=dict(self._identity.arrays))
        if parts:
            runs, states = joined(parts)
            archive.put("state", states)
            archive.arrays["runs.state"] = runs
            if host_functions(self._search.evaluator):
                data_sets = None if self._data is None else runs // self._runs
                archive.arrays |= memo_arrays(self._search, Memo.runs(states.tally.noise_seed, data_sets))
        return archive
