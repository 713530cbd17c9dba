"""Levenberg-Marquardt with Nielsen's damping (1999), kept in the box by the scaling of Coleman and Li (1996).

Only the normal equations are kept, so the state does not grow with the number of residuals.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.local.linearization import linearize
from jaxga.local.local_search import LocalSearch, Outlook
from jaxga.local.quadratic import solve_if_positive
from jaxga.pytree import Count, Module, select
from jaxga.spaces import Space

MAX_GENES = 1_000  # an iteration costs their cube
_FIRST_DAMPING = 1e-2  # of each gene's curvature
_MODEST_DAMPING = 1e-2  # likewise; below it, the model is believed
_FEW_GENES = 32  # a batch of systems no larger is solved sooner together than by LAPACK, one at a time
_FASTEST_FALL = 0.1  # of the damping, after a step that gained what it promised
_SPARED = 0.05  # of the way to a bound, if the slope does not lead there; a rate of 0 switches others off
_STATIONARY = 1e3  # at the bottom, no gene alone promises more than this many times the noise
_CANCELLED_DIGITS = 0.25  # at most this share of them; a wide box makes the model's values seem larger
# Shares of the cost, both far below what the data can tell apart. An adaptive solver's error hides more than
# rounding does, so a descent may end while its slopes promise the first, and two may differ by the second.
_ROUGH_PROMISE, _ROUGHNESS = 1e-5, 1e-7
_ACCURACY = 10  # two descents to one bottom end so many times the noise apart


class LevenbergMarquardtState(Module):
    genome: Array
    cost: Array
    curvature: Array  # JᵀJ
    gradient: Array  # Jᵀr
    scales: Array  # the largest curvature that each gene has had
    damping: Array
    growth: Array  # of the damping, at the next failure
    trial: Array
    promise: Array
    sloped: Array  # the next step takes the Jacobian at `genome`
    accuracy: Array  # if it has ended at the bottom of a bowl, else 0
    iteration: Array
    done: Array


class LevenbergMarquardt(LocalSearch):
    """A descent for a sum of squares. It ends when no step can gain more than rounding."""

    iterations: Count = 200

    def block_size(self, space: Space) -> int:
        return space.size + 1

    def init(self, genome: Array, cost: Array) -> LevenbergMarquardtState:
        zeros, zero = jnp.zeros_like(genome), jnp.zeros_like(cost)
        return LevenbergMarquardtState(
            genome=genome,
            cost=cost,
            curvature=jnp.diag(zeros),
            gradient=zeros,
            scales=zeros,
            damping=zero + _FIRST_DAMPING,
            growth=zero + 2,
            trial=genome,
            promise=zero,
            sloped=jnp.bool_(True),
            accuracy=zero,
            iteration=jnp.int32(0),
            done=~jnp.isfinite(cost),
        )

    def outlook(self, state: LevenbergMarquardtState) -> Outlook:
        believed = ~state.sloped & (state.iteration > 1) & (state.damping < _MODEST_DAMPING)
        # Its bottoms are exact, so their values need not be blurred by the width of a population.
        softest = jnp.full_like(state.cost, jnp.inf)
        return Outlook(
            jnp.where(believed, state.promise, jnp.inf), state.accuracy > 0, softest, state.accuracy
        )

    def step(
        self, state: LevenbergMarquardtState, tally: Tally, evaluator: Evaluator
    ) -> tuple[LevenbergMarquardtState, Tally]:
        """One trial. Differences take a step of their own, once a trial has gained."""
        exact, trying = bool(evaluator.jacobian_mode), ~state.sloped
        found, tally = linearize(evaluator, tally, state.trial, state.sloped)
        gained = trying & (found.cost < state.cost)
        shortfall = 2 * (state.cost - found.cost) / state.promise - 1
        change = jnp.where(gained, jnp.maximum(1 - shortfall**3, _FASTEST_FALL), state.growth)
        measured = state.sloped | (gained & exact)
        curvature = jnp.where(measured, found.jacobian.T @ found.jacobian, state.curvature)
        state = state.replace(
            genome=jnp.where(gained, state.trial, state.genome),
            cost=jnp.where(gained, found.cost, state.cost),
            curvature=curvature,
            gradient=jnp.where(measured, found.residuals @ found.jacobian, state.gradient),
            scales=jnp.maximum(state.scales / (1 + measured), jnp.diagonal(curvature)),
            damping=jnp.where(trying, state.damping * change, state.damping),
            growth=jnp.where(trying & ~gained, 2 * state.growth, 2),
            sloped=gained & (not exact),
            iteration=state.iteration + measured,
        )
        tally = tally.replace(gradients=tally.gradients + (measured & tally.active & ~tally.halted))
        planned = _planned(state)
        planned = planned.replace(done=planned.done | (state.iteration > self.iterations))
        return select(state.sloped, state, planned), tally


def _planned(state: LevenbergMarquardtState) -> LevenbergMarquardtState:
    """With the next trial, or done."""
    genome, gradient, eps = state.genome, state.gradient, float(jnp.finfo(state.genome.dtype).eps)
    # A gene that the slope leads to a bound meets a curvature that would just take it there.
    room = jnp.where(gradient > 0, genome, 1 - genome)
    free = (state.scales > 0) & ((room > 0) | (gradient == 0))
    barrier = jnp.where(free & (gradient != 0), jnp.abs(gradient) / room, 0)
    damping = jnp.maximum(state.damping, 4 * eps)
    units = jnp.where(free, (state.scales + barrier) ** -0.5, 0)
    system = (state.curvature + jnp.diag(barrier + damping * state.scales)) * units * units[:, None]
    move = -units * _solved(system + jnp.diag(~free), units * gradient)
    lowest = jnp.where(gradient > 0, 0, _SPARED * genome)
    highest = jnp.where(gradient < 0, 1, 1 - _SPARED * (1 - genome))
    trial = jnp.clip(genome + jnp.nan_to_num(move), lowest, highest)
    trial = jnp.where((trial < eps) & (gradient > 0), 0, trial)
    step = trial - genome
    promise = -step @ (2 * gradient + state.curvature @ step)

    noise = _noise(state)
    alone = jnp.max(
        jnp.where(free, gradient**2 / (jnp.diagonal(state.curvature) + barrier), 0),
        initial=0,
        where=gradient != 0,
    )
    # Only the uncut step tells whether anything is left to gain.
    spent = (-move @ gradient <= noise) | ~(damping < 1 / eps)
    smooth = spent & (alone <= _STATIONARY * noise + _ROUGH_PROMISE * state.cost)
    # Where the model has saturated, the slopes vanish too.
    smooth &= jnp.max(jnp.diagonal(state.curvature)) > _ROUGH_PROMISE * state.cost
    accuracy = _ACCURACY * (noise + alone) + _ROUGHNESS * state.cost + jnp.finfo(noise.dtype).tiny
    return state.replace(
        trial=trial,
        promise=jnp.maximum(promise, noise),
        damping=damping,
        accuracy=accuracy * smooth,
        done=spent,
    )


def _solved(matrix: Array, vector: Array) -> Array:
    """NaN unless the matrix is positive definite."""
    if len(vector) > _FEW_GENES:
        return solve_if_positive(matrix, vector)

    def eliminate(gene: Array, rows: Array) -> Array:
        pivot = rows[gene] / jnp.where(rows[gene, gene] > 0, rows[gene, gene], jnp.nan)
        return jnp.where((jnp.arange(len(rows)) == gene)[:, None], pivot, rows - rows[:, gene, None] * pivot)

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]


def _noise(state: LevenbergMarquardtState) -> Array:
    """What rounding of the genes, and of the model's values that the data cancel, can change in the cost."""
    eps, size = float(jnp.finfo(state.cost.dtype).eps), jnp.diagonal(state.curvature) @ state.genome**2
    cancelled = jnp.minimum(jnp.sqrt(size) * jnp.sqrt(state.cost), eps**-_CANCELLED_DIGITS * state.cost)
    return eps * (state.cost + cancelled + eps * size)
