"""An algorithm that proposes points and learns from their outcomes, and never calls the objective itself."""

from typing import Any

import jax.numpy as jnp
import numpy as np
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

    @property
    def proposes(self) -> bool:
        """Whether the three methods above are all that it does. A subclass may have a `step` of its own."""
        return type(self).step is Method.step and type(self).finish is Algorithm.finish

    @property
    def has_stages(self) -> bool:
        """Whether it is made of many parts, each of which works on small blocks."""
        return False

    def step(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        state = self.prepare(state, tally, key, evaluator)
        request = self.propose(state, tally, key, evaluator)
        outcome, tally = evaluator.answer(tally, request)
        updated = self.update(state, request, outcome, tally, evaluator)
        return updated, tally.replace(active=self.completes(state, updated, tally, evaluator))

    def completes(self, prepared: Any, updated: Any, tally: Tally, evaluator: Evaluator) -> Array:
        """Whether the run has ended a generation in a pass that may allow only some of its tasks."""
        if evaluator.allows_all:
            return tally.active
        before, after = (jnp.asarray(self.pending_tasks(state)) for state in (prepared, updated))
        allowed = np.array([evaluator.allows(task) for task in range(len(before))])
        if allowed.all():
            return tally.active
        return tally.active & ((jnp.any(before & allowed) & (allowed | ~after)[BETWEEN]) | tally.halted)


def proposes(algorithm: Algorithm) -> bool:
    return isinstance(algorithm, Method) and algorithm.proposes


def has_stages(algorithm: Algorithm) -> bool:
    return isinstance(algorithm, Method) and algorithm.has_stages
