"""Bounded L-BFGS: directions from optax, and a line search projected onto the box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.checks import check_count, check_number, check_size
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.local.local_search import LocalSearch, Outlook
from jaxga.pytree import Count, Module, Scalar, select, static

_FIRST_REACH = 0.01  # of the box: short enough to stay in the basin, and it grows while steps succeed
_SUFFICIENT_DECREASE = 1e-4
_BENT_ITERATIONS = 20  # for each gene; a bowl takes a few


class LBFGSState(Module):
    genome: Array
    cost: Array
    gradient: Array
    unit: Array  # the first gradient's size; optax sees gradients in this unit, so none overflows
    move: Array  # the next trial step
    curvature: Any
    iteration: Array
    done: Array


class LBFGS(LocalSearch):
    """L-BFGS within the bounds. Gradients are by autodiff, or by finite differences where there is none.

    It ends when no step can gain more than rounding, after `iterations` steps, or when no free gene's
    gradient exceeds `tolerance`, in units of f for a move across the whole box.
    """

    iterations: Count = 200
    tolerance: Scalar = 0.0
    memory: int = static(default=10)

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)
        check_number("tolerance", self.tolerance, low=0)
        check_size("memory", self.memory)

    def _preconditioner(self) -> Any:
        import optax  # slow to import, and most searches never need it

        return optax.scale_by_lbfgs(self.memory)

    def init(self, genome: Array, cost: Array) -> LBFGSState:
        zeros, curvature = jnp.zeros_like(genome), self._preconditioner().init(genome)
        # optax keeps these weights in JAX's default float, which need not be the genes'.
        curvature = curvature._replace(weights_memory=curvature.weights_memory.astype(genome.dtype))
        return LBFGSState(
            genome, cost, zeros, jnp.ones_like(cost), zeros, curvature, jnp.int32(0), ~jnp.isfinite(cost)
        )

    def outlook(self, state: LBFGSState) -> Outlook:
        return super().outlook(state)._replace(bent=state.iteration > _BENT_ITERATIONS * len(state.genome))

    def step(self, state: LBFGSState, tally: Tally, evaluator: Evaluator) -> tuple[LBFGSState, Tally]:
        """One trial point: a new direction if it is accepted, else a shorter step."""
        first, eps = state.iteration == 0, jnp.finfo(state.genome.dtype).eps
        trial = jnp.clip(state.genome + state.move, 0, 1)
        costs, tally = evaluator(tally, trial[None], ~first[None])
        cost = jnp.where(first, state.cost, costs[0])
        slope = jnp.minimum(jnp.vdot(state.gradient, trial - state.genome), 0)
        accepted = first | (cost < state.cost + _SUFFICIENT_DECREASE * slope)

        # The parabola through both values and the slope says how far to fall back.
        shrink = jnp.nan_to_num(-slope / (2 * (cost - state.cost - slope)))
        shortened = state.replace(move=state.move * jnp.clip(shrink, 0.1, 0.5))

        def turn(_: LBFGSState, tally: Tally) -> tuple[LBFGSState, Tally]:
            gradient, tally = evaluator.gradient(tally, trial)
            return self._turn(state, trial, cost, gradient), tally

        state, tally = evaluator.when(accepted, turn, shortened, tally)

        expected = -jnp.vdot(state.gradient, state.move)
        worthwhile = (expected > eps * jnp.abs(state.cost)) & (jnp.max(jnp.abs(state.move)) > eps / 2)
        steep = jnp.max(jnp.abs(state.gradient)) > self.tolerance
        going = worthwhile & steep & (state.iteration <= self.iterations) & evaluator.is_feasible(state.cost)
        return state.replace(done=~going), tally

    def _turn(self, state: LBFGSState, genome: Array, cost: Array, gradient: Array) -> LBFGSState:
        """Move to an accepted point, and choose the next direction."""

        def projected(descent: Array) -> Array:
            return jnp.where(((genome <= 0) & (descent < 0)) | ((genome >= 1) & (descent > 0)), 0, descent)

        first, taken = state.iteration == 0, genome - state.genome
        gradient = -projected(-gradient)
        size = jnp.max(jnp.abs(gradient))
        unit = jnp.where(first, size, state.unit)
        # Without positive curvature along the step, start afresh down the slope with a longer stride.
        convex = jnp.vdot(taken, gradient - state.gradient) > 0
        curvature = select(convex, state.curvature, self.init(genome, cost).curvature)
        ascent, curvature = self._preconditioner().update(gradient / unit, curvature, genome)
        move = projected(jnp.where(gradient == 0, 0, -ascent))
        reach = jnp.where(first, _FIRST_REACH, 4 * jnp.max(jnp.abs(taken)))
        move = jnp.where(convex & (jnp.vdot(move, gradient) < 0), move, -reach * gradient / size)
        move = (move / jnp.maximum(jnp.max(jnp.abs(move)), 1)).astype(genome.dtype)
        return LBFGSState(genome, cost, gradient, unit, move, curvature, state.iteration + 1, state.done)
