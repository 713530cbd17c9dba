"""The rank-selection GA for which Reynes and Sabatier (2012) derive their stopping rule."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.ga import GAState
from jaxga.checks import check_instance, check_number, check_size
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population
from jaxga.fusion import compute_once
from jaxga.operators import (
    Context,
    Crossover,
    LinearRank,
    MixedCrossover,
    MixedMutation,
    Multiscale,
    Mutation,
    Uniform,
)
from jaxga.pytree import Scalar, select, static
from jaxga.spaces import Space
from jaxga.spaces.discrete import from_level, ranks, to_level
from jaxga.stop import Markov, Rule
from jaxga.stop.markov import CROSSOVER_RATE, MUTATION_RATE


class RankGA(Algorithm):
    """Crossover, mutation, and then selection by linear rank with one elite.

    An individual that neither operator changed is not evaluated again, unless the objective is noisy.

    Attributes:
        mutation_rate: The probability that an individual, not a gene, is mutated. If `mutation` then
            changes nothing, one free gene is drawn anew, since the Markov rule counts on a change.
        crossover_rate: The probability that an individual takes part in crossover.
        crossover: By default `Uniform()`, and `Order()` for a permutation.
        mutation: By default `Multiscale()`, and `MixedMutation()` if there are discrete genes.
    """

    population: int = static(default=100)
    mutation_rate: Scalar = MUTATION_RATE
    crossover_rate: Scalar = CROSSOVER_RATE
    crossover: Crossover | None = None
    mutation: Mutation | None = None

    def __post_init__(self) -> None:
        check_size("population", self.population, low=2)
        check_number("mutation_rate", self.mutation_rate, low=0, high=1)
        check_number("crossover_rate", self.crossover_rate, low=0, high=1)
        if self.crossover is not None:
            check_instance("crossover", self.crossover, Crossover, "operators.Uniform()")
        if self.mutation is not None:
            check_instance("mutation", self.mutation, Mutation, "operators.Multiscale()")

    def specialize(self, evaluator: Evaluator) -> "RankGA":
        real = evaluator.space.is_real
        return self.replace(
            crossover=self.crossover or (Uniform() if real else MixedCrossover(real=Uniform())),
            mutation=self.mutation or (Multiscale() if real else MixedMutation()),
        )

    def init(self, key: Array, space: Space) -> GAState:
        genomes = _canonical(space.sample(key, self.population), space)
        return GAState(Population.unevaluated(genomes), jnp.int32(0))

    def step(self, state: GAState, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[GAState, Tally]:
        first, parents = state.generation == 0, state.population
        context, keys = Context(state.generation, evaluator.space), jax.random.split(key, 3)
        varied = self._mutate(keys[0], self._cross(keys[1], parents.genomes, context), context)
        genomes = jnp.where(first, parents.genomes, varied)
        unknown = first | evaluator.noisy | jnp.any(genomes != parents.genomes, axis=1)
        costs, tally = evaluator(tally, genomes, unknown)
        children = Population(genomes, jnp.where(unknown, costs, parents.costs))

        # The elite sits in the first slot, and gives way only to a strictly better child.
        elite, leader = parents.take(jnp.int32(0)), children.take(jnp.argmin(children.costs))
        elite = select(leader.costs < elite.costs, leader, elite)
        drawn = children.take(compute_once(LinearRank()(keys[2], children.costs, self.population)))
        return GAState(drawn.overwrite(jnp.arange(self.population) == 0, elite), state.generation + 1), tally

    def _cross(self, key: Array, genomes: Array, context: Context) -> Array:
        """Selection leaves the members in random order, so the two halves make random pairs."""
        assert self.crossover is not None
        pairs, shared = (self.population + 1) // 2, self.population % 2
        choice_key, gene_key = jax.random.split(key)
        crossed = jax.random.uniform(choice_key, (pairs, 1), np.float32) < self.crossover_rate
        first, second = genomes[:pairs], genomes[-pairs:]
        sons = jnp.where(crossed, self.crossover(gene_key, first, second, context), first)
        daughters = jnp.where(crossed, self.crossover(gene_key, second, first, context), second)
        return _canonical(jnp.concatenate([sons, daughters[shared:]]), context.space)

    def _mutate(self, key: Array, genomes: Array, context: Context) -> Array:
        assert self.mutation is not None
        own_key, operator_key = jax.random.split(key)
        choice, place, value = jax.random.uniform(own_key, (3, self.population, 1), np.float32)
        mutants = _canonical(self.mutation(operator_key, genomes, context), context.space)
        unchanged = jnp.all(mutants == genomes, axis=1, keepdims=True)
        mutants = jnp.where(unchanged, _redraw_one(genomes, place, value, context.space), mutants)
        return jnp.where(choice < self.mutation_rate, mutants, genomes)

    def default_stop(self) -> Rule:
        return Markov()

    def block_size(self, space: Space) -> int | None:
        return self.population


def _redraw_one(genomes: Array, place: Array, value: Array, space: Space) -> Array:
    """Give one free gene of each genome another value. `place` and `value` are uniform draws, (n, 1)."""
    chosen = space.free & (jnp.cumsum(space.free) - 1 == to_level(place, jnp.sum(space.free)))
    value = value.astype(genomes.dtype)
    if not space.is_real:
        levels = jnp.maximum(space.levels, 2)
        other = (to_level(genomes, levels) + 1 + to_level(value, levels - 1)) % levels
        value = jnp.where(space.levels == 0, value, from_level(other.astype(genomes.dtype), levels))
    return _canonical(jnp.where(chosen, value, genomes), space)


def _canonical(genomes: Array, space: Space) -> Array:
    """One genome for each point, in the unit box, so that copies of a point can be told by their genes."""
    genomes = jnp.clip(genomes, 0, 1).astype(space.dtype)
    if space.is_real:
        return jnp.where(space.free, genomes, 0.5)
    counts = jnp.maximum(space.levels, 1)
    levels = to_level(genomes, counts)
    for variable, place in space.layout():
        if variable.kind == "permutation":
            levels = levels.at[:, place].set(ranks(genomes[:, place]))
    return jnp.where(space.levels == 0, genomes, from_level(levels.astype(space.dtype), counts))
