"""A host function during one search, and the answers that it need not give again."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.checks import warn
from jaxga.objectives.answers import HALTED, RECALLED, AnswerReader, AnswerStore, PointBlock, is_paid
from jaxga.objectives.constraints import slots_for
from jaxga.objectives.data_sets import DataSets
from jaxga.objectives.dispatch import Dispatcher, Raised
from jaxga.objectives.fit_options import FitOptions
from jaxga.objectives.host import Host
from jaxga.objectives.joint import Handover, split
from jaxga.objectives.memo import Memo
from jaxga.objectives.residuals import ResidualReader
from jaxga.objectives.several import Objectives
from jaxga.settings import Settings
from jaxga.spaces import Space
from jaxga.tracing.arguments import Template

# Has the thread that called the search do some work, and waits for it.
Delegate = Callable[[Callable[[], None]], None]


@dataclasses.dataclass
class Binding:
    """A host function with all that stays on the host. Without `delegate`, it runs where it is called."""

    host: Host
    dispatcher: Dispatcher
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
    objectives: Objectives | None = None  # if there are several
    fit: FitOptions | None = None  # of residuals
    handover: Handover | None = None  # shared by an objective and the constraints that it returns
    partner: "Binding | None" = None  # of such an objective, those constraints
    twin: int | None = None  # the token of a copy that gets the numbers in `args` with each question

    @functools.cached_property
    def _settings_to_restore(self) -> Settings:
        """A driver makes all calls on one thread, whose settings stay the same throughout the search."""
        return self.caller.differing()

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
        counts: list[list[int]],
        block: PointBlock,
        args: Any,
        values: np.ndarray,
        flags: np.ndarray,
        wants_terms: bool,
    ) -> None:
        """Like `evaluate`, but each run pays for a point only once.

        For each row, `counts` has its run's evaluations so far, and how many more that may make.
        """
        for run in {run for run, (count, _) in zip(runs, counts, strict=True) if count == 0}:
            self.memo.begin(run)
        answers, names = self._reader(block, values, flags, None), Memo.names(block.points)
        # The rows that share each new point, of which the first pays.
        sharing, paid = dict[tuple[bytes, bytes], list[int]](), collections.Counter[int]()
        for row, (run, name) in enumerate(zip(runs, names, strict=True)):
            (count, allowed), lane = counts[row], int(block.lanes[row])
            if (entry := self.memo.recall(run, count, name)) is not None and answers.restore(row, entry):
                flags[row] = RECALLED
            elif (run, name) in sharing:
                sharing[run, name].append(row)
            elif paid[lane] < allowed:
                sharing[run, name], paid[lane] = [row], paid[lane] + 1
            else:
                flags[row] = 0
        if sharing:
            new = np.array([rows[0] for rows in sharing.values()])
            fresh = self._reader(block.take(new), values[new], flags[new], self.journal)
            try:
                self._fill_in(fresh, args)
            finally:
                for place, ((run, name), rows) in enumerate(sharing.items()):
                    if is_paid(flag := int(fresh.flags[place])):
                        self.memo.record(run, counts[rows[0]][0], name, entry := fresh.entry(place))
                        for row in rows:
                            answers.restore(row, entry)
                            flags[row] = flag if row == rows[0] else RECALLED
        if wants_terms:
            answers.finish()

    def evaluate(self, block: PointBlock, args: Any, values: np.ndarray, flags: np.ndarray) -> None:
        """Fill in `values` and `flags` as answers come, so that an interruption loses none.

        Each row of `values` is a point's value, and then as many of its terms as are wanted.
        """
        answers = self._reader(block, values, flags, self.journal)
        self._fill_in(answers, args)
        answers.finish()

    def _reader(
        self, block: PointBlock, values: np.ndarray, flags: np.ndarray, journal: AnswerStore | None
    ) -> AnswerReader:
        if self.fit is None:
            return AnswerReader(self.role, block, values, flags, journal, self.objectives)
        return ResidualReader(self.fit, block, values, flags, journal)

    def _fill_in(self, answers: AnswerReader, args: Any) -> None:
        block, values, flags = answers.block, answers.values, answers.flags
        todo, others = answers.replay(), self._partners_reader(block)
        if self.handover is not None and self.partner is None:
            todo = self._handed_over(block, todo, values, flags)

        def receive(rows: Any, output: Any) -> None:
            if isinstance(output, Raised):
                assert block.data_sets is not None
                number = int(np.ravel(block.data_sets[todo[rows]])[0])
                # Each error holds on to its frames, so only the first is kept.
                self.failures.setdefault(number, None if self.failures else output.error)
            else:
                if others is not None:  # first, so that a journal never has a value without its constraints
                    output, constraints = split(output)
                    others.take(constraints, rows, todo[rows])
                answers.take(output, rows, todo[rows])
                self.warn_once()  # only now: a function that is simply broken needs no warning

        try:
            if len(todo):
                self._call(block if len(todo) == len(values) else block.take(todo), args, receive)
        finally:
            if others is not None and self.handover is not None:
                names = Handover.names(block.points, block.data_sets, block.salt)
                for row in np.flatnonzero(is_paid(flags) & is_paid(others.flags)):
                    self.handover.put(names[row], others.values[row], others.flags[row])

    def _partners_reader(self, block: PointBlock) -> AnswerReader | None:
        if self.partner is None:
            return None
        values, flags = (
            np.zeros((len(block.lanes), 1 + slots_for(self.space.size))),
            np.full(len(block.lanes), HALTED),
        )
        reader = AnswerReader(
            "constraints", block._replace(seeds=None), values, flags, self.partner.journal, None
        )
        reader.replay()
        return reader

    def _handed_over(
        self, block: PointBlock, todo: np.ndarray, values: np.ndarray, flags: np.ndarray
    ) -> np.ndarray:
        """Fill in what the objective's calls have left, and give the places that still need a call."""
        assert self.handover is not None
        for row, name in enumerate(Handover.names(block.points, block.data_sets, block.salt)):
            if (found := self.handover.take(name)) is not None:
                values[row], flags[row] = found
        return todo[~is_paid(flags[todo])]

    def _call(self, block: PointBlock, args: Any, receive: Callable[[Any, Any], None]) -> None:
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
            settings = self.caller.differing() if self.delegate is None else self._settings_to_restore
            settings.call(self.dispatcher.evaluate, inputs, groups, receive, self.data is not None)
        except Exception as error:
            if self.obstacle and not self.warned:  # code written for JAX may fail here for a side reason
                error.add_note(
                    f"{self.role} was called with NumPy values because JAX cannot trace it ({self.obstacle})."
                )
            raise
