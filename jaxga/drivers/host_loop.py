"""One run of a host objective: a Python loop around a compiled step, which takes in replies and proposes.

The step holds nothing of the user's function, so it serves all objectives and is kept on disk.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga.drivers.questions import Questions, answers_in
from jaxga.drivers.summary import Summary, schedule_of
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine.search import OpenGeneration, Search, State, after_answers, has_little_arithmetic, proposal
from jaxga.objectives.callback import Reply
from jaxga.packing import Packed
from jaxga.tracing.programs import Executable, program

_SMALL = 4_096  # entries of an array that is cheaper to copy than to pass by itself
_SMALL_MODEL = 8  # variables; with more, fitting the model of the rare stages needs optimised code


class _Position(NamedTuple):
    """Where the loop is. It is replaced in one assignment, so Ctrl-C cannot leave it half changed."""

    state: Packed
    rare: bool = False  # which of the two programs has made the proposal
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
        self._now = _Position(Packed.of(jax.device_get(state), _SMALL))
        self._programs: dict[bool, tuple[Executable, Packed, Any]] = {}

    @property
    def state(self) -> State:
        return jax.device_get(self._now.state).unpacked()

    def advance(self) -> Summary:
        """Make one pass of a running run."""
        while (now := self._now).summary is None or now.summary.rare != now.rare:
            rare = now.summary is not None and not now.rare
            _, asked, replies = self._program(rare)
            self._step(rare, asked, replies, answered=False)
        self._answer()
        return self._now.summary

    def settle(self) -> None:
        """After an interruption, take in the replies that have been paid for. No more calls are made."""
        if self._now.replies:
            self._answer()

    def _answer(self) -> None:
        while len((now := self._now).replies) < len(now.questions.each):
            self._now = now._replace(replies=(*now.replies, now.questions.next_reply(now.replies)))
        self._step(now.rare, now.asked, now.replies, answered=True)

    def _step(self, rare: bool, asked: Packed, replies: Any, answered: bool) -> None:
        state, asked, news = self._programs[rare][0](
            self._search, self._now.state, asked, replies, np.bool_(answered)
        )
        on_host = Packed(tuple(map(np.asarray, news.arrays)), news.structure, news.places)
        self._now = _Position(state, rare, asked, *on_host.unpacked())

    def _program(self, rare: bool) -> tuple[Executable, Packed, Any]:
        """The step, and the blank inputs with which it makes its first proposal."""

        def fetch(rare: bool) -> None:
            asked, replies = jax.device_get(_blanks(rare, self._search, self._now.state))
            step = _step.executable(rare, self._search, self._now.state, asked, replies, np.False_)
            self._programs[rare] = step, asked, replies

        if rare not in self._programs:
            # Loading takes long enough to be worth a second core.
            stored = (_blanks.waits_on_disk(each, self._search, self._now.state) for each in (False, True))
            jobs = [functools.partial(fetch, each) for each in ((False, True) if all(stored) else (rare,))]
            self._supervisor.run(jobs, self._tick)  # this thread stays free for the bar and Ctrl-C
        if rare not in self._programs:
            assert self._supervisor.failure is not None
            raise self._supervisor.failure
        return self._programs[rare]


def _has_little_arithmetic(rare: bool, search: Packed, *_: Any) -> bool:
    own = jax.device_get(search).unpacked()
    return has_little_arithmetic(own) and not (rare and own.evaluator.space.size > _SMALL_MODEL)


@program(0)  # so that it is traced once for both programs below
def _proposal(rare: bool, search: Search, state: State) -> tuple[OpenGeneration, Questions]:
    pending = proposal(search, state, schedule_of(search, state, rare))
    return pending, Questions.of(search.evaluator, state.tally, pending.request, pending.order)


@program(0, main=True, unoptimized=_has_little_arithmetic)
def _blanks(rare: bool, search: Packed, state: Packed) -> tuple[Packed, tuple[Reply, ...]]:
    """Stored like a step, it tells a later process the shapes of a step's inputs without any tracing."""
    pending, questions = _proposal.eval_shape(rare, search.unpacked(), state.unpacked())
    asked = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (pending.request, pending.order))
    rows = len(pending.order.valid)
    replies = tuple(Reply(np.zeros((rows, width)), np.zeros(rows, np.uint32)) for width in questions.widths)
    return Packed.of(asked, _SMALL), replies


@program(0, main=True, unoptimized=_has_little_arithmetic)
def _step(
    rare: bool, packed_search: Packed, packed: Packed, asked: Packed, replies: Any, answered: Any
) -> tuple[Packed, Packed, Packed]:
    search, state = packed_search.unpacked(), packed.unpacked()
    request, order = asked.unpacked()
    answers = answers_in(replies, search.evaluator, state.tally, request, order)
    schedule = schedule_of(search, state, rare)
    state = after_answers(search, OpenGeneration(state, request, order), answers, answered, schedule)
    summary = Summary.of(search, state, rare & answered)
    (state, request, order), questions = _proposal(rare, search, state)
    news = summary._replace(rare=Summary.of(search, state).rare), questions
    return Packed.of(state, _SMALL), Packed.of((request, order), _SMALL), Packed.of(news, _SMALL)
