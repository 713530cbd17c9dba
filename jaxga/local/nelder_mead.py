"""Nelder–Mead in the box, with the coefficients of Gao and Han (2012)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_count, check_number
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.local.local_search import LocalSearch
from jaxga.pytree import Count, Module, Scalar, select

MAX_GENES = 4_096  # the simplex is quadratic in them
_ITERATIONS_PER_GENE = 100
_SIZE = 0.05


class Simplex(Module):
    vertices: Array  # the start, and then one for each gene
    costs: Array
    size: Array  # the edge with which it was last built
    building: Array
    shrinking: Array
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
        iterations: The limit, by default 100 for each variable. It also ends if the simplex collapses.
        size: The first simplex's edge, as a share of the box's width. By default 0.05.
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
        return Simplex(vertices, costs, size, jnp.bool_(True), jnp.bool_(False), jnp.int32(0), idle)

    def step(self, state: Simplex, tally: Tally, evaluator: Evaluator) -> tuple[Simplex, Tally]:
        """One iteration, after building or shrinking the simplex if that is due."""
        movable = evaluator.space.levels == 0
        used = jnp.append(True, movable)  # the vertex of a fixed or discrete gene takes no part
        genes = jnp.sum(movable).astype(state.costs.dtype)
        share = 1 / jnp.maximum(genes, 2)
        stale = state.building | state.shrinking
        state, tally = evaluator.when(stale, _renew, state, tally, evaluator, used, share)

        vertices, costs, rows = state.vertices, state.costs, np.arange(len(used))
        # Of equals the last is the worst, so that the best vertex stays.
        ranked = jnp.where(used, costs, -jnp.inf)
        worst = len(used) - 1 - jnp.argmax(ranked[::-1])
        best, highest, runner_up = (
            state.genome,
            costs[worst],
            jnp.max(jnp.where(rows == worst, -jnp.inf, ranked)),
        )
        # Offsets from the best vertex keep their digits when the simplex is small.
        offsets = jnp.where(used[:, None], vertices - best, 0)
        centre = (jnp.sum(offsets, axis=0) - offsets[worst]) / jnp.maximum(genes, 1)
        away = centre - offsets[worst]

        def probe(tally: Tally, stride: Scalar, wanted: Array) -> tuple[tuple[Array, Array], Tally]:
            point = jnp.clip(best + (centre + stride * away), 0, 1)
            cost, tally = evaluator(tally, point[None], wanted[None])
            return (point, cost[0]), tally

        reflected, tally = probe(tally, 1, genes > 0)
        expand, contract = reflected[1] < state.cost, reflected[1] >= runner_up
        contraction = jnp.where(reflected[1] < highest, 1, -1) * (0.75 - share / 2)
        other, tally = probe(
            tally, jnp.where(expand, 1 + 2 * share, contraction), (expand | contract) & (genes > 0)
        )
        shrinking = contract & ~((other[1] <= reflected[1]) & (other[1] < highest))
        point, cost = select(contract | (other[1] < reflected[1]), other, reflected)

        replaced, iteration = (rows == worst) & ~shrinking, state.iteration + 1
        vertices, costs = jnp.where(replaced[:, None], point, vertices), jnp.where(replaced, cost, costs)

        # Clipping can flatten the simplex on a face for good, so there it is built again as it gets smaller.
        extents, eps = jnp.max(jnp.abs(offsets), axis=0), jnp.finfo(best.dtype).eps
        pinned = jnp.any(movable & (extents <= eps) & (jnp.minimum(best, 1 - best) <= eps))
        building = pinned & (jnp.maximum(jnp.max(extents), eps) < state.size / 100)
        collapsed = ~building & (jnp.max(extents) <= eps)
        done = collapsed | (iteration >= self._limit(len(best))) | (cost == -jnp.inf)
        size = jnp.where(building, state.size / 10, state.size)
        return Simplex(vertices, costs, size, building, shrinking, iteration, done), tally

    def _limit(self, genes: int) -> Count:
        return _ITERATIONS_PER_GENE * genes if self.iterations is None else self.iterations


def _renew(
    state: Simplex, tally: Tally, evaluator: Evaluator, used: Array, share: Array
) -> tuple[Simplex, Tally]:
    """Build the simplex at the best vertex or shrink it by `share`, and evaluate the other vertices."""
    best, genes = state.genome, len(used) - 1
    steps = jnp.where(best + state.size <= 1, state.size, -state.size)
    built = best + jnp.eye(genes + 1, genes, -1, best.dtype) * steps
    vertices = jnp.where(state.building, built, state.vertices + share * (best - state.vertices))
    kept = np.arange(genes + 1) == jnp.where(state.building, 0, jnp.argmin(state.costs))
    costs, tally = evaluator(tally, vertices, used & ~kept)
    return state.replace(vertices=vertices, costs=jnp.where(kept, state.cost, costs)), tally
