"""One run of a host objective: a Python loop that calls the user's function between compiled steps."""

from collections.abc import Callable

import jax

from jaxga.drivers.host_steps import Exchange, Step, packed
from jaxga.drivers.summary import Summary
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine.search import Search, State


class HostLoop:
    """Turns the loop on the calling thread, where the user's function runs."""

    def __init__(
        self, search: Search, state: State, supervisor: Supervisor, tick: Callable[[], None]
    ) -> None:
        self._problem = jax.device_put(packed((search, None)))
        self._supervisor, self._tick = supervisor, tick
        self._start = packed(state)  # programs are looked up by its types
        self._now = Exchange(self._start)
        self._steps: dict[bool, Step] = {}

    @property
    def state(self) -> State:
        return jax.device_get(self._now.state).unpacked()

    def advance(self) -> Summary:
        """Make one pass of a running run."""
        while (now := self._now).summary is None or now.summary.late != now.late:
            self._now = self._step(now.summary is not None and not now.late).propose(now.state)
        self._answer()
        return self._now.summary

    def settle(self) -> None:
        """After an interruption, take in the replies that have been paid for. No more calls are made."""
        if self._now.replies:
            self._answer()

    def _answer(self) -> None:
        while len((now := self._now).replies) < len(now.questions.each):
            self._now = now._replace(replies=(*now.replies, now.questions.next_reply(now.replies)))
        self._now = self._steps[now.late].answer(now)

    def _step(self, late: bool) -> Step:
        if late not in self._steps:  # this thread stays free for the bar and Ctrl-C
            self._supervisor.run([lambda: self._fetch(late)], self._tick)
        if late not in self._steps:
            assert self._supervisor.failure is not None
            raise self._supervisor.failure
        return self._steps[late]

    def _fetch(self, late: bool) -> None:
        self._steps[late] = Step.of(late, self._problem, self._start)
