"""Genomes with their costs."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga.pytree import Module
from jaxga.spaces import Space


class Population(Module):
    """Genomes (n, d) and costs (n,). Lower costs are better, and a member not yet evaluated costs +inf.

    Subclasses may add arrays with a row for each member, which then travel with it.
    """

    genomes: Array
    costs: Array

    @classmethod
    def unevaluated(cls, genomes: Array) -> "Population":
        return Population(genomes, jnp.full(len(genomes), jnp.inf, genomes.dtype))

    @property
    def size(self) -> int:
        return self.costs.shape[0]

    def take(self, indices: Array) -> Self:
        return jax.tree.map(lambda rows: take(rows, indices), self)

    def join(self, other: Self) -> Self:
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), self, other)

    def best(self, count: int) -> Self:
        """The `count` best members, best first. Of equals, the earlier comes first."""
        return self.take(lax.top_k(-self.costs, count)[1])

    def overwrite(self, where: Array, other: Self) -> Self:
        """Take the members of `other` in the marked rows. `other` may be a single member."""
        return jax.tree.map(
            lambda own, new: jnp.where(where.reshape(-1, *[1] * (own.ndim - 1)), new, own), self, other
        )


class Scored(Population):
    """Members with several objectives, (n, m). Their costs tell only how feasible they are.

    They keep the points that were evaluated, since decoding a genome again may round differently.
    """

    points: Any
    values: Array

    @classmethod
    def blank(cls, genomes: Array, space: Space, objectives: int) -> "Scored":
        values = jnp.full((len(genomes), objectives), jnp.inf, genomes.dtype)
        return cls(genomes, values[:, 0], jax.vmap(space.decode)(genomes), values)


def take(rows: Array, indices: Array) -> Array:
    """`rows[indices]` without the bounds checks, which cost as much as the gather."""
    return rows.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
