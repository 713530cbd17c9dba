"""The interface of a local search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module
from jaxga.spaces import Space

TRIALS = 8  # in a line search that is evaluated as one block

_WIDEST_DIFFERENCE = 0.02  # as a fraction of the box's width


class Outlook(NamedTuple):
    """What a local search knows about its current basin."""

    gain: Array  # the gain that its model predicts up to the minimum; +inf if unknown at this step
    smooth: Array  # the search has ended, and has verified that this is a smooth minimum
    softest: Array  # if smooth, the distance at which the cost rises by 1/2 in the flattest direction
    accuracy: Any = 0  # if smooth, how far from this cost another search of the basin may end
    jagged: Any = False  # the search has met a jump, behind which another basin may lie
    bent: Any = False  # the search has followed a long, curved basin in which the genes must move together


def width_under(relative_noise: Array) -> Array:
    """The width at which a forward difference has about equal errors from noise and from curvature."""
    return jnp.minimum(jnp.sqrt(relative_noise), _WIDEST_DIFFERENCE)


class LocalSearch(Module):
    """An iteration on one point. Its state has the best `genome` so far, its `cost`, and a flag `done`."""

    def specialize(self, evaluator: Evaluator) -> "LocalSearch":
        """The method, specialised to this problem."""
        return self

    def init(self, genome: Array, cost: Array) -> Any:
        """A state at a point that has been evaluated."""
        raise NotImplementedError

    def init_within(self, genome: Array, cost: Array, reach: Array) -> Any:
        """Like `init`, with the minimum expected within `reach`, a fraction of the box's width."""
        return self.init(genome, cost)

    def with_noise(self, state: Any, noise: Array, relative: Array) -> Any:
        """With finite differences wide enough for this noise, which is `relative` of the values' spread."""
        return state

    def walled(self, state: Any, walls: Array) -> Any:
        """Keep the search `walls[0]` above the lower bounds and `walls[1]` below the upper, if supported."""
        return state

    def propose(self, state: Any, evaluator: Evaluator) -> Request:
        """The points to evaluate next."""
        raise NotImplementedError

    def update(self, state: Any, request: Request, outcome: Outcome, evaluator: Evaluator) -> Any:
        raise NotImplementedError

    def step(self, state: Any, tally: Tally, evaluator: Evaluator) -> tuple[Any, Tally]:
        """A method that is only used as a polish may define this instead of `propose` and `update`."""
        request = self.propose(state, evaluator)
        outcome, tally = evaluator.answer(tally, request)
        return self.update(state, request, outcome, evaluator), tally

    def outlook(self, state: Any) -> Outlook:
        unknown = jnp.full_like(state.cost, jnp.inf)
        return Outlook(unknown, jnp.bool_(False), unknown)

    def nth_trial(self, state: Any, number: Array) -> Any:
        """The state whose next point is the nth of a line search in one block. The last step is shortest."""
        raise NotImplementedError

    def preferred_trial(self, trials: Any, request: Request, outcome: Outcome, evaluator: Evaluator) -> Array:
        """The number of the trial to go on from: the lowest, or the last if none has gained."""
        return jnp.where(jnp.any(outcome.costs < trials.cost), jnp.argmin(outcome.costs), TRIALS - 1)

    def is_foreseeable(self, state: Any) -> Any:
        """Nothing asks this any more. It stays for programs that call it."""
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
