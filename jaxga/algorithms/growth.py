"""How large the next restart's populations are, given where the last restart has ended.

The growth is the number of times that the algorithm has been asked for a larger population.
"""

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.optima import Optima
from jaxga.core.evaluator import Evaluator

FIRST_REPEATED_GROWTH = 2  # the first two restarts use different settings, so that a bias of either shows
# Equal minima are copies of one another if they are so far apart, as a root mean square over the genes.
# Closer ones often lie around the bottom of a funnel. Two random points are 0.4 apart.
_FAR = 0.15


def is_at_best_value(before: Optima, after: Optima, cost: Array) -> Array:
    """Whether the restart that turned `before` into `after` has reached or beaten the best value."""
    return _has_hit(before, after) | (cost < jnp.min(before.costs))


def next_growth(
    growth: Array,
    before: Optima,
    after: Optima,
    genome: Array,
    cost: Array,
    descended: Array,
    evaluator: Evaluator,
) -> Array:
    """It rises after a miss. The size that has found the best point is the likeliest to find it again."""
    hits, has_hit = after.hits[after.leader], _has_hit(before, after)
    at_best = (cost < jnp.min(before.costs)) & (hits == 1)
    at_best |= after.nearby[after.leader] > before.nearby[before.leader]
    # If several restarts have all reached one value at different points, the minimum is not unique. The
    # smallest population then does best, since it stays near its random start.
    is_shared = has_hit & ~at_best & (hits == jnp.sum(after.hits)) & (hits > FIRST_REPEATED_GROWTH)
    is_copy = jnp.mean((genome - before.genomes[before.leader]) ** 2) > _FAR**2
    # With constraints, local searches find the optimum, and populations cost most.
    at_best |= has_hit & (is_copy | (evaluator.constraints is not None))
    # Ending on a plateau is no reason for a larger population.
    growth += descended & ~(at_best & (growth >= FIRST_REPEATED_GROWTH))
    return growth * ~(is_shared & descended)


def _has_hit(before: Optima, after: Optima) -> Array:
    return after.hits[after.leader] > before.hits[before.leader]
