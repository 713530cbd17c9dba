"""How a compiled step asks for a host function's values, and how the next one reads the replies."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxga.core.evaluator import Evaluator
from jaxga.core.method import proposes
from jaxga.core.request import Answers, Request, WorkOrder
from jaxga.core.tally import Tally
from jaxga.engine.search import Search
from jaxga.objectives.answers import is_answered
from jaxga.objectives.callback import HostFunction, Question, Reply, serve
from jaxga.pytree import Module, static


def runs_in_python(search: Search) -> bool:
    """Whether it has a host objective, and makes all its evaluations between a proposal and an update."""
    hosted = isinstance(search.evaluator.objective, HostFunction)
    return hosted and proposes(search.algorithm) and not search.stop.samples


class Questions(Module):
    """For the objective, and for any constraints."""

    each: tuple[Question, ...]
    widths: tuple[int, ...] = static()  # of the replies
    examines: bool = static()

    @classmethod
    def of(cls, evaluator: Evaluator, tally: Tally, request: Request, order: WorkOrder) -> "Questions":
        asked = _asked(evaluator, tally, request, order)
        widths = tuple(function.width(question) for function, question in asked)
        return cls(tuple(question for _, question in asked), widths, request.examines)

    def next_reply(self, replies: Sequence[Reply]) -> Reply:
        """Call the next function, from NumPy arrays. Constraints follow where the objective has answered."""
        question, width = self.each[len(replies)], self.widths[len(replies)]
        if replies:
            question = question._replace(valid=is_answered(replies[0].flags))
        if question.valid.ndim > 1:
            return serve(question, width, self.examines and not replies)
        numbers, flags = serve(jax.tree.map(_of_one_run, question), width, self.examines and not replies)
        return Reply(numbers[0], flags[0])

    def replies(self) -> tuple[Reply, ...]:
        questions, replies = jax.tree.map(np.asarray, self), list[Reply]()
        for _ in self.each:
            replies.append(questions.next_reply(replies))
        return tuple(replies)


def answers_in(
    replies: Sequence[Reply], evaluator: Evaluator, tally: Tally, request: Request, order: WorkOrder
) -> Answers:
    asked = zip(_asked(evaluator, tally, request, order), replies, strict=True)
    objective, *constraints = (function.read(question, reply) for (function, question), reply in asked)
    return Answers(objective, constraints[0] if constraints else None)


def _asked(
    evaluator: Evaluator, tally: Tally, request: Request, order: WorkOrder
) -> list[tuple[HostFunction, Question]]:
    (objective, constraints), (points, valid, seeds) = evaluator.functions(tally, request), order
    assert isinstance(objective, HostFunction)
    asked = [(objective, objective.question(points, valid, seeds, evaluator.wants_terms(request)))]
    if isinstance(constraints, HostFunction):
        asked.append((constraints, constraints.question(points, valid, None, True)))
    return asked


def _of_one_run(leaf: Any) -> Any:
    return leaf[None]
