"""The points that ask/tell hands out, and one exchange of such points for their values."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import is_traced
from jaxga.core.evaluator import Evaluator
from jaxga.core.method import proposes
from jaxga.core.request import Answers, Outcome, Request, WorkOrder
from jaxga.core.tally import Tally
from jaxga.engine.search import Search, State, after_answers, follow_up_of, proposal
from jaxga.engine.told import Told
from jaxga.objectives.reported import Reports
from jaxga.pytree import Module, select
from jaxga.tracing.arguments import Template


class Trials(Module):
    """The points to evaluate next. In plain Python it is a sequence of them.

    Attributes:
        x: A block of fixed size, with the structure of the bounds and a row for each point.
        valid: Which rows are wanted. The others lie within the bounds, and their values are ignored.
    """

    x: Any
    valid: Array

    def __len__(self) -> int:
        return len(self._places())

    def __getitem__(self, index: int | slice) -> Any:
        place = tuple(self._places()[index].T)
        return jax.tree.map(lambda rows: np.asarray(rows)[place] if hasattr(rows, "shape") else rows, self.x)

    def __iter__(self) -> Iterator[Any]:
        template, arrays = Template.split(self.x, lambda leaf: hasattr(leaf, "shape"))
        block = list(map(np.array, arrays))
        for place in map(tuple, self._places()):
            yield template.fill([rows[place] for rows in block])

    def _places(self) -> np.ndarray:
        if is_traced(self.valid):
            raise TypeError("under jit or vmap the number of trials is not known; evaluate all of trials.x")
        return np.argwhere(self.valid)


def exchange(
    search: Search, state: State, reports: Reports, width: int, told: Told | None
) -> tuple[State, Trials, Told | None]:
    """The next state and `told` if all values are reported, and the trials if none is."""
    if not proposes(search.algorithm):
        return *_exchange_within_step(search, state, reports, width), told
    pending = proposal(search, state)
    order = pending.order
    if told is None or not pending.request.recalls:
        answers = reports.answers(order.valid)
    else:
        answers, is_new, after = told.answers(pending.request, order, reports, state.tally, search.evaluator)
        order, told = order._replace(valid=is_new), select(state.running, after, told)
    trials = _with_unanswered(_no_trials(state.tally, width), order, answers)
    return after_answers(search, pending, answers), trials, told


def follow_up_so_far(search: Search, state: State, draws: Reports, width: int) -> tuple[Any, Tally, Trials]:
    """The final estimate of a noisy run as far as its draws go, and the trials that it still needs."""
    evaluator = search.evaluator

    def one_block(carry: tuple[Any, Trials], tally: Tally) -> tuple[tuple[Any, Trials], Tally]:
        follow_up, trials = carry
        order = evaluator.order(tally, request := follow_up.propose(tally, evaluator))
        answers = draws.answers(order.valid, tally.evaluations - state.nfev)
        outcome, tally = evaluator.account(tally, request, order, answers)
        return (
            follow_up.update(request, outcome, evaluator),
            _with_unanswered(trials, order, answers),
        ), tally

    follow_up, tally = follow_up_of(search, state)
    start: Any = follow_up, _no_trials(tally, width)
    (follow_up, trials), tally = evaluator.repeat(lambda carry: carry[0].going, one_block, start, tally)
    return follow_up, tally, trials


def _no_trials(tally: Tally, width: int) -> Trials:
    points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (width, *leaf.shape)), tally.best.x)
    return Trials(points, jnp.zeros(width, bool))


def _with_unanswered(trials: Trials, order: WorkOrder, answers: Answers) -> Trials:
    """With the order's points that have no answer in the first rows, as far as they fit."""
    unanswered = order.valid & ~answers.objective.done
    rows = jnp.where(unanswered, jnp.cumsum(unanswered, dtype=np.int32) - 1, len(trials.valid))
    points = jax.tree.map(lambda kept, new: kept.at[rows].set(new, mode="drop"), trials.x, order.points)
    return Trials(points, trials.valid | (jnp.arange(len(trials.valid)) < jnp.sum(unanswered)))


# An algorithm that has only `step` calls the evaluator itself, so it gets one that reads the reports.


class _NotingTally(Tally):
    trials: Trials


class _Reader(Evaluator):
    reports: Any = None
    start: Any = None  # the count of evaluations at which the reports begin

    def answer(self, tally: Tally, request: Request) -> tuple[Outcome, Tally]:
        assert isinstance(tally, _NotingTally)
        order = self.order(tally, request)
        answers = self.reports.answers(order.valid, tally.evaluations - self.start)
        tally = tally.replace(trials=_with_unanswered(tally.trials, order, answers))
        return self.account(tally, request, order, answers)


def _exchange_within_step(search: Search, state: State, reports: Reports, width: int) -> tuple[State, Trials]:
    reader = _Reader(**vars(search.evaluator), reports=reports, start=state.nfev)
    noting = _NotingTally(**vars(state.tally), trials=_no_trials(state.tally, width))
    stepped: Any = search.replace(evaluator=reader).step(state.replace(tally=noting))
    return stepped.replace(tally=stepped.tally.plain()), stepped.tally.trials
