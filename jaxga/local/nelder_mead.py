"""Nelder–Mead in the box, with the coefficients of Gao and Han (2012)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_count, check_number
from jaxga.core.evaluator import Evaluator
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.local.local_search import LocalSearch
from jaxga.pytree import Count, Module, Scalar, select
from jaxga.spaces import Space

MAX_GENES = 4_096  # the simplex takes O(genes²) memory
_ITERATIONS_PER_GENE = 100
_SIZE = 0.05


class Simplex(Module):
    vertices: Array  # the start, and then one for each gene
    costs: Array
    size: Array  # the edge length with which the simplex was last built
    building: Array
    shrinking: Array
    reflected: Population  # the worst vertex, mirrored
    following: Array  # the next point is the expansion or contraction that follows that
    iteration: Array
    done: Array

    @property
    def genome(self) -> Array:
        return self.vertices[jnp.argmin(self.costs)]

    @property
    def cost(self) -> Array:
        return jnp.min(self.costs)


class NelderMead(LocalSearch):
    """The simplex method. It needs no gradient and only compares costs, so it suits kinks and constraints.

    Attributes:
        iterations: The limit, by default 100 for each variable. The search also ends if the simplex
            collapses.
        size: The initial simplex's edge, as a fraction of the box's width. By default 0.05.
    """

    iterations: Count | None = None
    size: Scalar | None = None

    def __post_init__(self) -> None:
        if self.iterations is not None:
            check_count("iterations", self.iterations, low=0)
        if self.size is not None:
            check_number("size", self.size, low=1e-15, high=0.5)

    def init(self, genome: Array, cost: Array) -> Simplex:
        genes = len(genome)
        if genes > MAX_GENES:
            raise ValueError(f"NelderMead takes up to {MAX_GENES:,} variables, got {genes:,}; use LBFGS")
        size = jnp.asarray(_SIZE if self.size is None else self.size, genome.dtype)
        vertices = jnp.tile(genome, (genes + 1, 1))
        costs = jnp.where(np.arange(genes + 1) == 0, cost, jnp.inf)
        idle = ~jnp.isfinite(cost) | (self._limit(genes) == 0)
        no = jnp.bool_(False)
        return Simplex(vertices, costs, size, ~no, no, Population(genome, costs[0]), no, jnp.int32(0), idle)

    def propose(self, state: Simplex, evaluator: Evaluator) -> Request:
        """The vertices of a simplex that is being built or shrunk, or else one point."""
        shape, rows = _Shape(state, evaluator.space), np.arange(len(state.costs))
        steps = jnp.where(state.genome + state.size <= 1, state.size, -state.size)
        built = state.genome + jnp.eye(len(rows), len(rows) - 1, -1, steps.dtype) * steps
        vertices = jnp.where(
            state.building, built, state.vertices + shape.share * (state.genome - state.vertices)
        )

        reflected = state.reflected.costs
        contraction = jnp.where(reflected < shape.highest, 1, -1) * (0.75 - shape.share / 2)
        stride = jnp.where(
            state.following, jnp.where(reflected < state.cost, 1 + 2 * shape.share, contraction), 1
        )
        point = jnp.clip(
            state.genome + (shape.centre + stride * (shape.centre - shape.offsets[shape.worst])), 0, 1
        )
        renewing = state.building | state.shrinking
        valid = jnp.where(renewing, shape.used & ~_kept(state), (rows == 0) & (shape.genes > 0))
        return Request(jnp.where(renewing, vertices, point), valid, widths=(1, len(rows)))

    def update(self, state: Simplex, request: Request, outcome: Outcome, evaluator: Evaluator) -> Simplex:
        no, costs = jnp.bool_(False), jnp.where(_kept(state), state.cost, outcome.costs)
        renewed = state.replace(vertices=request.genomes, costs=costs, building=no, shrinking=no)

        shape, tried = _Shape(state, evaluator.space), Population(request.genomes[0], outcome.costs[0])
        reflected = select(state.following, state.reflected, tried)
        expand, contract = reflected.costs < state.cost, reflected.costs >= shape.runner_up
        shrinking = contract & ~((tried.costs <= reflected.costs) & (tried.costs < shape.highest))
        ended = self._iterated(
            state, shape, select(contract | (tried.costs < reflected.costs), tried, reflected), shrinking
        )
        follows = (expand | contract) & (shape.genes > 0) & ~state.following
        stepped = select(follows, state.replace(reflected=tried, following=~no), ended)
        return select(state.building | state.shrinking, renewed, stepped)

    def _iterated(self, state: Simplex, shape: "_Shape", new: Population, shrinking: Array) -> Simplex:
        """With the new point in place of the worst vertex, unless the simplex must shrink."""
        best, iteration = state.genome, state.iteration + 1
        replaced = (np.arange(len(state.costs)) == shape.worst) & ~shrinking
        vertices = jnp.where(replaced[:, None], new.genomes, state.vertices)
        costs = jnp.where(replaced, new.costs, state.costs)

        # Clipping can flatten the simplex on a face for good, so there it is built again as it gets smaller.
        extents, eps = jnp.max(jnp.abs(shape.offsets), axis=0), jnp.finfo(best.dtype).eps
        at_bound = jnp.any(shape.used[1:] & (extents <= eps) & (jnp.minimum(best, 1 - best) <= eps))
        building = at_bound & (jnp.maximum(jnp.max(extents), eps) < state.size / 100)
        collapsed = ~building & (jnp.max(extents) <= eps)
        done = collapsed | (iteration >= self._limit(len(best))) | (new.costs == -jnp.inf)
        size = jnp.where(building, state.size / 10, state.size)
        return Simplex(vertices, costs, size, building, shrinking, new, jnp.bool_(False), iteration, done)

    def _limit(self, genes: int) -> Count:
        return _ITERATIONS_PER_GENE * genes if self.iterations is None else self.iterations


class _Shape:
    """What an iteration needs to know of the simplex."""

    def __init__(self, state: Simplex, space: Space) -> None:
        # The vertex of a fixed or discrete gene takes no part.
        self.used = jnp.append(True, space.levels == 0)
        self.genes = jnp.sum(self.used[1:]).astype(state.costs.dtype)
        self.share = 1 / jnp.maximum(self.genes, 2)
        # Of equals the last is the worst, so that the best vertex stays.
        ranked = jnp.where(self.used, state.costs, -jnp.inf)
        self.worst = len(ranked) - 1 - jnp.argmax(ranked[::-1])
        self.highest = state.costs[self.worst]
        self.runner_up = jnp.max(jnp.where(np.arange(len(ranked)) == self.worst, -jnp.inf, ranked))
        # Offsets from the best vertex keep their digits when the simplex is small.
        self.offsets = jnp.where(self.used[:, None], state.vertices - state.genome, 0)
        self.centre = (jnp.sum(self.offsets, axis=0) - self.offsets[self.worst]) / jnp.maximum(self.genes, 1)


def _kept(state: Simplex) -> Array:
    """Marks the vertex that stays at the best point when the simplex is built or shrunk."""
    return np.arange(len(state.costs)) == jnp.where(state.building, 0, jnp.argmin(state.costs))
