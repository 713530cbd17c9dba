"""The landmark matrix: which of some scattered points the search has yet to come near."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
        # Gene by gene, since a CPU vectorises this loop's body but not a reduction over all three axes.
        def narrow(near: Array, axis: tuple[Array, Array, Array]) -> tuple[Array, None]:
            genes, positions, reach = axis
            return near & (jnp.abs(genes[:, None] - positions) <= reach), None

        axes = genomes.T.astype(np.float32), self.positions, self.reach
        near, _ = lax.scan(narrow, valid[:, None] & self.open, axes, unroll=2)
        return self.replace(open=self.open & ~jnp.any(near, axis=0))

    def locate(self, key: Array, indices: Array, dtype: np.dtype) -> Array:
        """For each landmark, a uniform point of its cube within the box."""
        centres = self.positions[:, indices].T.astype(dtype)
        low, high = jnp.maximum(centres - self.reach, 0), jnp.minimum(centres + self.reach, 1)
        return jnp.minimum(low + (high - low) * jax.random.uniform(key, centres.shape, dtype), high)
