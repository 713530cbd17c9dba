"""What algorithms ask of a local search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.pytree import Module
from jaxga.spaces import Space


class Outlook(NamedTuple):
    """What a local search can tell of the valley that it is in."""

    gain: Array  # how much lower its model puts the bottom; +inf if it cannot tell at this step
    smooth: Array  # it has ended, and has made sure that this is the bottom of a bowl
    softest: Array  # if so, the cost rises by a half at this distance in the flattest direction
    accuracy: Any = 0  # and another descent may end this far from its cost
    jagged: Any = False  # it has met a jump, behind which another valley may lie
    bent: Any = False  # it has followed a long valley in which the genes must move together


class LocalSearch(Module):
    """An iteration on one point. Its state has the best `genome` so far, its `cost`, and a flag `done`."""

    def specialize(self, evaluator: Evaluator) -> "LocalSearch":
        """The method as it runs on this problem."""
        return self

    def init(self, genome: Array, cost: Array) -> Any:
        """A state at a point that has been evaluated."""
        raise NotImplementedError

    def init_within(self, genome: Array, cost: Array, reach: Array) -> Any:
        """Likewise, where the bottom is thought to lie within `reach`, a share of the box's width."""
        return self.init(genome, cost)

    def walled(self, state: Any, walls: Array) -> Any:
        """A state that stays `walls[0]` above the lower bounds and `walls[1]` below the upper, if it can."""
        return state

    def step(self, state: Any, tally: Tally, evaluator: Evaluator) -> tuple[Any, Tally]:
        raise NotImplementedError

    def outlook(self, state: Any) -> Outlook:
        unknown = jnp.full_like(state.cost, jnp.inf)
        return Outlook(unknown, jnp.bool_(False), unknown)

    def is_foreseeable(self, state: Any) -> Any:
        """Whether the next step goes on with the differences that the last has begun."""
        return False

    def block_size(self, space: Space) -> int | None:
        """The most points in a step, if every step evaluates one block and no gradient."""
        return None

    def __call__(
        self, genome: Array, cost: Array, tally: Tally, evaluator: Evaluator
    ) -> tuple[Array, Array, Tally]:
        """Iterate to the end. Returns a genome that is no worse, its cost and the tally."""
        method = self.specialize(evaluator)
        state = method.init(genome, cost)
        state, tally = evaluator.repeat(lambda state: ~state.done, method.step, state, tally, evaluator)
        return state.genome, state.cost, tally

    def polish(self, tally: Tally, evaluator: Evaluator) -> Tally:
        """Refine the best point of the run."""
        return self(tally.best.genome, tally.best.cost, tally, evaluator)[2]
