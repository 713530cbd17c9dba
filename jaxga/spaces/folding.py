"""A smooth map from all positions to the unit box, under which an optimum on a bound is an ordinary one."""

import jax.numpy as jnp
from jax import Array

from jaxga.spaces.space import Space

MARGIN = 0.05  # of the box's width: how far on each side of a bound the map bends


def fold(position: Array) -> Array:
    """The genome at a position. It reaches a bound at `MARGIN` beyond it, and stays there."""
    position = jnp.clip(position, -MARGIN, 1 + MARGIN)
    near_low, near_high = (position + MARGIN) ** 2, (position - 1 - MARGIN) ** 2
    inner = jnp.where(position > 1 - MARGIN, 1 - near_high / (4 * MARGIN), position)
    return jnp.where(position < MARGIN, near_low / (4 * MARGIN), inner)


def unfold(genome: Array) -> Array:
    inner = jnp.where(genome > 1 - MARGIN, 1 + MARGIN - jnp.sqrt(4 * MARGIN * (1 - genome)), genome)
    return jnp.where(genome < MARGIN, jnp.sqrt(4 * MARGIN * genome) - MARGIN, inner)


def folded(position: Array, space: Space) -> Array:
    """An open space has no bounds to bend at."""
    return position if space.is_open else fold(position)


def unfolded(genome: Array, space: Space) -> Array:
    return genome if space.is_open else unfold(genome)
