"""Hedar's GAGLM: a GA that aims at what it has not visited, and stops when nothing is left."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from jaxga import random
from jaxga.checks import check_choice, check_count, check_instance, check_number, check_size
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.local import LocalSearch, NelderMead
from jaxga.matrices.drawing import draw_few, fold_draws
from jaxga.matrices.genes import MAX_VISITS, Cells
from jaxga.matrices.landmarks import Sites
from jaxga.matrices.size import columns
from jaxga.operators import LinearRank
from jaxga.pytree import Count, Module, Scalar, select, static
from jaxga.spaces import Space
from jaxga.stop import GeneMatrix, Landmarks, Rule
from jaxga.stop.coverage import open_share

_LOCAL_ITERATIONS_PER_GENE = 5


class GAGLMState(Module):
    population: Population
    cells: Cells
    sites: Sites | None
    generation: Array

    def record(self, genomes: Array, valid: Array) -> "GAGLMState":
        sites = None if self.sites is None else self.sites.record(genomes, valid)
        return self.replace(cells=self.cells.record(genomes, valid), sites=sites)


class GAGLM(Algorithm):
    """Ranking, segment crossover, mutation into unvisited cells, mutagenesis, and Nelder–Mead at the end.

    Its own rule fires after about 11 generations for each variable, whatever the objective. The accuracy
    comes from Nelder–Mead.

    Attributes:
        mode: The matrix that steers mutagenesis and ends the run: "genes" or "landmarks".
        pressure: That of the linear ranking, from 1 to 2.
        cells: The parts of each axis in the gene matrix. By default 50 times the number of variables.
        visits: The visits that close a cell: 1 in the simple matrix and 3 in the advanced one.
        landmarks: How many there are, and `radius` how near a visit is, as in `stop.Landmarks`.
        mutagenesis: How many of the worst survivors are sent to an open cell or landmark.
        inspirations: How many of the next worst copy a gene from the generation's best child.
        local_search: Refines each generation's best child. `NelderMead()` here makes 5 iterations for each
            variable, from a simplex of random size.
        polish: Refines the best point at the end, or None. `NelderMead()` here starts one cell wide.
    """

    mode: str = static(default="genes")
    population: int = static(default=50)
    crossover_rate: Scalar = 0.6
    mutation_rate: Scalar = 0.1
    pressure: Scalar = 1.1
    cells: int | None = static(default=None)
    visits: Count = 1
    landmarks: int | None = static(default=None)
    radius: Scalar | None = None
    mutagenesis: int = static(default=2)
    inspirations: int = static(default=2)
    local_search: LocalSearch | None = None
    polish: LocalSearch | None = dataclasses.field(default_factory=NelderMead)

    def __post_init__(self) -> None:
        check_choice("mode", self.mode, ("genes", "landmarks"))
        check_size("population", self.population, low=2)
        check_number("crossover_rate", self.crossover_rate, low=0, high=1)
        check_number("mutation_rate", self.mutation_rate, low=0, high=1)
        check_number("pressure", self.pressure, low=1, high=2)
        check_count("visits", self.visits, high=MAX_VISITS)
        check_size("mutagenesis", self.mutagenesis, low=0, high=1_000)
        check_size("inspirations", self.inspirations, low=0)
        altered = self.mutagenesis + self.inspirations
        if self.population <= altered:
            raise ValueError(
                f"population must exceed mutagenesis + inspirations = {altered}, "
                f"got {self.population}; raise it, or lower those"
            )
        for name in ("cells", "landmarks"):
            if getattr(self, name) is not None:
                check_size(name, getattr(self, name))
        for name in ("local_search", "polish"):
            if getattr(self, name) is not None:
                check_instance(name, getattr(self, name), LocalSearch, "local.NelderMead()")
        if self.radius is not None:
            check_number("radius", self.radius, low=0, high=1)
        if self.mode == "genes" and (self.landmarks is not None or self.radius is not None):
            raise ValueError("landmarks and radius have no effect with mode='genes'; set mode='landmarks'")

    def specialize(self, evaluator: Evaluator) -> "GAGLM":
        evaluator.space.require_real("GAGLM")
        genes, local_search, polish = evaluator.space.size, self.local_search, self.polish
        cells = columns("cells", self.cells, genes)
        if isinstance(local_search, NelderMead) and local_search.iterations is None:
            local_search = local_search.replace(iterations=_LOCAL_ITERATIONS_PER_GENE * genes)
        if isinstance(polish, NelderMead) and polish.size is None:
            polish = polish.replace(size=1 / max(cells, 2))
        return self.replace(local_search=local_search, polish=polish)

    def default_stop(self) -> Rule:
        return GeneMatrix() if self.mode == "genes" else Landmarks()

    def signals(self, state: GAGLMState) -> dict[str, Array]:
        matrices = {GeneMatrix.signal: state.cells, Landmarks.signal: state.sites}
        return {name: open_share(matrix) for name, matrix in matrices.items() if matrix is not None}

    def init(self, key: Array, space: Space) -> GAGLMState:
        member_key, site_key = jax.random.split(key)
        sites = None
        if self.mode == "landmarks":
            sites = Sites.scattered(site_key, space.free, self.landmarks, self.radius)
        population = Population.unevaluated(space.sample(member_key, self.population))
        return GAGLMState(population, Cells.empty(space.free, self.cells, self.visits), sites, jnp.int32(0))

    def step(
        self, state: GAGLMState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[GAGLMState, Tally]:
        keys, members, first = jax.random.split(key, 5), state.population, state.generation == 0
        parents = take(members.genomes, LinearRank(self.pressure)(keys[0], members.costs, members.size))
        crossed, paired = cross(keys[1], parents, self.crossover_rate)
        state = state.record(crossed, paired & ~first)
        # The first population passes through the mutants' slots, so that one evaluation serves both.
        mutants, changed = mutate(keys[2], parents, state.cells, self.mutation_rate)
        mutants, changed = jnp.where(first, members.genomes, mutants), first | changed
        state = state.record(mutants, changed)
        genomes, valid = jnp.concatenate([mutants, crossed]), jnp.concatenate([changed, paired & ~first])
        costs, tally = evaluator(tally, genomes, valid)

        children, leader = Population(genomes, costs), jnp.argmin(costs)
        best, has_best = children.take(leader), ~first & (costs[leader] < jnp.inf)
        if self.local_search is not None:
            refined, tally = evaluator.when(has_best, self._refine, best, tally, keys[3], evaluator)
            state = state.record(refined.genomes[None], (refined.costs < best.costs)[None])
            children, best = children.overwrite(jnp.arange(children.size) == leader, refined), refined

        founders = Population(mutants, costs[: members.size])
        state = state.replace(population=select(first, founders, members.join(children).best(members.size)))
        if self.mutagenesis + self.inspirations:
            state, tally = self._alter_worst(state, tally, keys[4], evaluator, best.genomes, has_best)
        return state.replace(generation=state.generation + 1), tally

    def finish(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> Tally:
        return tally if self.polish is None else self.polish.polish(tally, evaluator)

    def _refine(
        self, child: Population, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[Population, Tally]:
        search = self.local_search
        assert search is not None
        if isinstance(search, NelderMead) and search.size is None:
            # Any one size would cap the accuracy of so short a search.
            search = search.replace(size=10 ** jax.random.uniform(key, (), child.costs.dtype, -6, -1))
        genome, cost, tally = search(child.genomes, child.costs, tally, evaluator)
        return Population(genome, cost), tally

    def _alter_worst(
        self, state: GAGLMState, tally: Tally, key: Array, evaluator: Evaluator, best: Array, has_best: Array
    ) -> tuple[GAGLMState, Tally]:
        """The three kinds of mutagenesis, on a population that is sorted."""
        inspire_key, explore_key = jax.random.split(key)
        members, kept = state.population, self.population - self.mutagenesis - self.inspirations
        inspired, sent = jnp.split(members.genomes[kept:], [self.inspirations])
        genes = random.integers(inspire_key, (self.inspirations, 1), len(best))
        inspired = jnp.where(genes == jnp.arange(len(best)), best, inspired)
        sent, found = explore(explore_key, sent, state.cells, state.sites)
        genomes = jnp.concatenate([inspired, sent])
        acted = jnp.concatenate([jnp.full(self.inspirations, has_best), found & (state.generation > 0)])
        costs, tally = evaluator(tally, genomes, acted)
        altered = members.take(jnp.arange(kept)).join(Population(genomes, costs))
        members = members.overwrite(jnp.pad(acted, (kept, 0)), altered)
        return state.replace(population=members).record(genomes, acted), tally


def cross(key: Array, parents: Array, rate: Scalar) -> tuple[Array, Array]:
    """Two children of each pair, which swap some of 2 to n segments, and the mask of those in the pool."""
    pool_key, density_key, gap_key, flip_key = jax.random.split(key, 4)
    pairs, genes = len(parents) // 2, parents.shape[1]
    pooled = jnp.sum(jax.random.uniform(pool_key, (len(parents),), np.float32) < rate)
    # One sure cut, and the other gaps cut with a uniform chance, make the number of cuts uniform without a
    # sort. A segment that is swapped by a fair coin changes sides at half of the cuts.
    sure = 1 + random.integers(gap_key, (pairs, 1), genes - 1)
    density = jax.random.uniform(density_key, (pairs, 1), np.float32)
    cut = jnp.where((jnp.arange(genes) == 0) | (jnp.arange(genes) == sure), 1, density)
    flips = jax.random.uniform(flip_key, (pairs, genes), np.float32) < cut / 2
    swapped = jnp.cumsum(flips, axis=1, dtype=np.int32) % 2 == 1
    first, second = parents[:pairs], parents[pairs : 2 * pairs]
    children = jnp.concatenate([jnp.where(swapped, second, first), jnp.where(swapped, first, second)])
    return children, jnp.tile(jnp.arange(pairs) < pooled // 2, 2)


def mutate(key: Array, parents: Array, cells: Cells, rate: Scalar) -> tuple[Array, Array]:
    """Copies of the parents with an open cell for each flagged gene, and the mask of those that changed."""
    flag_key, cell_key = jax.random.split(key)
    size, genes = parents.shape
    flags = _binomial(flag_key, size, genes, rate)
    eligible = jnp.cumsum(flags > 0, dtype=np.int32)

    def give(carry: tuple[Array, Array], key: Array, indices: Array, turns: Array) -> tuple[Array, Array]:
        owner_key, value_key = jax.random.split(key)
        owners = jnp.sum(eligible <= random.integers(owner_key, (len(turns), 1), eligible[-1]), axis=1)
        gene, values = cells.locate(value_key, indices, parents.dtype)
        # Of two cells for one gene of one copy, the later wins.
        latest = carry[1].at[owners, gene].max(turns, mode="drop")
        wins = (turns >= 0) & (latest[owners, gene] == turns)
        return carry[0].at[jnp.where(wins, owners, size), gene].set(values, mode="drop"), latest

    batch = min(size * genes // 8 + 4, 128)  # one round usually serves the paper's rate
    untouched = parents, jnp.full(parents.shape, -1, np.int32)
    mutants, latest = fold_draws(cell_key, cells.open, jnp.sum(flags), batch, give, untouched)
    return mutants, jnp.any(latest >= 0, axis=1)


def explore(key: Array, genomes: Array, cells: Cells, sites: Sites | None) -> tuple[Array, Array]:
    """Each genome sent to an open landmark, or else one of its genes to a cell, and a mask of those sent."""
    if len(genomes) == 0:
        return genomes, jnp.zeros(0, bool)
    draw_key, place_key = jax.random.split(key)
    indices, found = draw_few(draw_key, (cells if sites is None else sites).open, len(genomes))
    if sites is not None:
        return sites.locate(place_key, indices, genomes.dtype), found
    gene, values = cells.locate(place_key, indices, genomes.dtype)
    return jnp.where(gene[:, None] == jnp.arange(genomes.shape[1]), values[:, None], genomes), found


def _binomial(key: Array, count: int, trials: int, rate: Scalar) -> Array:
    """`count` binomial numbers by inversion, at one random number each."""
    hits = np.arange(trials, dtype=np.float32)
    ways = [math.lgamma(trials + 1) - math.lgamma(k + 1) - math.lgamma(trials - k + 1) for k in range(trials)]
    chances = jnp.exp(np.array(ways, np.float32) + xlogy(hits, rate) + xlog1py(trials - hits, -rate))
    return jnp.sum(jax.random.uniform(key, (count, 1), np.float32) >= jnp.cumsum(chances), axis=1)
