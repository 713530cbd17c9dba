"""NSGA-II, after Deb, Pratap, Agarwal and Meyarivan (2002)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import random
from jaxga.algorithms.ga import GA
from jaxga.checks import check_size
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.method import Method
from jaxga.core.population import Population, Scored, take
from jaxga.core.request import Outcome, Request
from jaxga.fronts.dominance import crowding, fronts, order_of
from jaxga.fronts.frame import Frame
from jaxga.fusion import compute_once
from jaxga.operators import (
    SBX,
    Context,
    Crossover,
    Elitist,
    MixedCrossover,
    MixedMutation,
    Mutation,
    Polynomial,
    Selection,
    Tournament,
)
from jaxga.pytree import Module, Scalar, static
from jaxga.spaces import Space
from jaxga.stop import Rule
from jaxga.stop.front_stall import FrontStall

MAX_POPULATION = 5_000  # all pairs of parents and children are compared


class HalfSBX(SBX):
    """SBX that crosses each gene with probability 1/2, as in Deb's own program."""

    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        coin_key, key = jax.random.split(key)
        crossed = random.coins(coin_key, (len(first), first.shape[1]))
        return jnp.where(crossed, super().__call__(key, first, second, context), first)


class OnePolynomial(Polynomial):
    """Mutates exactly one gene per genome, not one on average. That saves the other genes' random draws."""

    def __call__(self, key: Array, genomes: Array, context: Context) -> Array:
        gene_key, key = jax.random.split(key)
        genes = compute_once(random.integers(gene_key, (len(genomes), 1), genomes.shape[1]))
        changed = self.change(key, jnp.take_along_axis(genomes, genes, axis=1), context)
        return jnp.where(genes == jnp.arange(genomes.shape[1]), compute_once(changed), genomes)


class NSGA2(Algorithm):
    """The standard GA for several objectives.

    It keeps the best fronts. Of the last front that fits only in part, it keeps the least crowded points.

    Attributes:
        crossover: By default `SBX()` on half of the genes, within `MixedCrossover` if some are discrete.
        mutation: By default `Polynomial()` on one gene, within `MixedMutation` if some are discrete.
        crossover_rate: The fraction of children made by crossover; the rest copy their first parent.
    """

    population: int = static(default=100)
    selection: Selection = dataclasses.field(default_factory=Tournament)
    crossover: Crossover | None = None
    mutation: Mutation | None = None
    crossover_rate: Scalar = 0.9

    def __post_init__(self) -> None:
        check_size("population", self.population, low=2, high=MAX_POPULATION)
        self._breeder(self.crossover, self.mutation)  # GA validates the other fields

    def _breeder(self, crossover: Crossover | None, mutation: Mutation | None) -> GA:
        return GA(self.population, self.selection, crossover, mutation, Elitist(), self.crossover_rate)

    def specialize(self, evaluator: Evaluator) -> Algorithm:
        if not evaluator.objectives:
            raise ValueError("algorithm NSGA2 needs several objectives; call jaxga.pareto, or use GA")
        real = evaluator.space.is_real
        crossover = self.crossover or (HalfSBX() if real else MixedCrossover(HalfSBX()))
        mutation = self.mutation or (OnePolynomial() if real else MixedMutation(OnePolynomial()))
        return NondominatedSorting(self._breeder(crossover, mutation), evaluator.objectives)


class SortingState(Module):
    members: Scored  # the best first
    standing: Array  # by front and then by crowding; lower is better
    generation: Array


class NondominatedSorting(Method):
    """`NSGA2`, specialised to one problem."""

    breeder: GA
    objectives: int = static()

    keeps_front: ClassVar[bool] = True

    def init(self, key: Array, space: Space) -> SortingState:
        members = Scored.blank(space.sample(key, self.breeder.population), space, self.objectives)
        return SortingState(members, members.costs, jnp.int32(0))

    def propose(self, state: SortingState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        parents = self.members(state)
        bred = self.breeder.breed(key, parents, Context(state.generation, evaluator.space))
        return Request(jnp.where(state.generation == 0, parents.genomes, bred))

    def update(
        self, state: SortingState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> SortingState:
        children = outcome.scored(request.genomes)
        # Children come first, so that they win ties and a population can drift.
        everyone = children.join(state.members)
        feasible = evaluator.is_feasible(everyone.costs)
        numbers = fronts(everyone.values, feasible, children.size)
        rank = jnp.where(feasible, numbers.astype(everyone.costs.dtype), everyone.costs)
        distances = crowding(everyone.values, numbers, feasible)
        kept = order_of(rank, -distances)[0][: children.size]
        standing = take(rank + 1 / (2 + distances), kept)
        return SortingState(everyone.take(kept), standing, state.generation + 1)

    def members(self, state: SortingState) -> Population:
        return Population(state.members.genomes, state.standing)

    def signals(self, state: SortingState) -> dict[str, Array]:
        values, costs = state.members.values, state.members.costs
        return {
            "front": jnp.where(state.standing[:, None] < 1, values, jnp.inf),
            "spread": Frame.around(values, jnp.isfinite(costs)).scale.clip(0),
        }

    def front(self, state: SortingState, evaluator: Evaluator) -> tuple[Scored, Array]:
        return state.members, state.standing < 1

    def scored_members(self, state: SortingState, evaluator: Evaluator) -> tuple[Scored, Array]:
        return state.members, evaluator.is_feasible(state.members.costs)

    def default_stop(self) -> Rule:
        return FrontStall()

    def block_size(self, space: Space) -> int:
        return self.breeder.population
