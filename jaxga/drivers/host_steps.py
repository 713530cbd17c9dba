"""The Python loop for a batch of host searches, and for the evaluations that follow any host search.

`seats` tell what each lane works on, and are None for a single run.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga.core.tally import Tally
from jaxga.drivers.jobs import Seat
from jaxga.drivers.pace import is_paused
from jaxga.drivers.questions import Questions, answers_in
from jaxga.engine import status
from jaxga.engine.result import Result
from jaxga.engine.search import (
    OpenGeneration,
    Search,
    State,
    after_answers,
    follow_up_of,
    has_little_arithmetic,
    proposal,
    result_after,
)
from jaxga.pytree import select
from jaxga.tracing.programs import Program, program


def step_lanes(
    search: Search, state: State, seats: Seat, keep: int, clock: int, end: int
) -> tuple[State, int, bool]:
    """Make passes until the clock reaches `end`, or until it pauses because at most `keep` runs go on."""
    rhythm, propose, update = int(search.algorithm.rhythm()), None, None
    while True:
        running = int(np.sum(np.asarray(state.status) == status.RUNNING))
        paused = is_paused(running, keep, clock, rhythm)
        if paused or clock >= end:
            return state, clock, paused
        propose = propose or _propose.executable(search, seats, state)
        pending, questions = propose(search, seats, state)
        replies = questions.replies()
        update = update or _update.executable(search, seats, pending, replies)
        state, clock = update(search, seats, pending, replies), clock + 1


def result_with_follow_up(search: Search, state: State, seats: Seat | None) -> Result:
    """`search.result`, for a search that has follow-up evaluations."""
    follow_up, tally = _begin_follow_up(search, seats, state)
    while True:
        going, asked, questions = _propose_follow_up(search, seats, follow_up, tally)
        if not np.any(going):
            return _result(search, seats, state, follow_up, tally)
        follow_up, tally = _update_follow_up(
            search, seats, follow_up, tally, going, asked, questions.replies()
        )


def _for_each_lane(step: Callable[..., Any]) -> Program:
    def mapped(search: Search, seats: Seat | None, *own: Any) -> Any:
        if seats is None:
            return step(search, *own)
        return jax.vmap(lambda seat, *own: step(seat.of(search), *own))(seats, *own)

    mapped.__name__ = step.__name__
    return program(
        main=True, unoptimized=lambda search, seats, *_: seats is None and has_little_arithmetic(search)
    )(mapped)


@_for_each_lane
def _propose(search: Search, state: State) -> tuple[OpenGeneration, Questions]:
    pending = proposal(search, state)
    return pending, Questions.of(search.evaluator, state.tally, pending.request, pending.order)


@_for_each_lane
def _update(search: Search, pending: OpenGeneration, replies: Any) -> State:
    state, request, order = pending
    answers = answers_in(replies, search.evaluator, state.tally, request, order)
    return after_answers(search, pending, answers)


_begin_follow_up, _result = _for_each_lane(follow_up_of), _for_each_lane(result_after)


@_for_each_lane
def _propose_follow_up(search: Search, follow_up: Any, tally: Tally) -> tuple[Any, Any, Questions]:
    evaluator = search.evaluator
    going = follow_up.going & tally.active & ~tally.halted & (evaluator.remaining(tally) > 0)
    order = evaluator.order(tally.replace(active=going), request := follow_up.propose(tally, evaluator))
    return going, (request, order), Questions.of(evaluator, tally, request, order)


@_for_each_lane
def _update_follow_up(
    search: Search, follow_up: Any, tally: Tally, going: Any, asked: Any, replies: Any
) -> Any:
    evaluator, (request, order) = search.evaluator, asked
    outcome, after = evaluator.account(
        tally, request, order, answers_in(replies, evaluator, tally, request, order)
    )
    return select(going, (follow_up.update(request, outcome, evaluator), after), (follow_up, tally))
