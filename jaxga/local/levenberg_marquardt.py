"""Levenberg-Marquardt with Nielsen's damping (1999), kept in the box by the scaling of Coleman and Li (1996).

Only the normal equations are kept, so the state does not grow with the number of residuals.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxga.core.derivatives import NormalEquations
from jaxga.core.evaluator import Evaluator
from jaxga.core.request import Outcome, Request
from jaxga.local.local_search import LocalSearch, Outlook, width_under
from jaxga.local.quadratic import solve_if_positive
from jaxga.pytree import Count, Module, select
from jaxga.spaces import Space

MAX_GENES = 1_000  # an iteration costs O(genes³)
_FIRST_DAMPING = 1e-2  # relative to each gene's curvature
_MODEST_DAMPING = 1e-2  # with less damping than this, the model's predicted gain is trusted
_BLOCK_DAMPINGS = (1, 0.3, 0.1, 0.01, 3, 10, 30, 300)  # factors on the damping, for trials made at once
_FEW_GENES = 32  # a batch of systems up to this size is solved faster together than one at a time by LAPACK
_FASTEST_FALL = 0.1  # the smallest factor on the damping, after a step that gained as much as predicted
# A step stops short of a bound by this fraction of the distance, unless the gradient leads to that bound. The
# reason is that a rate of exactly 0 switches other parameters off.
_SPARED = 0.05
_STATIONARY = 1e3  # at a minimum, no single gene predicts a gain of more than this many times the noise
# At most this fraction of the digits is assumed lost to cancellation. A wide box makes the model's values
# seem larger than they are.
_CANCELLED_DIGITS = 0.25
# Fractions of the cost, both far below what the data can resolve. An adaptive solver in the model has larger
# errors than rounding. So a search may end while its gradient still predicts a gain of the first fraction,
# and two searches may differ by the second.
_SOLVER_GAIN, _SOLVER_ERROR = 1e-5, 1e-7
_ACCURACY = 10  # two searches that reach the same minimum end up to this many times the noise apart


class LevenbergMarquardtState(Module):
    genome: Array
    cost: Array
    curvature: Array  # JᵀJ
    gradient: Array  # Jᵀr
    scales: Array  # the largest curvature that each gene has had
    damping: Array
    growth: Array  # the factor by which the damping grows at the next failure
    trial: Array
    predicted: Array
    needs_jacobian: Array  # the next step computes the Jacobian at `genome`
    accuracy: Array  # the accuracy of the cost if the search has ended at a smooth minimum, else 0
    iteration: Array
    done: Array
    least_width: Array  # of a difference, as a share of its parameter's size


class LevenbergMarquardt(LocalSearch):
    """A local search for a sum of squares. It ends when no step can gain more than rounding error."""

    iterations: Count = 200

    def block_size(self, space: Space) -> int:
        return space.size + 1

    def init(self, genome: Array, cost: Array) -> LevenbergMarquardtState:
        zeros, zero = jnp.zeros_like(genome), jnp.zeros_like(cost)
        return LevenbergMarquardtState(
            least_width=jnp.zeros_like(cost),
            genome=genome,
            cost=cost,
            curvature=jnp.diag(zeros),
            gradient=zeros,
            scales=zeros,
            damping=zero + _FIRST_DAMPING,
            growth=zero + 2,
            trial=genome,
            predicted=zero,
            needs_jacobian=jnp.bool_(True),
            accuracy=zero,
            iteration=jnp.int32(0),
            done=~jnp.isfinite(cost),
        )

    def nth_trial(self, state: LevenbergMarquardtState, number: Array) -> LevenbergMarquardtState:
        factor = jnp.asarray(_BLOCK_DAMPINGS, state.damping.dtype)[number]
        return select(state.needs_jacobian, state, _planned(state.replace(damping=factor * state.damping)))

    def with_noise(
        self, state: LevenbergMarquardtState, noise: Array, relative: Array
    ) -> LevenbergMarquardtState:
        return state.replace(least_width=width_under(relative))

    def outlook(self, state: LevenbergMarquardtState) -> Outlook:
        trusted = ~state.needs_jacobian & (state.iteration > 1) & (state.damping < _MODEST_DAMPING)
        # This method finds minima exactly, so their resolution need not allow for a population's width.
        softest = jnp.full_like(state.cost, jnp.inf)
        return Outlook(
            jnp.where(trusted, state.predicted, jnp.inf), state.accuracy > 0, softest, state.accuracy
        )

    def propose(self, state: LevenbergMarquardtState, evaluator: Evaluator) -> Request:
        """One trial point. Without autodiff, a successful trial is followed by a step for the differences."""
        if evaluator.jacobian_mode:
            return Request(state.trial[None], derive="residuals")
        genomes = jnp.vstack(
            [state.trial, _difference_points(evaluator.space, state.trial, state.least_width)]
        )
        valid = jnp.append(True, (evaluator.space.levels == 0) & state.needs_jacobian)
        return Request(genomes, valid, terms=True, ends_differences=state.needs_jacobian)

    def update(
        self, state: LevenbergMarquardtState, request: Request, outcome: Outcome, evaluator: Evaluator
    ) -> LevenbergMarquardtState:
        exact, trying, cost = bool(evaluator.jacobian_mode), ~state.needs_jacobian, outcome.costs[0]
        found = outcome.derivatives if exact else _by_differences(request.genomes, outcome)
        gained = trying & (cost < state.cost)
        shortfall = 2 * (state.cost - cost) / state.predicted - 1
        change = jnp.where(gained, jnp.maximum(1 - shortfall**3, _FASTEST_FALL), state.growth)
        measured = state.needs_jacobian | (gained & exact)
        curvature = jnp.where(measured, found.curvature, state.curvature)
        state = state.replace(
            genome=jnp.where(gained, state.trial, state.genome),
            cost=jnp.where(gained, cost, state.cost),
            curvature=curvature,
            gradient=jnp.where(measured, found.gradient, state.gradient),
            scales=jnp.maximum(state.scales / (1 + measured), jnp.diagonal(curvature)),
            damping=jnp.where(trying, state.damping * change, state.damping),
            growth=jnp.where(trying & ~gained, 2 * state.growth, 2),
            needs_jacobian=gained & (not exact),
            iteration=state.iteration + measured,
        )
        planned = _planned(state)
        planned = planned.replace(done=planned.done | (state.iteration > self.iterations))
        return select(state.needs_jacobian, state, planned)


def _difference_points(space: Space, genome: Array, least: Array) -> Array:
    """Each step is relative to its parameter's size, as the box may be far wider than the model's scale."""
    eps = float(jnp.finfo(genome.dtype).eps)
    step = jnp.maximum(eps**0.5, least) * jnp.clip(space.sizes(genome), eps**0.25, 1)
    return genome + jnp.diag(jnp.where(genome > 1 - step, -step, step) * (space.levels == 0))


def _by_differences(genomes: Array, outcome: Outcome) -> NormalEquations:
    """JᵀJ and Jᵀr. A host function's residuals have a new basis in each block, which changes neither."""
    assert outcome.terms is not None
    slopes = (outcome.terms[1:] - outcome.terms[0]).T / (jnp.diagonal(genomes[1:]) - genomes[0])
    usable = (outcome.costs[1:] < jnp.inf) & jnp.all(jnp.isfinite(slopes), axis=0)
    return NormalEquations.of(outcome.terms[0], jnp.where(usable, slopes, 0))


def _planned(state: LevenbergMarquardtState) -> LevenbergMarquardtState:
    """The state with its next trial point, or marked as done."""
    genome, gradient, eps = state.genome, state.gradient, float(jnp.finfo(state.genome.dtype).eps)
    # If the gradient leads a gene to a bound, add the curvature at which its step would just reach the bound.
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
    predicted = -step @ (2 * gradient + state.curvature @ step)

    noise = _noise(state)
    alone = jnp.max(
        jnp.where(free, gradient**2 / (jnp.diagonal(state.curvature) + barrier), 0),
        initial=0,
        where=gradient != 0,
    )
    # Only the step before clipping shows whether anything is left to gain.
    spent = (-move @ gradient <= noise) | ~(damping < 1 / eps)
    smooth = spent & (alone <= _STATIONARY * noise + _SOLVER_GAIN * state.cost)
    # The gradient also vanishes where the model has saturated, and that is no minimum.
    smooth &= jnp.max(jnp.diagonal(state.curvature)) > _SOLVER_GAIN * state.cost
    accuracy = _ACCURACY * (noise + alone) + _SOLVER_ERROR * state.cost + jnp.finfo(noise.dtype).tiny
    return state.replace(
        trial=trial,
        predicted=jnp.maximum(predicted, noise),
        damping=damping,
        accuracy=accuracy * smooth,
        done=spent,
    )


def _solved(matrix: Array, vector: Array) -> Array:
    """Solve the linear system. The result is NaN unless the matrix is positive definite."""
    if len(vector) > _FEW_GENES:
        return solve_if_positive(matrix, vector)

    def eliminate(gene: Array, rows: Array) -> Array:
        pivot = rows[gene] / jnp.where(rows[gene, gene] > 0, rows[gene, gene], jnp.nan)
        return jnp.where((jnp.arange(len(rows)) == gene)[:, None], pivot, rows - rows[:, gene, None] * pivot)

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]


def _noise(state: LevenbergMarquardtState) -> Array:
    """How much rounding can change the cost: in the genes, and in subtracting the data from the model."""
    eps, size = float(jnp.finfo(state.cost.dtype).eps), jnp.diagonal(state.curvature) @ state.genome**2
    cancelled = jnp.minimum(jnp.sqrt(size) * jnp.sqrt(state.cost), eps**-_CANCELLED_DIGITS * state.cost)
    return eps * (state.cost + cancelled + eps * size)
