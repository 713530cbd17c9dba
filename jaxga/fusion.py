"""Keeping XLA from computing a value again in every loop that reads it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BARRIER_HOLDS = jax.__version_info__ >= (0, 12)


def compute_once(array: Array) -> Array:
    """The same array, computed in a loop of their own.

    XLA takes plain arithmetic for free and copies it into each consumer. That multiplies compile time,
    and repeats a draw that belongs to a whole genome for each of its genes.
    """
    if array.dtype == bool:
        return compute_once(array.astype(np.int32)) > 0
    if _BARRIER_HOLDS:
        return lax.optimization_barrier(array)
    # Older CPU compilers drop the barrier but do not copy a division, and cannot see that this one is by 1.
    words = lax.bitcast_convert_type(array, f"uint{8 * array.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.div(words, jnp.maximum(words & 1, 1)), array.dtype)
