"""The residuals of a fit near one point: by autodiff, or else by differences."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally


class Linearization(NamedTuple):
    """A host function's residuals are in a basis of their own, so only products of these mean anything."""

    cost: Array
    residuals: Array
    jacobian: Array  # a column for each gene; zeros for one that cannot move
    length: Array  # of the residuals
    whole: Array  # no difference was left out


def probe_count(evaluator: Evaluator) -> int:
    return 0 if evaluator.jacobian_mode else evaluator.space.size


def linearize(evaluator: Evaluator, tally: Tally, genome: Array, sloped: Any) -> tuple[Linearization, Tally]:
    """Evaluates the point, and if `sloped`, takes the Jacobian too. The caller counts the gradient."""
    movable, eps = evaluator.space.levels == 0, float(jnp.finfo(genome.dtype).eps)
    width = jnp.where(genome > 1 - eps**0.5, -(eps**0.5), eps**0.5).astype(genome.dtype)
    probes = (genome + jnp.diag(width * movable))[: probe_count(evaluator)]
    wanted = jnp.append(True, (movable & sloped)[: len(probes)])
    found, tally = evaluator.outcome(tally, jnp.concatenate([genome[None], probes]), wanted)
    assert found.terms is not None
    if evaluator.jacobian_mode:
        jacobian, whole = evaluator.jacobian(genome), jnp.bool_(True)
    else:
        slopes = (found.terms[1:] - found.terms[0]).T / (jnp.diagonal(probes) - genome)
        usable = (found.costs[1:] < jnp.inf) & jnp.all(jnp.isfinite(slopes), axis=0)
        jacobian, whole = jnp.where(usable, slopes, 0), jnp.all(usable | ~movable)
    count = found.terms.shape[1] if found.term_counts is None else found.term_counts[0]
    return Linearization(found.costs[0], found.terms[0], jacobian, jnp.asarray(count), whole), tally
