"""The evaluations that follow a search: a noisy value's estimate, or differences for a fit's errors."""

from typing import Any, Self, TypeVar

from jaxga.core.evaluator import Evaluator
from jaxga.core.request import Outcome, Request
from jaxga.core.tally import Tally
from jaxga.pytree import Module


class FollowUp(Module):
    """A state that proposes and updates itself, so that any driver can evaluate for it."""

    @property
    def going(self) -> Any:
        raise NotImplementedError

    def propose(self, tally: Tally, evaluator: Evaluator) -> Request:
        raise NotImplementedError

    def update(self, request: Request, outcome: Outcome, evaluator: Evaluator) -> Self:
        raise NotImplementedError


C = TypeVar("C", bound=FollowUp)


def completed(follow_up: C, tally: Tally, evaluator: Evaluator) -> tuple[C, Tally]:
    """After a compiled loop, which also ends at the cap."""

    def one_block(follow_up: C, tally: Tally) -> tuple[C, Tally]:
        outcome, tally = evaluator.answer(tally, request := follow_up.propose(tally, evaluator))
        return follow_up.update(request, outcome, evaluator), tally

    return evaluator.repeat(lambda follow_up: follow_up.going, one_block, follow_up, tally)
