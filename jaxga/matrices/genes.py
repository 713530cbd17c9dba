"""The gene matrix: how often each part of each axis has been visited."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.matrices.size import columns
from jaxga.pytree import Count, Module

# Counts are int16, since the matrix is most of a run's state. These limits keep a block from overflowing one.
MAX_VISITS = 1_000
MAX_BLOCK = 30_000


class Cells(Module):
    """Visits to each cell of each gene, (n, m). A cell is open until it has had `visits` of them."""

    counts: Array
    visits: Array

    @classmethod
    def empty(cls, free: Array, cells: int | None, visits: Count) -> "Cells":
        """A matrix in which only the genes that are not `free` have closed cells."""
        shape = len(free), columns("cells", cells, len(free))
        visits = jnp.asarray(visits).astype(np.int16)
        return cls(jnp.broadcast_to(jnp.where(free, 0, visits)[:, None], shape), visits)

    @property
    def open(self) -> Array:
        """Which cells are open, gene after gene."""
        return (self.counts < self.visits).ravel()

    def record(self, genomes: Array, valid: Array) -> Self:
        genes, cells = self.counts.shape
        places = jnp.clip((genomes * cells).astype(np.int32), 0, cells - 1) + cells * np.arange(genes)
        steps = jnp.broadcast_to(valid[:, None], places.shape).astype(np.int16)
        counts = self.counts.ravel()
        for start in range(0, len(genomes), MAX_BLOCK):
            block = slice(start, start + MAX_BLOCK)
            counts = counts.at[places[block].astype(np.int32)].add(steps[block], mode="promise_in_bounds")
            counts = jnp.minimum(counts, self.visits)
        return self.replace(counts=counts.reshape(genes, cells))

    def locate(self, key: Array, indices: Array, dtype: np.dtype) -> tuple[Array, Array]:
        """For each index into `open`, the gene and a uniform value in that cell."""
        cells = self.counts.shape[1]
        return indices // cells, (indices % cells + jax.random.uniform(key, indices.shape, dtype)) / cells
