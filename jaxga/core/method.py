"""An algorithm that proposes points and learns from their outcomes, and never calls the objective itself."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.core.algorithm import BETWEEN, Algorithm
from jaxga.core.evaluator import Evaluator
from jaxga.core.request import Outcome, Request
from jaxga.core.tally import Tally


class Method(Algorithm):
    """Whoever turns the loop evaluates between `propose` and `update`, on a device or in plain Python.

    Both only read the tally and the evaluator, which tell of the run and the problem.
    """

    def prepare(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Any:
        """The state after any work that must come before the proposal, such as a restart."""
        return state

    def propose(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        """The points of the next generation."""
        raise NotImplementedError

    def update(
        self, state: Any, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> Any:
        """The next state. `tally` includes the outcome."""
        raise NotImplementedError

    def is_starting_up(self, state: Any) -> Array | None:
        """Whether the next request is empty, and only leads up to the generation. None if none ever is."""
        return None

    @property
    def proposes(self) -> bool:
        """Whether the three methods above are all that it does. A subclass may have a `step` of its own."""
        return type(self).step is Method.step and type(self).finish is Algorithm.finish

    @property
    def has_stages(self) -> bool:
        """Whether it is made of many parts, each of which works on small blocks."""
        return False

    def step(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        def one_pass(carry: tuple[Any, Any], tally: Tally) -> tuple[tuple[Any, Any], Tally]:
            state = self.prepare(carry[0], tally, key, evaluator)
            request = self.propose(state, tally, key, evaluator)
            outcome, tally = evaluator.answer(tally, request)
            updated = self.update(state, request, outcome, tally, evaluator)
            tally = tally.replace(active=self.completes(state, updated, tally, evaluator))
            return (updated, self.is_starting_up(state)), tally

        if self.is_starting_up(state) is None:
            (state, _), tally = one_pass((state, None), tally)
        else:
            (state, _), tally = evaluator.repeat(
                lambda carry: carry[1], one_pass, (state, jnp.bool_(True)), tally
            )
        return state, tally

    def completes(self, prepared: Any, updated: Any, tally: Tally, evaluator: Evaluator) -> Array:
        """Whether the run has ended a generation in a pass that may allow only some of its tasks."""
        if evaluator.allows_all:
            return tally.active
        before, after = (jnp.asarray(self.pending_tasks(state)) for state in (prepared, updated))
        allowed = jnp.array([evaluator.allows(task) for task in range(len(before))])
        return tally.active & ((jnp.any(before & allowed) & (allowed | ~after)[BETWEEN]) | tally.halted)


def proposes(algorithm: Algorithm) -> bool:
    return isinstance(algorithm, Method) and algorithm.proposes
