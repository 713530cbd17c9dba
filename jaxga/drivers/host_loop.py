"""One run of a host objective: a Python loop around a compiled step, which takes in replies and proposes.

The step holds nothing of the user's function, so it serves all objectives and is kept on disk.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga.drivers import side_by_side
from jaxga.drivers.questions import Questions, answers_in
from jaxga.drivers.summary import Summary, is_unoptimized, schedule_of
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine.search import OpenGeneration, Search, State, after_answers, proposal
from jaxga.objectives.callback import Reply
from jaxga.packing import Packed
from jaxga.tracing.programs import Executable, program

_SMALL = 4_096  # entries of an array that is cheaper to copy than to pass by itself


class _Position(NamedTuple):
    """Where the loop is. It is replaced in one assignment, so Ctrl-C cannot leave it half changed."""

    state: Packed
    late: bool = False  # which of the two programs has made the proposal
    asked: Any = None  # its request and its order
    summary: Any = None
    questions: Any = None
    replies: tuple[Reply, ...] = ()


class HostLoop:
    """Turns the loop on the calling thread, where the user's function runs."""

    def __init__(
        self, search: Search, state: State, supervisor: Supervisor, tick: Callable[[], None]
    ) -> None:
        self._search = jax.device_put(Packed.of(jax.device_get(search), _SMALL))
        self._supervisor, self._tick = supervisor, tick
        self._has_late_tasks = bool(search.algorithm.late_tasks())
        self._start = Packed.of(jax.device_get(state), _SMALL)  # programs are looked up by its types
        self._now = _Position(self._start)
        self._programs: dict[bool, tuple[Executable, Packed, Any]] = {}

    @property
    def state(self) -> State:
        return jax.device_get(self._now.state).unpacked()

    def advance(self) -> Summary:
        """Make one pass of a running run."""
        while (now := self._now).summary is None or now.summary.late != now.late:
            late = now.summary is not None and not now.late
            _, asked, replies = self._program(late)
            self._step(late, asked, replies, answered=False)
        self._answer()
        return self._now.summary

    def settle(self) -> None:
        """After an interruption, take in the replies that have been paid for. No more calls are made."""
        if self._now.replies:
            self._answer()

    def _answer(self) -> None:
        while len((now := self._now).replies) < len(now.questions.each):
            self._now = now._replace(replies=(*now.replies, now.questions.next_reply(now.replies)))
        self._step(now.late, now.asked, now.replies, answered=True)

    def _step(self, late: bool, asked: Packed, replies: Any, answered: bool) -> None:
        state, asked, news = self._programs[late][0](
            self._search, self._now.state, asked, replies, np.bool_(answered)
        )
        on_host = Packed(tuple(map(np.asarray, news.arrays)), news.structure, news.places)
        self._now = _Position(state, late, asked, *on_host.unpacked())

    def _program(self, late: bool) -> tuple[Executable, Packed, Any]:
        """The step, and the blank inputs with which it makes its first proposal."""
        if late not in self._programs:
            self._supervisor.run(
                [lambda: self._fetch(late)], self._tick
            )  # this thread serves the bar and Ctrl-C
        if late not in self._programs:
            assert self._supervisor.failure is not None
            raise self._supervisor.failure
        return self._programs[late]

    def _fetch(self, late: bool) -> None:
        """Compile or load a program. A spare core makes the late one beside the first, for later use."""
        search, state = self._search, self._start

        def make(late: bool, traced: threading.Event | None = None) -> None:
            asked, replies = jax.device_get(_blanks(late, search, state))
            step = _step.executable(late, search, state, asked, replies, np.False_, traced=traced)
            self._programs[late] = step, asked, replies

        if (
            not late
            and self._has_late_tasks
            and side_by_side.has_spare_core()
            and not _blanks.has_run(late, search, state)
        ):
            is_stored = _blanks.waits_on_disk(True, search, state)
            if is_stored or _is_unoptimized(True, search) or not _is_unoptimized(False, search):
                return side_by_side.make_both(make, is_traced=not is_stored)
        make(late)


def _is_unoptimized(late: bool, search: Packed, *_: Any) -> bool:
    return is_unoptimized(jax.device_get(search).unpacked(), late)


@program(0)  # so that it is traced once for both programs below
def _proposal(late: bool, search: Search, state: State) -> tuple[OpenGeneration, Questions]:
    pending = proposal(search, state, schedule_of(search, state, late))
    return pending, Questions.of(search.evaluator, state.tally, pending.request, pending.order)


@program(0, main=True, unoptimized=_is_unoptimized)
def _blanks(late: bool, search: Packed, state: Packed) -> tuple[Packed, tuple[Reply, ...]]:
    """Stored like a step, it tells a later process the shapes of a step's inputs without any tracing."""
    pending, questions = _proposal.eval_shape(late, search.unpacked(), state.unpacked())
    asked = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (pending.request, pending.order))
    rows = len(pending.order.valid)
    replies = tuple(Reply(np.zeros((rows, width)), np.zeros(rows, np.uint32)) for width in questions.widths)
    return Packed.of(asked, _SMALL), replies


@program(0, main=True, unoptimized=_is_unoptimized)
def _step(
    late: bool, packed_search: Packed, packed: Packed, asked: Packed, replies: Any, answered: Any
) -> tuple[Packed, Packed, Packed]:
    search, state = packed_search.unpacked(), packed.unpacked()
    request, order = asked.unpacked()
    answers = answers_in(replies, search.evaluator, state.tally, request, order)
    schedule = schedule_of(search, state, late)
    state = after_answers(search, OpenGeneration(state, request, order), answers, answered, schedule)
    summary = Summary.of(search, state, late & answered)
    (state, request, order), questions = _proposal(late, search, state)
    news = summary._replace(late=Summary.of(search, state).late), questions
    return Packed.of(state, _SMALL), Packed.of((request, order), _SMALL), Packed.of(news, _SMALL)
