"""The standard binary GA, with which the Precise GA's authors compare theirs."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.papers.binary.base import BinaryGA, BinaryState, evaluate, next_state, roulette
from jaxga.algorithms.papers.binary.encoding import Encoding
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.operators import Elitist
from jaxga.pytree import static
from jaxga.spaces import Space


class StandardGA(BinaryGA):
    """Roulette selection, two-point crossover and bit flips, with every child accepted.

    The other fields are those of `PreciseGA`.

    Attributes:
        elitist: Whether the best parent takes the place of the worst child, unless that child is better.
    """

    elitist: bool = static(default=False)

    def step(
        self, state: BinaryState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[BinaryState, Tally]:
        first, encoding = state.generation == 0, Encoding.build(evaluator.space, self.precision)
        wheel_key, cross_key, flip_key = jax.random.split(key, 3)
        costs = state.population.costs
        drawn = take(state.words, roulette(wheel_key, costs, evaluator.is_feasible(costs)))
        words, _ = self.exchanges(cross_key, drawn, encoding)
        words = jnp.where(
            first, state.words, words ^ encoding.flips(flip_key, len(words), self.mutation_rate)
        )
        everyone = jnp.ones(self.population, bool)
        children, memory, tally = evaluate(words, everyone, state.memory, tally, encoding, evaluator)
        if self.elitist:
            children = Elitist(1)(Population(state.words, costs), children)
        return next_state(state, children, memory, encoding), tally

    def block_size(self, space: Space) -> int | None:
        return self.population
