"""A host function during one search, and the answers that it need not give again."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxga.checks import warn
from jaxga.objectives.constraints import fill_slots
from jaxga.objectives.data_sets import DataSets
from jaxga.objectives.host import Host, Raised, read_constraints, read_residuals, read_values
from jaxga.objectives.memo import Memo
from jaxga.objectives.residuals import in_own_basis
from jaxga.settings import Settings
from jaxga.spaces import Space
from jaxga.tracing.arguments import Template

DONE, HALTED, RECALLED = range(1, 4)  # what has become of a point that was wanted

# Has the thread that called the search do some work, and waits for it.
Delegate = Callable[[Callable[[], None]], None]


class AnswerStore(Protocol):
    """Answers that have been paid for, each under a name for its inputs."""

    def names(self, role: str, inputs: Any) -> np.ndarray: ...

    def recall(self, names: np.ndarray, values: np.ndarray) -> np.ndarray: ...

    def record(self, names: np.ndarray, values: np.ndarray) -> None: ...


class Block(NamedTuple):
    """Points to evaluate. Each array has a row for each."""

    points: Any
    seeds: np.ndarray | None
    data_sets: np.ndarray | None
    lanes: np.ndarray  # tell apart the runs that have asked

    def take(self, rows: np.ndarray) -> "Block":
        return jax.tree.map(lambda column: column[rows], self)


@dataclasses.dataclass
class Binding:
    """A host function with all that stays on the host. Without `delegate`, it runs where it is called."""

    host: Host
    args: Any
    role: str
    space: Space
    caller: Settings  # under which the function runs, whatever the search's own are
    delegate: Delegate | None = None
    obstacle: str | None = None  # why JAX could not trace a function that was not declared a host function
    warned: bool = False
    journal: AnswerStore | None = None
    first_checksum: bytes | None = None  # of `args`, before any call could change them
    template: Template | None = None  # in place of `args`, if some of them are traced
    memo: Memo = dataclasses.field(default_factory=Memo)
    data: DataSets | None = None  # in place of `args`, in a batch with `in_axes`
    failures: dict[int, Exception | None] = dataclasses.field(default_factory=dict)  # by data set

    def warn_once(self) -> None:
        if self.obstacle and not self.warned:
            self.warned = True
            warn(
                f"JAX cannot trace {self.role} ({self.obstacle}), so it runs on the host, which is slower. "
                "Write it with jax.numpy, or wrap it in jaxga.host to say that this is intended."
            )

    def recall(
        self,
        runs: list[bytes],
        counts: list[int],
        block: Block,
        args: Any,
        values: np.ndarray,
        flags: np.ndarray,
    ) -> None:
        """Like `evaluate`, but each run pays for a point only once."""
        for run in {run for run, count in zip(runs, counts, strict=True) if count == 0}:
            self.memo.begin(run)
        columns = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(block.points)]
        names, firsts = Memo.names(np.concatenate(columns, axis=1)), dict[tuple[bytes, bytes], int]()
        sources = np.arange(len(values))
        for row, (run, name) in enumerate(zip(runs, names, strict=True)):
            if self.memo.recall(run, counts[row], name, values[row]):
                flags[row] = RECALLED
            else:
                sources[row] = firsts.setdefault((run, name), row)
        new = np.array(list(firsts.values()), int)
        answers, marks = values[new], flags[new]
        try:
            if len(new):
                self.evaluate(block.take(new), args, answers, marks)
        finally:
            values[new], flags[new] = answers, marks
            for row in new[marks == DONE]:
                self.memo.record(runs[row], counts[row], names[row], values[row])
            copies = (sources != np.arange(len(values))) & (flags[sources] == DONE)
            values[copies], flags[copies] = values[sources[copies]], RECALLED

    def evaluate(self, block: Block, args: Any, values: np.ndarray, flags: np.ndarray) -> None:
        """Fill in `values` and `flags` as answers come, so that an interruption loses none.

        Each row of `values` is a point's value, and then as many of its terms as are wanted.
        """
        vectors: dict[int, np.ndarray] | None = (
            {} if self.role == "residuals" and values.shape[1] > 1 else None
        )
        own = values if vectors is None else values[:, :2]
        todo, asked, names = np.arange(len(values)), block, None
        if self.journal is not None:
            names, known = self._replay(self.journal, block, own, vectors)
            flags[known], todo, asked = DONE, todo[~known], block.take(~known)

        def receive(rows: Any, output: Any) -> None:
            places = todo[rows]
            if isinstance(output, Raised):
                assert block.data_sets is not None
                # Each error holds on to its frames, so only the first is kept.
                number = int(np.ravel(block.data_sets[places])[0])
                self.failures.setdefault(number, None if self.failures else output.error)
                return
            self._read(output, rows, places, own, vectors)
            flags[places] = DONE
            if self.journal is not None and names is not None:
                self.journal.record(names[np.ravel(places)], own[np.ravel(places)])
                for place in np.ravel(places) if vectors is not None else ():
                    self.journal.record(_vector_name(self.journal, block, place), vectors[place][None])  # type: ignore[index]
            self.warn_once()  # only now: a function that is simply broken needs no warning

        if len(todo):
            self._call(asked, args, receive)
        for lane in np.unique(block.lanes) if vectors else ():
            rows = np.flatnonzero((block.lanes == lane) & (flags == DONE))
            values[rows, 2 : 2 + len(rows)] = in_own_basis([vectors[row] for row in rows])  # type: ignore[index]

    def _replay(
        self, journal: AnswerStore, block: Block, values: np.ndarray, vectors: dict[int, np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points' names in the journal, and which of them it has answered."""
        inputs = block.points, block.seeds
        role = self.role if values.shape[1] == 1 else f"{self.role} in {values.shape[1]} numbers"
        names = journal.names(role, inputs)
        known = journal.recall(names, values)
        if self.role == "constraints" and not known.any():  # format 1 has only the violation
            known = journal.recall(journal.names(self.role, inputs), values[:, :1])
            values[known, 1:] = fill_slots(values[known, :1], values.shape[1] - 1)
        for place in np.flatnonzero(known) if vectors is not None else ():
            vector = np.zeros((1, int(values[place, 1])))
            known[place] = journal.recall(_vector_name(journal, block, place), vector)[0]
            vectors[place] = vector[0]  # type: ignore[index]
        return names, known

    def _read(
        self, output: Any, rows: Any, places: Any, values: np.ndarray, vectors: dict[int, np.ndarray] | None
    ) -> None:
        if self.role == "fun":
            values[places, 0] = read_values(output, rows)
        elif self.role == "residuals":
            residuals = read_residuals(output, rows)
            with np.errstate(over="ignore"):
                values[places, 0] = np.square(residuals).sum(axis=-1)
            if vectors is not None:
                values[places, 1] = residuals.shape[-1]
                vectors.update(zip(np.ravel(places), np.atleast_2d(residuals), strict=True))
        else:
            constraints = read_constraints(output, rows)
            values[places, 0] = np.maximum(constraints, 0).sum(axis=-1)
            values[places, 1:] = fill_slots(constraints, values.shape[1] - 1)

    def _call(self, block: Block, args: Any, receive: Callable[[Any, Any], None]) -> None:
        inputs = (self.space.label(block.points),)
        if block.seeds is not None:
            inputs += (np.array([np.random.default_rng(seed) for seed in block.seeds]),)  # type: ignore[assignment]
        groups = [(np.arange(len(block.lanes)), args)]
        if self.data is not None and block.data_sets is not None:
            groups = [
                (np.flatnonzero(block.data_sets == number), self.data.filled(self.data.rows(number)))
                for number in np.unique(block.data_sets)
            ]
        try:
            self.caller.call(self.host.evaluate, inputs, groups, receive, self.data is not None)
        except Exception as error:
            if self.obstacle and not self.warned:  # code written for JAX may fail here for a side reason
                error.add_note(
                    f"{self.role} was called with NumPy values because JAX cannot trace it ({self.obstacle})."
                )
            raise


def _vector_name(journal: AnswerStore, block: Block, place: Any) -> np.ndarray:
    return journal.names("each residual", block.take(np.array([place])).points)
