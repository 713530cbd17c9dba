"""CMA that pays only for the offspring that a quadratic model favours, after Hansen's lq-CMA-ES (2019)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.cma import CMA, CMAState
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population
from jaxga.local.quadratic import solve_if_positive
from jaxga.pytree import Module
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks
from jaxga.spaces.folding import unfold

MAX_GENES = 100
_MAX_GENES_WITH_PRODUCTS = 16  # a fit costs the sixth power of the genes with them, and the third without
_TRUSTED = 0.85  # Kendall's τ between the model and new true values, as in the paper
_COMPARED = 15  # with so many of the newest points, likewise
_LONGEST_REST = 8  # generations between fits of a model that keeps failing
_HEAVIEST = 20.0  # the weight of the best point in a fit, where the worst has 1, likewise
_POINTS_PER_COEFFICIENT = 2  # that are kept, likewise
# What the points leave open is settled by taking the valley for as round as CMA believes it to be.
_RIDGE, _RIDGE_OF_SHAPE = 1e-8, 1e-5


class ScreenedState(CMAState):
    """`population` has the newest true values. No value of the model is kept."""

    paid: Population  # newest first
    count: Array  # of those
    skipped: Array  # how many of the next block go unevaluated
    rest: Array  # steps until the next fit
    failures: Array  # of the model, less its successes


class Forecast(Module):
    costs: Array  # of a block, and then of the newest points that were paid for
    normals: Array  # of the block; the last is the model's own optimum


class ScreenedCMA(CMA):
    """The better the model has ranked new points, the fewer of a block are evaluated. It ranks the rest."""

    def around(self, genome: Array, factor: Array, space: Space) -> ScreenedState:
        coefficients = space.size + 2 + len(_pairs(space.size)[0])
        room = max(_POINTS_PER_COEFFICIENT * coefficients, 2 * _COMPARED, self.block_size(space))
        paid, none = Population.unevaluated(jnp.broadcast_to(genome, (room, space.size))), jnp.int32(0)
        plain = super().around(genome, factor, space)
        return ScreenedState(**vars(plain), paid=paid, count=none, skipped=none, rest=none, failures=none)

    def signals(self, state: ScreenedState) -> dict[str, Array]:  # type: ignore[override]
        return super().signals(state) | {"smooth": 2 * state.skipped >= state.population.size}

    def is_foreseeable(self, state: ScreenedState) -> Array:  # type: ignore[override]
        return (state.filled > 0) & (state.skipped == 0)

    def step(  # type: ignore[override]
        self, state: ScreenedState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[ScreenedState, Tally]:
        space, block = evaluator.space, state.population.size
        remembered = jnp.where(jnp.arange(state.paid.size) < state.count, state.paid.costs, jnp.inf)
        state = state.replace(paid=state.paid.replace(costs=remembered))
        normals = self.draw(state, key, space)
        fitting = (state.count > space.size + 2) & (state.rest == 0)
        blank = Forecast(jnp.full(block + _COMPARED, jnp.nan, space.dtype), normals)
        forecast, tally = evaluator.when(fitting, _forecast, blank, tally, state, space)
        expected, usable = forecast.costs[:block], jnp.all(jnp.isfinite(forecast.costs))

        offspring = self.offspring(state, forecast.normals, space)
        wanted = ~usable | (ranks(expected) < block - state.skipped)
        costs, tally = evaluator(tally, offspring.genomes, wanted)
        shift = jnp.min(costs) - jnp.min(expected)
        adapted = self.adapt(state, offspring, jnp.where(wanted, costs, expected + shift), space)

        known = jnp.concatenate([costs, state.paid.costs[:_COMPARED]])
        trusted = usable & (_concordance(forecast.costs, known, wanted) >= _TRUSTED)
        evaluated = jnp.sum(wanted, dtype=np.int32)
        next_evaluated = jnp.where(
            trusted, jnp.maximum(evaluated * 2 // 3, 1), jnp.minimum(evaluated * 3 // 2 + 1, block)
        )
        failures = jnp.clip(state.failures + jnp.where(trusted, -2, fitting), 0, 2 * _LONGEST_REST)
        rest = jnp.where(next_evaluated == block, failures // 2 * state.blocks, 0)
        paid = _remembering(state.paid, Population(offspring.genomes, costs), wanted)
        return adapted.replace(
            population=paid.take(jnp.arange(block)),
            paid=paid,
            count=state.count + evaluated,
            skipped=block - next_evaluated,
            rest=jnp.where(fitting, rest, jnp.maximum(state.rest - 1, 0)),
            failures=failures,
        ), tally


def _forecast(blank: Forecast, tally: Tally, state: ScreenedState, space: Space) -> tuple[Forecast, Tally]:
    """Fit in the coordinates in which CMA's steps are standard normals."""
    paid, size = state.paid, space.size
    factor = state.factor + jnp.diag(jnp.all(state.factor == 0, axis=1).astype(space.dtype))
    offsets = jnp.where(space.free, unfold(paid.genomes) - state.mean, 0)
    places = jnp.linalg.solve(factor, offsets.T).T
    features, lowest, known = _features(places), jnp.min(paid.costs), paid.costs < jnp.inf
    unit = jnp.max(jnp.where(known[:_COMPARED], paid.costs[:_COMPARED], lowest)) - lowest

    # Good points count most. So do near ones, since a quadratic is less true of those left behind.
    merit = 1 - (ranks(paid.costs) / jnp.sum(known)).astype(space.dtype)
    weights = (1 + (_HEAVIEST - 1) * merit) / _HEAVIEST / (1 + jnp.mean(places**2, axis=1))
    rows = jnp.where(known[:, None], weights[:, None] * features, 0)
    targets = jnp.where(known, weights * (paid.costs - lowest) / unit, 0)
    ridge = np.where(np.arange(features.shape[1]) < size + 2, _RIDGE, _RIDGE_OF_SHAPE)
    ridge = np.maximum(ridge, 100 * np.finfo(space.dtype).eps).astype(space.dtype)
    coefficients = solve_if_positive(rows.T @ rows + jnp.diag(ridge), rows.T @ targets)

    def model(points: Array) -> Array:
        return lowest + unit * (_features(points) @ coefficients)

    hessian = jnp.zeros((size, size), space.dtype).at[_pairs(size)].set(coefficients[size + 2 :])
    hessian += hessian.T + jnp.eye(size, dtype=space.dtype) * 2 * coefficients[size + 1]
    slope = coefficients[1 : size + 1]
    optimum = -solve_if_positive(hessian, slope)
    reach = size**0.5 + 2  # no longer than a normal step may be, or CMA's updates would run away
    optimum = jnp.where(jnp.all(jnp.isfinite(optimum)), optimum, -reach * slope / jnp.linalg.norm(slope))
    optimum *= jnp.minimum(1, reach / jnp.linalg.norm(optimum))
    guided = (state.skipped > 0) & jnp.all(jnp.isfinite(optimum))
    normals = blank.normals.at[-1].set(jnp.where(guided, optimum, blank.normals[-1]))
    return Forecast(model(jnp.concatenate([normals, places[:_COMPARED]])), normals), tally


def _pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(size) if size <= _MAX_GENES_WITH_PRODUCTS else np.diag_indices(size)
    return rows.astype(np.int32), columns.astype(np.int32)


def _features(places: Array) -> Array:
    rows, columns = _pairs(places.shape[1])
    square = jnp.sum(places**2, axis=1, keepdims=True)
    return jnp.concatenate(
        [jnp.ones_like(square), places, square, places[:, rows] * places[:, columns]], axis=1
    )


def _concordance(expected: Array, costs: Array, new: Array) -> Array:
    """Kendall's τ over the pairs with a new point, which the model had not seen."""
    block = len(new)
    counted = new[:, None] & (costs < jnp.inf) & (np.arange(block)[:, None] != np.arange(len(costs)))
    agree = (expected[:block, None] - expected) * jnp.sign(costs[:block, None] - costs) > 0
    return 2 * jnp.sum(counted & agree) / jnp.sum(counted) - 1


def _remembering(paid: Population, block: Population, new: Array) -> Population:
    """The new points of a block, and then the older ones that still fit."""
    count, rows = jnp.sum(new, dtype=np.int32), jnp.arange(paid.size, dtype=np.int32)
    nth_new = jnp.sum(jnp.cumsum(new) <= rows[:, None], axis=1, dtype=np.int32)
    return block.join(paid).take(jnp.where(rows < count, nth_new, rows - count + block.size))
