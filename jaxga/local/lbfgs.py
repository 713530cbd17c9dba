"""Bounded L-BFGS: directions from optax, and a line search projected onto the box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.checks import check_count, check_number, check_size
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.request import Outcome, Request
from jaxga.local.local_search import LocalSearch, Outlook
from jaxga.local.secant import product
from jaxga.pytree import Count, Module, Scalar, select, static
from jaxga.spaces import Space

_FIRST_REACH = 0.01  # as a fraction of the box; short enough to stay in the basin, and successful steps grow
_SUFFICIENT_DECREASE = 1e-4
_MOST_ENLARGING = 100  # in one iteration, so that one flat stretch cannot undo what has been learnt
_BLOCK_STRIDES = (1, 2, 4, 0.7, 0.4, 0.2, 0.05, 0.01)  # factors on the step, for trials made at once
_BENT_ITERATIONS = 20  # per gene; more indicate a curved basin, since a quadratic one takes only a few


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
    """L-BFGS within the bounds. Gradients come from autodiff if possible, or else from finite differences.

    It ends when no step can gain more than rounding error, after `iterations` steps, or when no free gene's
    gradient exceeds `tolerance`. That gradient is the change in f for a move across the whole box.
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

    def _no_curvature(self, genome: Array) -> Any:
        blank = self._preconditioner().init(genome)
        # optax keeps these weights in JAX's default float type, which may differ from that of the genes.
        return blank._replace(weights_memory=blank.weights_memory.astype(genome.dtype))

    def _preconditioned(self, before: LBFGSState, genome: Array, gradient: Array) -> tuple[Array, Any]:
        """The gradient times the inverse Hessian, and what is known of the curvature after this step."""
        return self._preconditioner().update(gradient / before.unit, before.curvature, genome)

    def init(self, genome: Array, cost: Array) -> LBFGSState:
        zeros, curvature = jnp.zeros_like(genome), self._no_curvature(genome)
        return LBFGSState(
            genome, cost, zeros, jnp.ones_like(cost), zeros, curvature, jnp.int32(0), ~jnp.isfinite(cost)
        )

    def nth_trial(self, state: LBFGSState, number: Array) -> LBFGSState:
        return state.replace(move=jnp.asarray(_BLOCK_STRIDES, state.move.dtype)[number] * state.move)

    def outlook(self, state: LBFGSState) -> Outlook:
        return super().outlook(state)._replace(bent=state.iteration > _BENT_ITERATIONS * len(state.genome))

    def propose(self, state: LBFGSState, evaluator: Evaluator) -> Request:
        """One trial point with its gradient. The first is the start, whose cost is known."""
        trial, derive = (
            evaluator.space.clip(state.genome + state.move),
            "value" if evaluator.differentiable else None,
        )
        return Request(trial[None], (state.iteration > 0)[None], derive=derive)

    def update(
        self, state: LBFGSState, request: Request, outcome: Outcome, evaluator: Evaluator
    ) -> LBFGSState:
        trial, gradient = request.genomes[0], evaluator.sign * outcome.derivatives.value
        accepted, cost, shortened = _judged(state, trial, outcome.costs[0])
        turned = only_if(
            accepted & outcome.active,
            lambda _: self._turn(state, trial, cost, gradient, evaluator.space),
            shortened,
        )
        return self._checked(turned, evaluator)

    def step(self, state: LBFGSState, tally: Tally, evaluator: Evaluator) -> tuple[LBFGSState, Tally]:
        if evaluator.differentiable:
            return super().step(state, tally, evaluator)
        # Differences are too expensive to take before the trial has been accepted.
        request = self.propose(state, evaluator)
        outcome, tally = evaluator.answer(tally, request)
        accepted, cost, shortened = _judged(state, trial := request.genomes[0], outcome.costs[0])

        def turn(_: LBFGSState, tally: Tally) -> tuple[LBFGSState, Tally]:
            gradient, tally = evaluator.gradient(tally, trial)
            return self._turn(state, trial, cost, gradient, evaluator.space), tally

        turned, tally = evaluator.when(accepted, turn, shortened, tally)
        return self._checked(turned, evaluator), tally

    def _checked(self, state: LBFGSState, evaluator: Evaluator) -> LBFGSState:
        """The state, marked as done if its next trial is not worth making."""
        expected, eps = -jnp.vdot(state.gradient, state.move), jnp.finfo(state.genome.dtype).eps
        worthwhile = (expected > eps * jnp.abs(state.cost)) & (jnp.max(jnp.abs(state.move)) > eps / 2)
        steep = jnp.max(jnp.abs(state.gradient)) > self.tolerance
        going = worthwhile & steep & (state.iteration <= self.iterations) & evaluator.is_feasible(state.cost)
        return state.replace(done=~going)

    def _turn(
        self, state: LBFGSState, genome: Array, cost: Array, gradient: Array, space: Space
    ) -> LBFGSState:
        """Move to an accepted point, and choose the next direction."""

        def projected(descent: Array) -> Array:
            if space.is_open:
                return descent
            return jnp.where(((genome <= 0) & (descent < 0)) | ((genome >= 1) & (descent > 0)), 0, descent)

        first, taken = state.iteration == 0, genome - state.genome
        gradient = -projected(-gradient)
        size = jnp.max(jnp.abs(gradient))
        unit = jnp.where(first, size, state.unit)
        # Without positive curvature along the step, reset the memory and take a longer steepest-descent step.
        convex = jnp.vdot(taken, gradient - state.gradient) > 0
        curvature = select(convex, state.curvature, self._no_curvature(genome))
        before = state.replace(unit=unit, curvature=curvature)
        ascent, curvature = self._preconditioned(before, genome, gradient)
        move = projected(jnp.where(gradient == 0, 0, -ascent))
        reach = jnp.where(first, _FIRST_REACH, 4 * jnp.max(jnp.abs(taken)))
        move = jnp.where(convex & (jnp.vdot(move, gradient) < 0), move, -reach * gradient / size)
        longest = jnp.maximum(reach, 1) if space.is_open else 1
        move = (move / jnp.maximum(jnp.max(jnp.abs(move)) / longest, 1)).astype(genome.dtype)
        return LBFGSState(genome, cost, gradient, unit, move, curvature, state.iteration + 1, state.done)


class FullMemoryBFGS(LBFGS):
    """Keeps the inverse Hessian itself. With few variables that is smaller, and needs no inner loop."""

    def _no_curvature(self, genome: Array) -> Array:
        return jnp.zeros((len(genome), len(genome)), genome.dtype)

    def _preconditioned(self, before: LBFGSState, genome: Array, gradient: Array) -> tuple[Array, Array]:
        step, change = genome - before.genome, (gradient - before.gradient) / before.unit
        curvature = jnp.sum(step * change)
        first_guess = jnp.eye(len(step), dtype=step.dtype) * curvature / jnp.sum(change**2)
        inverse = jnp.where(before.curvature[0, 0] > 0, before.curvature, first_guess)
        expected = product(inverse, change)
        ratio = jnp.sum(change * expected) / curvature
        # BFGS is slow to correct a matrix that is too small, so all of it grows at once (Al-Baali, 1998).
        enlarging = jnp.clip(1 / ratio, 1, _MOST_ENLARGING)
        half = jnp.outer((1 + enlarging * ratio) / 2 * step - enlarging * expected, step / curvature)
        inverse = enlarging * inverse + half + half.T
        inverse = jnp.where((curvature > 0) & jnp.all(jnp.isfinite(inverse)), inverse, 0)
        ascent = product(inverse, gradient / before.unit)
        # Rounding can spoil the matrix, which then starts afresh.
        return ascent, jnp.where(jnp.sum(ascent * gradient) > 0, inverse, 0)


def _judged(state: LBFGSState, trial: Array, cost: Array) -> tuple[Array, Array, LBFGSState]:
    """Whether a trial is accepted, its cost, and the state with a shorter step in case it is not."""
    first = state.iteration == 0
    cost = jnp.where(first, state.cost, cost)
    slope = jnp.minimum(jnp.vdot(state.gradient, trial - state.genome), 0)
    # The parabola through both values and the slope says how far to backtrack.
    shrink = jnp.nan_to_num(-slope / (2 * (cost - state.cost - slope)))
    shortened = state.replace(move=state.move * jnp.clip(shrink, 0.1, 0.5))
    return first | (cost < state.cost + _SUFFICIENT_DECREASE * slope), cost, shortened
