"""The landmark matrix: which of some scattered points the search has yet to come near."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.core.population import take
from jaxga.matrices.size import columns
from jaxga.pytree import Module, Scalar


class Sites(Module):
    """A Latin hypercube of landmarks, (n, l), each `open` until a point falls in the cube around it."""

    positions: Array
    reach: Array  # half the cube's side along each gene
    open: Array

    @classmethod
    def scattered(cls, key: Array, free: Array, landmarks: int | None, radius: Scalar | None) -> "Sites":
        """By default the cubes' volumes add up to the box. A gene that is not `free` is always in reach."""
        count = columns("landmarks", landmarks, len(free))
        ranks = jnp.argsort(jax.random.bits(key, (len(free), count), np.uint32), axis=1)
        if radius is None:
            radius = 0.5 * count ** (-1 / jnp.maximum(jnp.sum(free), 1))
        positions = (ranks.astype(np.float32) + 0.5) / count
        return cls(positions, jnp.where(free, radius, 1).astype(np.float32), jnp.ones(count, bool))

    def record(self, genomes: Array, valid: Array) -> Self:
        # A point costs a pass over the whole matrix, so the loop skips masked points and a finished matrix.
        def visit(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, unvisited = carry
            index = jnp.argmax(waiting)
            distances = jnp.abs(take(genomes, index).astype(np.float32)[:, None] - self.positions)
            return waiting.at[index].set(False), unvisited & jnp.any(distances > self.reach[:, None], axis=0)

        start = valid & jnp.any(self.open), self.open
        return self.replace(open=lax.while_loop(lambda carry: jnp.any(carry[0]), visit, start)[1])

    def locate(self, key: Array, indices: Array, dtype: np.dtype) -> Array:
        """For each landmark, a uniform point of its cube within the box."""
        centres = self.positions[:, indices].T.astype(dtype)
        low, high = jnp.maximum(centres - self.reach, 0), jnp.minimum(centres + self.reach, 1)
        return jnp.minimum(low + (high - low) * jax.random.uniform(key, centres.shape, dtype), high)
