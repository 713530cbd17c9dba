"""Choices from uniform numbers, so that a block of moves needs only one draw of them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def below(draws: Array, count: Any) -> Array:
    """Whole numbers in [0, count)."""
    return jnp.minimum((draws * count).astype(np.int32), count - 1).clip(0)


def weighted(draws: Array, weights: Array) -> Array:
    """Indices into `weights`, each as likely as its weight."""
    totals = jnp.cumsum(weights)
    return jnp.sum(totals[:-1] <= draws[..., None] * totals[-1], axis=-1, dtype=np.int32)
