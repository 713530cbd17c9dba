"""Where to look again when a search ends against a bound.

A box that is far too wide squeezes the answer into a sliver, at much the same place in each variable's range,
and leaves the rest to lesser fits in which some variable runs off to a bound. The variables that did not
run off tell where the sliver is, so no place in the box is favoured.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.population import take
from jaxga.spaces import Space

# All are shares of the box's width.
_ON_BOUND, _NEAR_BOUND = 1e-6, 1e-3
_WIDEST, _NARROWEST = 0.1, 3e-4


def has_run_off(genome: Array, space: Space) -> Array:
    """Whether some genes are at a bound, and others are not."""
    margins = _margins(genome, space)
    return jnp.any(margins < _NEAR_BOUND) & jnp.any(margins > _ON_BOUND)


def draw_sliver(key: Array, genome: Array, space: Space) -> tuple[Array, Array]:
    """A place for every gene, which is that of one inner gene of `genome`, and a radius of any scale."""
    choice, depth = jax.random.uniform(key, (2,), np.float32).astype(space.dtype)
    inner = _margins(genome, space) > _ON_BOUND
    gene = jnp.argmax(jnp.cumsum(inner) > choice * jnp.sum(inner))
    return take(genome, gene), _WIDEST * (_NARROWEST / _WIDEST) ** depth


def _margins(genome: Array, space: Space) -> Array:
    """Each gene's distance to its nearer bound; NaN for a fixed gene, which is neither inner nor outer."""
    return jnp.where(space.free, jnp.minimum(genome, 1 - genome), jnp.nan)
