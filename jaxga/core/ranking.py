"""One cost that ranks by feasibility: the top of the float range holds violations, under an eighth root."""

import jax.numpy as jnp
from jax import Array

from jaxga.fusion import compute_once


def _scales(cost: Array) -> tuple[float, float]:
    """The highest cost of a feasible point, and the cost of a violation of 1."""
    exponent = jnp.finfo(cost.dtype).maxexp
    return 2.0 ** (0.7 * exponent), 2.0 ** (0.83 * exponent)


def ranked(costs: Array, violations: Array, scaled: Array) -> Array:
    """`violations` says which points are infeasible, and `scaled` how they compare."""
    highest, unit = _scales(costs)
    scaled = jnp.where(violations < jnp.inf, jnp.maximum(scaled, jnp.finfo(costs.dtype).tiny), jnp.inf)
    feasible = jnp.where(costs < jnp.inf, jnp.minimum(costs, highest), jnp.inf)
    return jnp.where(violations > 0, unit * jnp.sqrt(jnp.sqrt(jnp.sqrt(scaled))), feasible)


def is_feasible(cost: Array) -> Array:
    return cost <= _scales(cost)[0]


def violation_in(cost: Array) -> Array:
    """The scaled violation for which a cost stands."""
    root = compute_once(cost / _scales(cost)[1])  # or XLA takes the powers first, which overflow
    return jnp.where(is_feasible(cost), 0, root**8)


def median(values: Array) -> Array:
    """The lower of two middle values, so that infinite ones need no arithmetic."""
    return jnp.sort(values)[(len(values) - 1) // 2]
