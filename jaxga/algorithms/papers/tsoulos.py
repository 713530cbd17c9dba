"""The real-coded GA of Tsoulos (2008), in its four variants."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import random
from jaxga.checks import check_choice, check_count, check_instance, check_number, check_size
from jaxga.core.algorithm import Generational
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population
from jaxga.local import LBFGS, LocalSearch
from jaxga.operators import Blend, Context, NonUniform, Tournament
from jaxga.pytree import Count, Module, Scalar, static
from jaxga.spaces import Space
from jaxga.stop import Generations, Rule, Spread, Variance

VARIANTS = ("GEN", "GEN_S", "GEN_S_M", "GEN_S_M_LS")


class Members(Population):
    """A population in which each member remembers the best point of its line of descent."""

    memories: Array
    memory_costs: Array

    @classmethod
    def newborn(cls, genomes: Array, costs: Array) -> "Members":
        return cls(genomes, costs, genomes, costs)


class TsoulosState(Module):
    population: Members
    generation: Array


class Tsoulos(Generational):
    """Tournaments, blend crossover, a local technique in each generation, and L-BFGS at the end.

    Attributes:
        variant: "GEN" has non-uniform mutation and the spread test. "GEN_S" adds the variance rule,
            "GEN_S_M" changes to the PSO-like mutation, and "GEN_S_M_LS" adds a periodic local search.
        mutation: The reading of the PSO-like mutation. "additive" adds the step to the gene. "literal"
            sets the gene to the step as printed, which favours the origin; it is for reproduction only.
        offspring: Children in each generation.
        elitist: Keep the best of members and children. If False, children overwrite the worst members.
        generations: The cap in the algorithm's own rule, and the end of the non-uniform mutation.
        period: Generations between local searches.
        spread: The form of the spread test: "relative", "absolute" or "off".
        tolerance: The spread test's tolerance.
        gain: The least gain that the variance rule counts.
    """

    variant: str = static(default="GEN_S_M_LS")
    mutation: str = static(default="additive")
    population: int = static(default=100)
    offspring: int = static(default=24)
    tournament: int = static(default=4)
    elitist: bool = static(default=True)
    mutation_rate: Scalar = 0.05
    generations: Count = 200
    period: Count = 5
    spread: str = static(default="relative")
    tolerance: Scalar = 1e-4
    gain: Scalar = 1e-4
    local_search: LocalSearch = dataclasses.field(default_factory=lambda: LBFGS(tolerance=1e-8))

    def __post_init__(self) -> None:
        vars(self)["variant"] = str(self.variant).upper()
        check_choice("variant", self.variant, VARIANTS)
        check_choice("mutation", self.mutation, ("additive", "literal"))
        check_choice("spread", self.spread, ("relative", "absolute", "off"))
        check_size("offspring", self.offspring, low=2)
        check_size("population", self.population, low=2)
        if self.offspring % 2 or self.offspring >= self.population:
            raise ValueError(
                f"offspring must be even and below population={self.population}, got {self.offspring}; "
                "lower offspring or raise population"
            )
        check_size("tournament", self.tournament, high=64)
        check_number("mutation_rate", self.mutation_rate, low=0, high=1)
        check_count("generations", self.generations)
        check_count("period", self.period)
        check_number("tolerance", self.tolerance, low=0)
        check_number("gain", self.gain, low=0)
        check_instance("local_search", self.local_search, LocalSearch, "local.LBFGS()")

    def specialize(self, evaluator: Evaluator) -> "Tsoulos":
        evaluator.space.require_real("Tsoulos")
        if self.mutation == "literal" and any(getattr(v, "log", False) for v in evaluator.space.variables):
            raise ValueError(
                "mutation='literal' needs a linear scale, but bounds has log=True; use 'additive'"
            )
        return self

    def default_stop(self) -> Rule:
        rule: Rule = Generations(self.generations)
        if self.variant != "GEN":
            rule = Variance(self.gain) | rule
        if self.spread != "off":
            rule = Spread(self.tolerance, relative=self.spread == "relative") | rule
        return rule

    def rhythm(self) -> Count:
        return self.period if self.variant == "GEN_S_M_LS" else 1

    def init(self, key: Array, space: Space) -> TsoulosState:
        blank = Population.unevaluated(space.sample(key, self.population))
        return TsoulosState(Members.newborn(blank.genomes, blank.costs), jnp.int32(0))

    def populate(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        costs, tally = evaluator(tally, state.population.genomes)
        return state.replace(population=Members.newborn(state.population.genomes, costs)), tally

    def breed(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        selection_key, crossover_key, mutation_key, technique_key = jax.random.split(key, 4)
        members, context = state.population, Context(state.generation, evaluator.space)
        parents = members.take(Tournament(self.tournament)(selection_key, members.costs, self.offspring))
        first, second = jnp.split(parents.genomes, 2)
        genomes = jnp.concatenate(
            [Blend()(crossover_key, first, second, context), Blend()(crossover_key, second, first, context)]
        )
        genomes = self.mutate(mutation_key, genomes, parents.memories, context)
        costs, tally = evaluator(tally, genomes)
        children = _remember(parents.replace(genomes=genomes, costs=costs))
        members, tally = _local_technique(self.survivors(members, children), tally, technique_key, evaluator)
        if self.variant == "GEN_S_M_LS":
            due = state.generation % self.period == 0
            members, tally = evaluator.when(due, self._refine, members, tally, evaluator)
        return state.replace(population=members), tally

    def finish(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Tally:
        return self.local_search.polish(tally, evaluator)

    def mutate(self, key: Array, genomes: Array, memories: Array, context: Context) -> Array:
        """The variant's mutation. One that would leave the box is undone."""
        if self.variant in ("GEN", "GEN_S"):
            return NonUniform(self.mutation_rate, self.generations)(key, genomes, context)
        choice, *pulls = jax.random.uniform(key, (3, *genomes.shape), genomes.dtype)
        start = genomes
        if self.mutation == "literal":
            space = context.space
            start = space.encode(jax.tree.map(jnp.zeros_like, space.decode(genomes[0])))
        mutants = start + (pulls[0] + pulls[1]) * (memories - genomes)
        return jnp.where((choice < self.mutation_rate) & (mutants >= 0) & (mutants <= 1), mutants, genomes)

    def survivors(self, members: Members, children: Members) -> Members:
        if self.elitist:
            return members.join(children).best(self.population)
        return members.best(self.population - self.offspring).join(children)

    def _refine(self, members: Members, tally: Tally, evaluator: Evaluator) -> tuple[Members, Tally]:
        index = jnp.argmin(members.costs)
        best = members.take(index)
        genome, cost, tally = self.local_search(best.genomes, best.costs, tally, evaluator)
        refined = members.overwrite(
            jnp.arange(members.size) == index, best.replace(genomes=genome, costs=cost)
        )
        return _remember(refined), tally


def _remember(members: Members) -> Members:
    improved = members.costs < members.memory_costs
    return members.overwrite(improved, Members.newborn(members.genomes, members.costs))


def _local_technique(
    members: Members, tally: Tally, key: Array, evaluator: Evaluator
) -> tuple[Members, Tally]:
    """Try a point near the best member, along its difference from a random one, in place of the worst."""
    other_key, weight_key = jax.random.split(key)
    best = members.genomes[jnp.argmin(members.costs)]
    other = members.genomes[random.integers(other_key, (), members.size)]
    weights = jax.random.uniform(weight_key, best.shape, best.dtype, -0.5, 1.5)
    trial = jnp.clip(best + weights * (best - other), 0, 1)[None]
    cost, tally = evaluator(tally, trial)
    replaced = (jnp.arange(members.size) == jnp.argmax(members.costs)) & (cost <= members.costs)
    return members.overwrite(replaced, Members.newborn(trial, cost)), tally
