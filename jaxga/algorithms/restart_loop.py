"""The loop that replaces a finished restart with a fresh one, for one objective or several."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.core.algorithm import BETWEEN, Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.method import Method, has_stages
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Count, Module
from jaxga.spaces import Space


class Keys(NamedTuple):
    """The uses of a generation's key."""

    restart: Array
    step: Array
    rule: Array
    finish: Array

    @classmethod
    def of(cls, key: Array) -> "Keys":
        return cls(*jax.random.split(key, 4))


class Restart(Module):
    algorithm: Any


class LoopState(Module):
    restart: Any
    # The restart is over. It is replaced only in the next step, so that rules still see its members.
    ended: Array


class RestartLoop(Method):
    """Passes requests and outcomes on to the running restart. A subclass begins and judges restarts."""

    algorithm: Algorithm

    def _next_restart(self, state: Any, key: Array, space: Space) -> Restart:
        """The one that follows `state.restart`."""
        raise NotImplementedError

    def _judged(self, state: Any, inner: Any, outcome: Outcome, tally: Tally, evaluator: Evaluator) -> Any:
        """The state after the algorithm's step to `inner`. A restart that is over joins the evidence."""
        raise NotImplementedError

    def _shown(self, restart: Any, tally: Tally, outcome: Outcome | None = None) -> Tally:
        """The tally as the restart sees it, before or after an outcome."""
        return tally

    @property
    def _method(self) -> Method:
        assert isinstance(self.algorithm, Method)
        return self.algorithm

    @property
    def has_stages(self) -> bool:
        return has_stages(self.algorithm)

    def block_size(self, space: Space) -> int | None:
        return self.algorithm.block_size(space)

    def needs_box(self, evaluator: Evaluator) -> bool:
        return self.algorithm.needs_box(evaluator)

    def usual_block(self, evaluator: Evaluator) -> int:
        return self.algorithm.usual_block(evaluator)

    def rhythm(self) -> Count:
        return self.algorithm.rhythm()

    def pending_tasks(self, state: Any) -> Array | None:
        return self.algorithm.pending_tasks(state.restart.algorithm)

    def late_tasks(self) -> frozenset[int]:
        return self.algorithm.late_tasks()

    def members(self, state: Any) -> Population:
        return self.algorithm.members(state.restart.algorithm)

    def prepare(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Any:
        state = self._restarted(state, tally, key, evaluator)
        restart, key = state.restart, Keys.of(key).step
        inner = self._method.prepare(restart.algorithm, self._shown(restart, tally), key, evaluator)
        return state.replace(restart=restart.replace(algorithm=inner))

    def propose(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        restart, key = state.restart, Keys.of(key).step
        return self._method.propose(restart.algorithm, self._shown(restart, tally), key, evaluator)

    def update(
        self, state: Any, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> Any:
        before, own = state.restart.algorithm, self._shown(state.restart, tally, outcome)
        inner = self._method.update(before, request, outcome, own, evaluator)
        own = own.replace(active=self._method.completes(before, inner, own, evaluator))
        return self._judged(state, inner, outcome, own, evaluator)

    def _restarted(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Any:
        def fresh(ended: Restart) -> Restart:
            space = evaluator.space.without_starts()  # x0 belongs to the first restart alone
            return self._next_restart(state.replace(restart=ended), Keys.of(key).restart, space)

        due = evaluator.allows(BETWEEN, state.ended & tally.active & ~tally.halted)
        restart = only_if(due, fresh, state.restart)
        return state.replace(restart=restart, ended=state.ended & ~jnp.asarray(due))
