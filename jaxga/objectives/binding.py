"""A host function during one search, and the answers that it need not give again."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from jaxga.checks import warn
from jaxga.objectives.constraints import fill_slots
from jaxga.objectives.host import Host, read_constraints, read_values
from jaxga.objectives.memo import Memo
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
        points: Any,
        args: Any,
        values: np.ndarray,
        flags: np.ndarray,
    ) -> None:
        """Like `evaluate`, but each run pays for a point only once."""
        for run in {run for run, count in zip(runs, counts, strict=True) if count == 0}:
            self.memo.begin(run)
        columns = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(points)]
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
                self.evaluate(jax.tree.map(lambda rows: rows[new], points), None, args, answers, marks)
        finally:
            values[new], flags[new] = answers, marks
            for row in new[marks == DONE]:
                self.memo.record(runs[row], counts[row], names[row], values[row])
            copies = (sources != np.arange(len(values))) & (flags[sources] == DONE)
            values[copies], flags[copies] = values[sources[copies]], RECALLED

    def evaluate(self, points: Any, seeds: Any, args: Any, values: np.ndarray, flags: np.ndarray) -> None:
        """Fill in `values` and `flags` as answers come, so that an interruption loses none.

        Each row of `values` is a point's value, and then as many of its terms as are wanted.
        """
        todo = np.arange(len(values))
        if self.journal is not None:
            role = self.role if values.shape[1] == 1 else f"{self.role} in {values.shape[1]} numbers"
            names = self.journal.names(role, (points, seeds))
            known = self.journal.recall(names, values)
            if self.role == "constraints" and not known.any():  # format 1 has only the violation
                known = self.journal.recall(self.journal.names(self.role, (points, seeds)), values[:, :1])
                values[known, 1:] = fill_slots(values[known, :1], values.shape[1] - 1)
            flags[known], todo = DONE, todo[~known]
            points, seeds = jax.tree.map(lambda rows: rows[todo], (points, seeds))
            if known.all():
                return
        inputs = (self.space.label(points),)
        if seeds is not None:
            inputs += (np.array([np.random.default_rng(seed) for seed in seeds]),)  # type: ignore[assignment]

        def receive(rows: Any, output: Any) -> None:
            places = todo[rows]
            if self.role == "fun":
                values[places, 0] = read_values(output, rows)
            else:
                constraints, slots = read_constraints(output, rows), values.shape[1] - 1
                values[places, 0] = np.maximum(constraints, 0).sum(axis=-1)
                values[places, 1:] = fill_slots(constraints, slots)
            flags[places] = DONE
            if self.journal is not None:
                self.journal.record(names[np.ravel(places)], values[np.ravel(places)])
            self.warn_once()  # only now: a function that is simply broken needs no warning

        try:
            self.caller.call(self.host.evaluate, len(todo), inputs, args, receive)
        except Exception as error:
            if self.obstacle and not self.warned:  # code written for JAX may fail here for a side reason
                error.add_note(
                    f"{self.role} was called with NumPy values because JAX cannot trace it ({self.obstacle})."
                )
            raise
