"""Random points on a logarithmic scale, for a box that is far too wide.

In such a box, each part of the answer lies close to one end of its range, or is small beside a range that has
grown on both sides of zero. The rest of the box leads to worse fits, in which some variable runs to a bound
or has no effect. Each gene is drawn independently, so reversing or widening one range affects no other.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.spaces import Real, Space

# All four are fractions of the box's width.
_ON_BOUND, _NEAR_BOUND = 1e-6, 1e-3
_FARTHEST, _NEAREST = 0.1, 1e-3  # a new gene's distance from 0 or a bound, for boxes far too wide


def is_partly_at_bounds(genome: Array, space: Space) -> Array:
    """Whether some genes are at a bound, and others are not."""
    # A fixed gene counts as neither.
    margins = jnp.where(space.free, jnp.minimum(genome, 1 - genome), jnp.nan)
    return jnp.any(margins < _NEAR_BOUND) & jnp.any(margins > _ON_BOUND)


def draw(key: Array, genome: Array, count: int, space: Space, uses_zero: Array) -> Array:
    """Draw each gene at a log-uniform distance from zero or from a bound.

    With `uses_zero`, zero is used wherever it lies inside the range. Otherwise a bound is, and the nearer
    one to `genome` is likelier, unless the gene is exactly at a bound.
    """
    side, depth = jax.random.uniform(key, (2, count, len(genome)), np.float32).astype(genome.dtype)
    upper_chance = jnp.where(jnp.minimum(genome, 1 - genome) > _ON_BOUND, genome, 0.5)
    distances, zeros = _FARTHEST * (_NEAREST / _FARTHEST) ** depth, _zeros(space)
    near_zero = jnp.clip(zeros + jnp.where(side < 0.5, -distances, distances), 0, 1)
    near_bound = jnp.where(side < upper_chance, 1 - distances, distances)
    return jnp.where(uses_zero & (zeros > _NEAREST) & (zeros < 1 - _NEAREST), near_zero, near_bound)


def spans(genome: Array, space: Space) -> Array:
    """How far to search around a point that has been drawn."""
    distances = jnp.fmin(jnp.minimum(genome, 1 - genome), jnp.abs(genome - _zeros(space)))
    return jnp.maximum(distances, _NEAREST) / 2


def _zeros(space: Space) -> Array:
    """The gene at which each variable is 0, or NaN if its scale is not linear."""
    genes = [
        jnp.broadcast_to(
            each.encode(0 * each.low) if type(each) is Real and not each.log else jnp.nan, each.gene_shape
        )
        for each in space.variables
    ]
    return jnp.concatenate([part.ravel() for part in genes]).astype(space.dtype)
