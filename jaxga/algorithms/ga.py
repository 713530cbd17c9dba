"""The plain genetic algorithm, assembled from operators."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.elitist import KeepsMembers
from jaxga.checks import check_instance, check_number, check_size
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.local import LocalSearch
from jaxga.operators import (
    AgainstParent,
    Context,
    Crossover,
    Elitist,
    Line,
    MixedCrossover,
    MixedMutation,
    Multiscale,
    Mutation,
    Replacement,
    Selection,
    Tournament,
)
from jaxga.pytree import Module, Scalar, select, static
from jaxga.spaces import Space
from jaxga.stop import Rule, Stall


class GAState(Module):
    population: Population
    generation: Array


def _shaped(children: Array, parents: Array, operator: Module) -> Array:
    if jnp.shape(children) != parents.shape:
        raise ValueError(
            f"{type(operator).__name__} must return a genome for each row, of shape {parents.shape}, "
            f"got {jnp.shape(children)}"
        )
    return children


class GA(KeepsMembers):
    """Selection, crossover, mutation and replacement, with `population` children in each generation.

    Attributes:
        crossover: By default `Line()`, or `MixedCrossover()` if some genes are discrete.
        mutation: By default `Multiscale()`, or `MixedMutation()`.
        replacement: By default `AgainstParent()`, or `Elitist()` for permutations, where gains are rare.
        crossover_rate: The share of children made by crossover; the rest copy their first parent.
        polish: A local search to run from the best point at the end, such as `jaxga.local.LBFGS()`.
    """

    population: int = static(default=64)
    selection: Selection = dataclasses.field(default_factory=Tournament)
    crossover: Crossover | None = None
    mutation: Mutation | None = None
    replacement: Replacement | None = None
    crossover_rate: Scalar | None = None
    polish: LocalSearch | None = None

    def __post_init__(self) -> None:
        check_size("population", self.population, low=2)
        check_instance("selection", self.selection, Selection, "operators.Tournament()")
        if self.replacement is not None:
            check_instance("replacement", self.replacement, Replacement, "operators.Elitist()")
        if self.crossover is not None:
            check_instance("crossover", self.crossover, Crossover, "operators.Blend()")
        if self.mutation is not None:
            check_instance("mutation", self.mutation, Mutation, "operators.Gaussian()")
        if self.crossover_rate is not None:
            check_number("crossover_rate", self.crossover_rate, low=0, high=1)
        if self.polish is not None:
            check_instance("polish", self.polish, LocalSearch, "local.LBFGS()")

    def specialize(self, evaluator: Evaluator) -> "GA":
        real, ordering = evaluator.space.is_real, "permutation" in evaluator.space.kinds
        return self.replace(
            crossover=self.crossover or (Line() if real else MixedCrossover()),
            mutation=self.mutation or (Multiscale() if real else MixedMutation()),
            replacement=self.replacement or (Elitist() if ordering else AgainstParent()),
        )

    def init(self, key: Array, space: Space) -> GAState:
        return GAState(Population.unevaluated(space.sample(key, self.population)), jnp.int32(0))

    def propose(self, state: GAState, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        children = self.breed(key, state.population, Context(state.generation, evaluator.space))
        request = Request(jnp.where(state.generation == 0, state.population.genomes, children))
        return self.beside_rivals(state, request, evaluator)

    def update(
        self, state: GAState, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> GAState:
        assert self.replacement is not None
        state, children = self.apart_from_rivals(state, request, outcome, evaluator)
        survivors = self.replacement(state.population, children)
        return GAState(select(state.generation == 0, children, survivors), state.generation + 1)

    def breed(self, key: Array, parents: Population, context: Context) -> Array:
        """The genomes of a generation's children."""
        assert self.crossover is not None
        assert self.mutation is not None
        assert self.replacement is not None
        keys, size = jax.random.split(key, 5), self.population
        own = parents.genomes
        if not self.replacement.paired:
            own = take(own, self.selection(keys[0], parents.costs, size))
        mates = take(parents.genomes, self.selection(keys[1], parents.costs, size))
        children = _shaped(self.crossover(keys[2], own, mates, context), own, self.crossover)
        if self.crossover_rate is not None:
            crossed = jax.random.uniform(keys[3], (size, 1), np.float32) < self.crossover_rate
            children = jnp.where(crossed, children, own)
        # The clip holds a user's operator to the box.
        children = _shaped(self.mutation(keys[4], children, context), own, self.mutation)
        return jnp.clip(children, 0, 1).astype(own.dtype)

    def finish(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Tally:
        return tally if self.polish is None else self.polish.polish(tally, evaluator)

    @property
    def proposes(self) -> bool:
        return self.polish is None and (type(self).step, type(self).finish) == (GA.step, GA.finish)

    def default_stop(self) -> Rule:
        return Stall(100)

    def block_size(self, space: Space) -> int | None:
        return self.population if self.polish is None else None
