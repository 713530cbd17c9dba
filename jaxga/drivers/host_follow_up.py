"""The Python loop for the evaluations that follow a host search, or each search of a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.core.tally import Tally
from jaxga.drivers.host_steps import for_each_lane
from jaxga.drivers.jobs import Seat
from jaxga.drivers.questions import Questions, answers_in
from jaxga.engine.result import Result
from jaxga.engine.search import (
    Search,
    State,
    follow_up_of,
    has_little_arithmetic,
    result_after,
)
from jaxga.pytree import select
from jaxga.tracing.programs import Program, program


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


def _lane_program(step: Callable[..., Any]) -> Program:
    def mapped(search: Search, seats: Seat | None, *own: Any) -> Any:
        return for_each_lane(step, search, seats, *own)

    mapped.__name__ = step.__name__
    return program(
        main=True, unoptimized=lambda search, seats, *_: seats is None and has_little_arithmetic(search)
    )(mapped)


_begin_follow_up, _result = _lane_program(follow_up_of), _lane_program(result_after)


@_lane_program
def _propose_follow_up(search: Search, follow_up: Any, tally: Tally) -> tuple[Any, Any, Questions]:
    evaluator = search.evaluator
    going = follow_up.going & tally.active & ~tally.halted & (evaluator.remaining(tally) > 0)
    order = evaluator.order(tally.replace(active=going), request := follow_up.propose(tally, evaluator))
    return going, (request, order), Questions.of(evaluator, tally, request, order)


@_lane_program
def _update_follow_up(
    search: Search, follow_up: Any, tally: Tally, going: Any, asked: Any, replies: Any
) -> Any:
    evaluator, (request, order) = search.evaluator, asked
    outcome, after = evaluator.account(
        tally, request, order, answers_in(replies, evaluator, tally, request, order)
    )
    return select(going, (follow_up.update(request, outcome, evaluator), after), (follow_up, tally))
