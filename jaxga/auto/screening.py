"""CMA that evaluates only the offspring that a quadratic model favours, after Hansen's lq-CMA-ES (2019)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.cma import CMA, CMAState, Offspring
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.local.quadratic import solve_if_positive
from jaxga.pytree import Module
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks
from jaxga.spaces.folding import unfold

MAX_GENES = 100
_MAX_GENES_WITH_PRODUCTS = 16  # fitting costs O(genes⁶) with cross terms, and O(genes³) without
_TRUSTED = 0.85  # Kendall's τ between the model and new true values, as in the paper
_COMPARED = 15  # τ is measured on this many of the newest points, as in the paper
_LONGEST_REST = 8  # generations between fits of a model that keeps failing
_HEAVIEST = 20.0  # the weight of the best point in a fit, where the worst has 1, as in the paper
_POINTS_PER_COEFFICIENT = 2  # the points kept for each of the model's coefficients, as in the paper
# Where the points do not determine the model, ridge terms make it assume the shape that CMA has learnt.
_RIDGE, _RIDGE_OF_SHAPE = 1e-8, 1e-5


class ScreenedState(CMAState):
    """`population` holds the newest true values. The model's predictions are never stored."""

    history: Population  # the evaluated points, newest first
    count: Array  # how many points have been evaluated
    skipped: Array  # how many points of the next block will not be evaluated
    rest: Array  # steps until the next fit
    failures: Array  # the model's failures, less its successes


class Forecast(Module):
    costs: Array  # predictions for a block, and then for the newest evaluated points
    normals: Array  # the block's normals; the last leads to the model's own optimum


class ScreenedCMA(CMA):
    """The better the model has ranked new points, the fewer are evaluated. The model ranks the rest."""

    def around(self, genome: Array, factor: Array, space: Space) -> ScreenedState:
        coefficients = space.size + 2 + len(_pairs(space.size)[0])
        room = max(_POINTS_PER_COEFFICIENT * coefficients, 2 * _COMPARED, self.block_size(space))
        history, none = Population.unevaluated(jnp.broadcast_to(genome, (room, space.size))), jnp.int32(0)
        plain = super().around(genome, factor, space)
        return ScreenedState(
            **vars(plain), history=history, count=none, skipped=none, rest=none, failures=none
        )

    def signals(self, state: ScreenedState) -> dict[str, Array]:  # type: ignore[override]
        return super().signals(state) | {"smooth": 2 * state.skipped >= state.population.size}

    def wants_whole_blocks(self, state: ScreenedState) -> Array:  # type: ignore[override]
        return state.skipped == 0

    def propose(  # type: ignore[override]
        self, state: ScreenedState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space, block, state = evaluator.space, state.population.size, _without_blank_history(state)
        blank = Forecast(jnp.full(block + _COMPARED, jnp.nan, space.dtype), self.draw(state, key, space))
        fitting = _is_fitting(state, space) & tally.active
        forecast = only_if(fitting, lambda blank: _forecast(blank, state, space), blank)
        wanted = ~jnp.all(jnp.isfinite(forecast.costs)) | (
            ranks(forecast.costs[:block]) < block - state.skipped
        )
        request = self.offspring(state, forecast.normals, space).request(wanted)
        return request.replace(notes=(*request.notes, forecast.costs))

    def update(
        self, state: Any, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> Any:
        space, block, state = evaluator.space, state.population.size, _without_blank_history(state)
        offspring, forecast, costs = Offspring.of(request), request.notes[-1], outcome.costs
        wanted, fitting = jnp.asarray(request.valid), _is_fitting(state, space)
        expected, usable = forecast[:block], jnp.all(jnp.isfinite(forecast))
        shift = jnp.min(costs) - jnp.min(expected)
        adapted = self.adapt(state, offspring, jnp.where(wanted, costs, expected + shift), space)

        known = jnp.concatenate([costs, state.history.costs[:_COMPARED]])
        trusted = usable & (_concordance(forecast, known, wanted) >= _TRUSTED)
        evaluated = jnp.sum(wanted, dtype=np.int32)
        next_evaluated = jnp.where(
            trusted, jnp.maximum(evaluated * 2 // 3, 1), jnp.minimum(evaluated * 3 // 2 + 1, block)
        )
        failures = jnp.clip(state.failures + jnp.where(trusted, -2, fitting), 0, 2 * _LONGEST_REST)
        rest = jnp.where(next_evaluated == block, failures // 2 * state.blocks, 0)
        history = _remembering(state.history, Population(offspring.genomes, costs), wanted)
        return adapted.replace(
            population=history.take(jnp.arange(block)),
            history=history,
            count=state.count + evaluated,
            skipped=block - next_evaluated,
            rest=jnp.where(fitting, rest, jnp.maximum(state.rest - 1, 0)),
            failures=failures,
        )


def _without_blank_history(state: ScreenedState) -> ScreenedState:
    costs = jnp.where(jnp.arange(state.history.size) < state.count, state.history.costs, jnp.inf)
    return state.replace(history=state.history.replace(costs=costs))


def _is_fitting(state: ScreenedState, space: Space) -> Array:
    return (state.count > space.size + 2) & (state.rest == 0)


def _forecast(blank: Forecast, state: ScreenedState, space: Space) -> Forecast:
    """Fit in the coordinates in which CMA's steps are standard normals."""
    history, size = state.history, space.size
    factor = state.factor + jnp.diag(jnp.all(state.factor == 0, axis=1).astype(space.dtype))
    offsets = jnp.where(space.free, unfold(history.genomes) - state.mean, 0)
    places = jnp.linalg.solve(factor, offsets.T).T
    features, lowest, known = _features(places), jnp.min(history.costs), history.costs < jnp.inf
    unit = jnp.max(jnp.where(known[:_COMPARED], history.costs[:_COMPARED], lowest)) - lowest

    # Good points get more weight. So do near points, since a quadratic fits distant ones less well.
    merit = 1 - (ranks(history.costs) / jnp.sum(known)).astype(space.dtype)
    weights = (1 + (_HEAVIEST - 1) * merit) / _HEAVIEST / (1 + jnp.mean(places**2, axis=1))
    rows = jnp.where(known[:, None], weights[:, None] * features, 0)
    targets = jnp.where(known, weights * (history.costs - lowest) / unit, 0)
    ridge = np.where(np.arange(features.shape[1]) < size + 2, _RIDGE, _RIDGE_OF_SHAPE)
    ridge = np.maximum(ridge, 100 * np.finfo(space.dtype).eps).astype(space.dtype)
    coefficients = solve_if_positive(rows.T @ rows + jnp.diag(ridge), rows.T @ targets)

    def model(points: Array) -> Array:
        return lowest + unit * (_features(points) @ coefficients)

    hessian = jnp.zeros((size, size), space.dtype).at[_pairs(size)].set(coefficients[size + 2 :])
    hessian += hessian.T + jnp.eye(size, dtype=space.dtype) * 2 * coefficients[size + 1]
    slope = coefficients[1 : size + 1]
    optimum = -solve_if_positive(hessian, slope)
    reach = size**0.5 + 2  # a step much longer than a normal one would make CMA's updates diverge
    optimum = jnp.where(jnp.all(jnp.isfinite(optimum)), optimum, -reach * slope / jnp.linalg.norm(slope))
    optimum *= jnp.minimum(1, reach / jnp.linalg.norm(optimum))
    guided = (state.skipped > 0) & jnp.all(jnp.isfinite(optimum))
    normals = blank.normals.at[-1].set(jnp.where(guided, optimum, blank.normals[-1]))
    return Forecast(model(jnp.concatenate([normals, places[:_COMPARED]])), normals)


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
    """Kendall's τ over the pairs that include a new point, to which the model was not fitted."""
    block = len(new)
    counted = new[:, None] & (costs < jnp.inf) & (np.arange(block)[:, None] != np.arange(len(costs)))
    agree = (expected[:block, None] - expected) * jnp.sign(costs[:block, None] - costs) > 0
    return 2 * jnp.sum(counted & agree) / jnp.sum(counted) - 1


def _remembering(history: Population, block: Population, new: Array) -> Population:
    """The new points of a block, followed by as many older points as there is room for."""
    count, rows = jnp.sum(new, dtype=np.int32), jnp.arange(history.size, dtype=np.int32)
    nth_new = jnp.sum(jnp.cumsum(new) <= rows[:, None], axis=1, dtype=np.int32)
    return block.join(history).take(jnp.where(rows < count, nth_new, rows - count + block.size))
