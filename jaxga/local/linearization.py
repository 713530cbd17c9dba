"""The residuals of a fit near one point: by autodiff, or else by differences."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.spaces import Space


class Linearization(NamedTuple):
    """A host function's residuals are in a basis of their own, so only products of these mean anything."""

    cost: Array
    residuals: Array
    jacobian: Array  # a column for each gene; zeros for one that cannot move


def linearize(evaluator: Evaluator, tally: Tally, genome: Array, sloped: Any) -> tuple[Linearization, Tally]:
    """Evaluates the point, and if `sloped`, takes the Jacobian too. The caller counts the gradient."""
    movable = evaluator.space.levels == 0
    if not evaluator.jacobian_mode:
        probes = _probes(evaluator.space, genome)
        found, tally = evaluator.outcome(
            tally, jnp.vstack([genome, probes]), jnp.append(True, movable & sloped)
        )
        assert found.terms is not None
        jacobian = _differences(found.terms[1:] - found.terms[0], found.costs[1:], probes, genome)
        return Linearization(found.costs[0], found.terms[0], jacobian), tally

    found, tally = evaluator.outcome(tally, genome[None], jnp.ones(1, bool))
    assert found.terms is not None
    # `engine.covariance` makes up for entries that autodiff cannot give. Doing so here would slow every fit.
    jacobian = evaluator.jacobian(genome)
    return Linearization(
        found.costs[0], found.terms[0], jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    ), tally


def _probes(space: Space, genome: Array) -> Array:
    """Each step is a share of its parameter's size, since the box may be far wider than the model's scale."""
    eps = float(jnp.finfo(genome.dtype).eps)
    step = eps**0.5 * jnp.clip(space.sizes(genome), eps**0.25, 1)
    return genome + jnp.diag(jnp.where(genome > 1 - step, -step, step) * (space.levels == 0))


def _differences(changes: Array, costs: Array, probes: Array, genome: Array) -> Array:
    slopes = changes.T / (jnp.diagonal(probes) - genome)
    return jnp.where((costs < jnp.inf) & jnp.all(jnp.isfinite(slopes), axis=0), slopes, 0)
