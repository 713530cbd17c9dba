"""What algorithms ask of a local search."""

from typing import Any

from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.pytree import Module


class LocalSearch(Module):
    """An iteration on one point. Its state has the best `genome` so far, its `cost`, and a flag `done`."""

    def init(self, genome: Array, cost: Array) -> Any:
        """A state at a point that has been evaluated."""
        raise NotImplementedError

    def step(self, state: Any, tally: Tally, evaluator: Evaluator) -> tuple[Any, Tally]:
        raise NotImplementedError

    def __call__(
        self, genome: Array, cost: Array, tally: Tally, evaluator: Evaluator
    ) -> tuple[Array, Array, Tally]:
        """Iterate to the end. Returns a genome that is no worse, its cost and the tally."""
        state = self.init(genome, cost)
        state, tally = evaluator.repeat(lambda state: ~state.done, self.step, state, tally, evaluator)
        return state.genome, state.cost, tally

    def polish(self, tally: Tally, evaluator: Evaluator) -> Tally:
        """Refine the best point of the run."""
        return self(tally.best.genome, tally.best.cost, tally, evaluator)[2]
