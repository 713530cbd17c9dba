"""The compiled step of a host search, which takes in replies and proposes, and a batch's loop around it.

The step holds nothing of the user's function, so it serves all objectives and is kept on disk.
`seats` tell what each lane of a batch works on, and are None for a single run.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga.core.schedule import ALL_TASKS
from jaxga.drivers.jobs import Seat
from jaxga.drivers.pace import is_paused
from jaxga.drivers.questions import Questions, answers_in
from jaxga.drivers.summary import Summary, is_unoptimized, schedule_of
from jaxga.engine import status
from jaxga.engine.search import OpenGeneration, Search, State, after_answers, proposal
from jaxga.objectives.callback import Reply
from jaxga.packing import Packed
from jaxga.tracing.programs import Executable, program

_SMALL = 4_096  # entries of an array that is cheaper to copy than to pass by itself


def packed(tree: Any) -> Packed:
    return Packed.of(jax.device_get(tree), _SMALL)


class Exchange(NamedTuple):
    """Where a loop is. It is replaced in one assignment, so Ctrl-C cannot leave it half changed."""

    state: Packed
    late: bool = False  # which of a run's two programs has made the proposal
    asked: Any = None  # its request and its order
    summary: Any = None
    questions: Any = None
    replies: tuple[Reply, ...] = ()


class Step(NamedTuple):
    """One program, for the packed pair `problem` of a search and its seats."""

    late: bool
    problem: Packed
    executable: Executable
    blanks: tuple[Packed, tuple[Reply, ...]]  # the inputs with which it makes its first proposal

    @classmethod
    def of(cls, late: bool, problem: Packed, state: Packed, traced: threading.Event | None = None) -> "Step":
        inputs = jax.device_get(blanks(late, problem, state))
        return cls(
            late, problem, _step.executable(late, problem, state, *inputs, np.False_, traced=traced), inputs
        )

    def propose(self, state: Packed) -> Exchange:
        return self._call(state, *self.blanks, answered=False)

    def answer(self, now: Exchange) -> Exchange:
        """Take in the replies to all the questions, and propose again."""
        return self._call(now.state, now.asked, now.replies, answered=True)

    def _call(self, state: Packed, asked: Packed, replies: Any, answered: bool) -> Exchange:
        state, asked, news = self.executable(self.problem, state, asked, replies, np.bool_(answered))
        on_host = Packed(tuple(map(np.asarray, news.arrays)), news.structure, news.places)
        return Exchange(state, self.late, asked, *on_host.unpacked())


def step_lanes(
    search: Search, state: State, seats: Seat, keep: int, clock: int, end: int
) -> tuple[State, int, bool]:
    """Make passes until the clock reaches `end`, or until it pauses because at most `keep` runs go on."""
    rhythm = int(search.algorithm.rhythm())
    paused = is_paused(np.sum(np.asarray(state.status) == status.RUNNING), keep, clock, rhythm)
    if paused or clock >= end:
        return state, clock, paused
    step = Step.of(False, jax.device_put(packed((search, seats))), start := packed(state))
    now = step.propose(start)
    while not paused and clock < end:
        now, clock = step.answer(now._replace(replies=now.questions.replies())), clock + 1
        paused = is_paused(np.sum(now.summary.running), keep, clock, rhythm)
    return jax.device_put(jax.device_get(now.state).unpacked(), state.status.sharding), clock, paused


def for_each_lane(step: Callable[..., Any], search: Search, seats: Seat | None, *own: Any) -> Any:
    if seats is None:
        return step(search, *own)
    return jax.vmap(lambda seat, *own: step(seat.of(search), *own))(seats, *own)


def compiles_unoptimized(late: bool, problem: Packed, *_: Any) -> bool:
    search, seats = jax.device_get(problem).unpacked()
    return seats is None and is_unoptimized(search, late)


@program(0)  # so that it is traced once for both programs below
def _proposal(
    late: bool, search: Search, seats: Seat | None, state: State
) -> tuple[OpenGeneration, Questions]:
    def of_one_run(search: Search, state: State) -> tuple[OpenGeneration, Questions]:
        pending = proposal(search, state, schedule_of(search, state, late) if seats is None else ALL_TASKS)
        return pending, Questions.of(search.evaluator, state.tally, pending.request, pending.order)

    return for_each_lane(of_one_run, search, seats, state)


@program(0, main=True, unoptimized=compiles_unoptimized)
def blanks(late: bool, problem: Packed, state: Packed) -> tuple[Packed, tuple[Reply, ...]]:
    """Stored like a step, it tells a later process the shapes of a step's inputs without any tracing."""
    pending, questions = _proposal.eval_shape(late, *problem.unpacked(), state.unpacked())
    asked = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (pending.request, pending.order))
    rows = pending.order.valid.shape
    replies = tuple(Reply(np.zeros((*rows, width)), np.zeros(rows, np.uint32)) for width in questions.widths)
    return Packed.of(asked, _SMALL), replies


@program(0, main=True, unoptimized=compiles_unoptimized)
def _step(
    late: bool, problem: Packed, before: Packed, asked: Packed, replies: Any, answered: Any
) -> tuple[Packed, Packed, Packed]:
    search, seats = problem.unpacked()

    def updated(search: Search, pending: OpenGeneration, replies: Any) -> tuple[State, Summary]:
        state, request, order = pending
        answers = answers_in(replies, search.evaluator, state.tally, request, order)
        schedule = schedule_of(search, state, late) if seats is None else ALL_TASKS
        state = after_answers(search, pending, answers, answered, schedule)
        return state, Summary.of(search, state, late & answered)

    pending = OpenGeneration(before.unpacked(), *asked.unpacked())
    state, summary = for_each_lane(updated, search, seats, pending, replies)
    (state, request, order), questions = _proposal(late, search, seats, state)
    if seats is None:  # a restart may just have begun
        summary = summary._replace(late=Summary.of(search, state).late)
    return (
        Packed.of(state, _SMALL),
        Packed.of((request, order), _SMALL),
        Packed.of((summary, questions), _SMALL),
    )
