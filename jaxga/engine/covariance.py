"""Working out how well the data determine the parameters of a least-squares fit."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.function import ResidualSums
from jaxga.engine.differences import Differences, Slopes
from jaxga.engine.fit import FitReport
from jaxga.engine.follow_up import completed
from jaxga.local.levenberg_marquardt import LevenbergMarquardt
from jaxga.spaces import Space

_ROUNDINGS = 30  # the least relative error of a Jacobian
# A singular value within so many times the Jacobian's error may as well be 0, or is known only roughly.
_INDISTINCT, _ROUGH = 3, 10
_USELESS = 0.3  # a column with a larger relative error tells nothing
_INVOLVED = 1e-2  # a parameter's least share in a direction along which the residuals stay the same
# In simulations, intervals were too short once a robust loss had less than this share of the plain curvature.
_LEAST_BEND = 0.25
# A parameter is on a bound if it is within both these shares, of the box's width and of its standard error.
_OF_THE_BOX, _OF_THE_ERROR = 1e-6, 1e-2


def examine(evaluator: Evaluator, tally: Tally, differences: Differences | None) -> tuple[FitReport, Tally]:
    """At the best point, from the completed differences there, or without any by autodiff."""
    space, active = evaluator.space, tally.active
    slopes, tally = _by_autodiff(evaluator, tally) if differences is None else (differences.slopes, tally)
    best = tally.best
    movable, finite = space.levels == 0, jnp.isfinite(best.value)
    known = slopes.known & finite
    tally = tally.replace(gradients=tally.gradients + (active & known))

    inverse, tied, rough = _inverse(slopes, movable)
    dof = jnp.where(known, slopes.sums.residuals.astype(np.int32) - jnp.sum(movable, dtype=np.int32), 0)
    variance = _variance(slopes.sums, dof.astype(space.dtype), evaluator.objective.has_absolute_sigma)
    both, either = movable & movable[:, None], tied | tied[:, None]
    covariance = jnp.where(known, jnp.where(both, jnp.where(either, jnp.inf, variance * inverse), 0), jnp.nan)
    errors, lengths = jnp.sqrt(jnp.diagonal(covariance)), jnp.sqrt(jnp.diagonal(inverse))
    correlation = jnp.where(both, jnp.where(either, jnp.nan, inverse / lengths / lengths[:, None]), 0)
    correlation = jnp.where(jnp.eye(space.size, dtype=bool), 1, jnp.clip(correlation, -1, 1))

    units = space.units(best.genome)
    assert tally.gaps is not None
    fit = FitReport(
        covariance=covariance * units * units[:, None],
        stderr=space.shaped(errors * units),
        undetermined=space.shaped(known & (tied | (jnp.isfinite(variance) & (errors > 1)))),
        on_bound=space.shaped(movable & finite & _is_on_bound(space, best.genome, errors)),
        dof=dof,
        reduced_chi2=jnp.where(dof > 0, best.value / dof.astype(space.dtype), jnp.nan),
        correlation=jnp.where(known, correlation, jnp.nan),
        inexact=known & (rough | (slopes.sums.bends < _LEAST_BEND * slopes.sums.residuals)),
        first_nan=jnp.where(finite, -1, tally.gaps.first_nan),
    )
    return fit, tally


def _by_autodiff(evaluator: Evaluator, tally: Tally) -> tuple[Slopes, Tally]:
    """Differences take over if some entry is not finite, as at a dose of 0 under a power."""
    genome = tally.best.genome
    jacobian = evaluator.jacobian(genome)
    sums = evaluator.objective.sums_at(tally.best.x, jnp.any(jacobian != 0, axis=1)).astype(genome.dtype)
    exact = Slopes(jacobian, jnp.zeros_like(genome), ResidualSums(*sums), jnp.all(jnp.isfinite(jacobian)))
    if evaluator.trusts_autodiff:
        return exact, tally

    def without_autodiff(_: Slopes, tally: Tally) -> tuple[Slopes, Tally]:
        # The search has descended by the same faulty Jacobian, so it may have stopped short of the minimum.
        blind = evaluator.replace(jacobian_mode=None)
        tally = LevenbergMarquardt().polish(tally, blind)
        differences, tally = completed(Differences.start(tally.best.genome, blind), tally, blind)
        return differences.slopes, tally

    return evaluator.when(~exact.known, without_autodiff, exact, tally)


def _inverse(slopes: Slopes, movable: Array) -> tuple[Array, Array, Array]:
    """The pseudo-inverse of JᵀJ, which genes take part in its null space, and whether the rest is rough."""
    jacobian, size = slopes.jacobian, len(movable)
    lengths = jnp.linalg.norm(jacobian, axis=0)
    usable = (lengths > 0) & (lengths < jnp.inf) & (slopes.errors < _USELESS)
    scales, error = jnp.where(usable, 1 / lengths, 0), jnp.linalg.norm(jnp.where(usable, slopes.errors, 0))
    rows = jnp.pad(jnp.nan_to_num(jacobian * scales), ((0, max(size - len(jacobian), 0)), (0, 0)))
    _, singular, directions = jnp.linalg.svd(rows, full_matrices=False)
    null = singular <= _INDISTINCT * error + _ROUNDINGS * jnp.finfo(rows.dtype).eps
    kept = jnp.where(null, 0, 1 / singular)[:, None] * directions * scales
    tied = movable & (jnp.linalg.norm(directions * null[:, None], axis=0) > _INVOLVED)
    return kept.T @ kept, tied, jnp.any(~null & (singular < _ROUGH * error))


def _variance(sums: ResidualSums, dof: Array, absolute: bool) -> Array:
    """The factor of the inverse of JᵀJ, by Huber's formula for M-estimates with his correction for few data.

    The Jacobian is that of the softened residuals, so `weights` is divided out again. Without a robust loss,
    all this comes down to the sum of squares over the degrees of freedom, or to 1 if it is absolute.
    """
    count = sums.residuals
    bend, divisor = sums.bends / count, count if absolute else dof
    correction = 1 + (count - dof) / count * (sums.squared_bends / count / bend**2 - 1)
    variance = sums.squared_slopes / divisor * (correction / bend) ** 2 * sums.weights / count
    return jnp.where((divisor > 0) & (bend > 0), variance, jnp.inf)


def _is_on_bound(space: Space, genome: Array, errors: Array) -> Array:
    """Near the low end a gene is as fine as the parameter, however wide the box is."""
    eps, sizes = jnp.finfo(space.dtype).eps, space.sizes(genome)
    near = jnp.where(
        jnp.isfinite(errors),
        jnp.minimum(_OF_THE_ERROR * errors, _OF_THE_BOX),
        _OF_THE_BOX * sizes.clip(max=1),
    )
    return jnp.minimum(genome, 1 - genome) <= jnp.maximum(
        near, 4 * eps * jnp.maximum(genome, sizes.clip(max=1))
    )
