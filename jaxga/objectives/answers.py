"""A host function's answers to one block of points, read as they come, and noted in any journal."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxga.objectives.constraints import SPARE, fill_slots
from jaxga.objectives.host import read_constraints, read_objectives, read_values
from jaxga.objectives.several import Objectives
from jaxga.objectives.timeouts import Lost

DONE, HALTED, RECALLED, LOST = range(1, 5)  # what has become of a point that was wanted


def is_paid(flags: Any) -> Any:
    """Which points count as evaluated by this call. A lost one has NaN for its value."""
    return (flags == DONE) | (flags == LOST)


def is_answered(flags: Any) -> Any:
    return is_paid(flags) | (flags == RECALLED)


class AnswerStore(Protocol):
    """Answers that have been paid for, each under a name for its inputs."""

    def names(self, role: str, inputs: Any) -> np.ndarray: ...

    def recall(self, names: np.ndarray, values: np.ndarray) -> np.ndarray: ...

    def record(self, names: np.ndarray, values: np.ndarray) -> None: ...


class PointBlock(NamedTuple):
    """Points to evaluate. Each array has a row for each."""

    points: Any
    seeds: np.ndarray | None
    data_sets: np.ndarray | None
    lanes: np.ndarray  # tell apart the runs that have asked
    examined: np.ndarray | None = None  # present if they are probes for a fit's covariance
    salt: bytes = b""  # tells apart the runs that have different traced args

    def take(self, rows: np.ndarray) -> "PointBlock":
        return jax.tree.map(lambda column: column[rows], self._replace(salt=None))._replace(salt=self.salt)  # type: ignore[arg-type]


class AnswerReader:
    """Fills in `values` and `flags`, which have a row for each point."""

    def __init__(
        self,
        role: str,
        block: PointBlock,
        values: np.ndarray,
        flags: np.ndarray,
        journal: AnswerStore | None,
        objectives: Objectives | None,
    ) -> None:
        self.role, self.block, self.values, self.flags, self.journal = role, block, values, flags, journal
        self.objectives = objectives

    def replay(self) -> np.ndarray:
        """Take what the journal has, and give the places of the rest."""
        if self.journal is not None:
            self.flags[self._recall(self.journal)] = DONE
        return np.flatnonzero(self.flags != DONE)

    def take(self, output: Any, rows: Any, places: Any) -> None:
        """What one call returned, for one row or an array of rows, which belong at `places`."""
        lost = isinstance(output, Lost)
        self._read(np.full(np.shape(rows), np.nan) if lost else output, rows, places)
        self.flags[places] = LOST if lost else DONE
        # In the journal a lost call would pass for the function's own NaN, so a resumed search repeats it.
        if self.journal is not None and not lost:
            self._record(self.journal, np.ravel(places))

    def finish(self) -> None:
        """Once all calls have ended."""

    def entry(self, place: int) -> np.ndarray:
        """What a cache must keep of a point."""
        values = self.values[place]
        return values if len(values) == 1 else values[: len(values) - int(np.argmax(values[::-1] != SPARE))]

    def restore(self, place: int, entry: np.ndarray) -> bool:
        """Fill in a point from its entry, and tell whether that had all that is wanted."""
        self.values[place, : len(entry)], self.values[place, len(entry) :] = entry, SPARE
        return True

    def _read(self, output: Any, rows: Any, places: Any) -> None:
        if self.role == "fun":
            self.values[places, 0] = read_values(output, rows)
        elif self.objectives is not None:
            self.values[places] = self.objectives.in_slots(read_objectives(output, rows))
            self.objectives.note_names(output)
        else:
            constraints = read_constraints(output, rows)
            self.values[places, 0] = np.maximum(constraints, 0).sum(axis=-1)
            self.values[places, 1:] = fill_slots(constraints, self.values.shape[1] - 1)

    def _recall(self, journal: AnswerStore) -> np.ndarray:
        inputs, values = (self.block.points, self.block.seeds, self.block.data_sets), self.values
        role = self.role if values.shape[1] == 1 else f"{self.role} in {values.shape[1]} numbers"
        self._names = journal.names(role, inputs)
        known = journal.recall(self._names, values)
        if self.role == "constraints" and not known.any():  # format 1 has only the violation
            known = journal.recall(journal.names(self.role, inputs), values[:, :1])
            values[known, 1:] = fill_slots(values[known, :1], values.shape[1] - 1)
        return known

    def _record(self, journal: AnswerStore, places: np.ndarray) -> None:
        journal.record(self._names[places], self.values[places])
