"""The Precise Genetic Algorithm of Islam, Akhand and Murase."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.papers.binary.base import BinaryGA, BinaryState, evaluate, next_state, roulette
from jaxga.algorithms.papers.binary.encoding import Encoding
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take


class PreciseGA(BinaryGA):
    """A binary GA with elitist roulette, in which children and mutants must beat their parents.

    It converges fast, and loses its diversity as fast.

    Attributes:
        crossover_rate: The probability that a pair exchanges the bits between two cuts.
        mutation_rate: The probability that a bit flips.
        precision: The step between neighbouring values of a real variable, one number or one for each; on a
            logarithmic scale it is relative. A variable has at most 32 bits, and 24 in float32. A finer
            precision is refused or, if it or the bounds are traced, cut to that. The default is 1e-4, kept
            between 10 bits and the most. `Result.details["bits"]` has the counts.
        memory: How many chromosomes to remember, so that repeats are not evaluated. The search is the same,
            and `Result.details["evaluations_saved"]` counts the gain.
    """

    def step(
        self, state: BinaryState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[BinaryState, Tally]:
        first, encoding = state.generation == 0, Encoding.build(evaluator.space, self.precision)
        wheel_key, cross_key, flip_key = jax.random.split(key, 3)
        costs, rows = state.population.costs, jnp.arange(self.population)
        drawn = jnp.where(
            rows == 0, jnp.argmin(costs), roulette(wheel_key, costs, evaluator.is_feasible(costs))
        )
        parents = Population(state.words, costs).take(jnp.where(first, rows, drawn))

        words, crossed = self.exchanges(cross_key, parents.genomes, encoding)
        children, memory, tally = evaluate(words, crossed & ~first, state.memory, tally, encoding, evaluator)
        parents = best_of_families(parents, children)

        # The first population is evaluated here, as mutants with no flip.
        flips = jnp.where(first, 0, encoding.flips(flip_key, self.population, self.mutation_rate))
        changed = first | jnp.any(flips != 0, axis=1)
        mutants, memory, tally = evaluate(
            parents.genomes ^ flips, changed, memory, tally, encoding, evaluator
        )
        survivors = parents.overwrite(mutants.costs < parents.costs, mutants)
        return next_state(state, survivors, memory, encoding), tally


def best_of_families(parents: Population, children: Population) -> Population:
    """The best two of each pair of parents and their two children. A tie goes to the parent.

    They are the winners when the better child meets the worse parent, and the worse child the better.
    """
    pairs, rows = parents.size // 2, np.arange(parents.size)
    mates = np.concatenate([rows[pairs : 2 * pairs], rows[:pairs], rows[2 * pairs :]])

    def leads(costs: Array) -> Array:
        other = take(costs, jnp.asarray(mates))
        return jnp.where(rows < mates, costs <= other, costs < other)

    rivals = children.take(jnp.where(leads(parents.costs) == leads(children.costs), mates, rows))
    return parents.overwrite(rivals.costs < parents.costs, rivals)
