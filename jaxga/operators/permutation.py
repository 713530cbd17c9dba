"""Operators for genomes that are one permutation."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import random
from jaxga.checks import check_number
from jaxga.operators.context import Context
from jaxga.operators.crossover import Crossover
from jaxga.operators.mutation import Mutation
from jaxga.pytree import Scalar
from jaxga.spaces.discrete import from_level, ranks


class Order(Crossover):
    """With probability `rate`, a stretch of the first parent is put in the order that the second gives it."""

    rate: Scalar = 0.5

    def __post_init__(self) -> None:
        check_number("rate", self.rate, low=0, high=1)

    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        count, size = first.shape
        stretch_key, rate_key = jax.random.split(key)
        start, end = _stretch(stretch_key, count, size)
        places, own = jnp.arange(size), ranks(first)
        rows = jnp.arange(count)[:, None]
        place_in_second = jnp.zeros_like(own).at[rows, ranks(second)].set(places.astype(own.dtype))
        inside = (places >= start) & (places <= end) & (jax.random.uniform(rate_key, (count, 1)) < self.rate)
        # Entries before and after the stretch get keys that keep them where they are.
        keys = jnp.where(inside, place_in_second[rows, own], jnp.where(places < start, -1, size))
        child = jnp.zeros_like(own).at[rows, ranks(keys.astype(first.dtype))].set(own)
        return from_level(child.astype(first.dtype), size)


class Rearrange(Mutation):
    """Reverses a stretch (half of the time), swaps its ends, or rotates it, which moves a piece elsewhere."""

    def __call__(self, key: Array, genomes: Array, context: Context) -> Array:
        count, size = genomes.shape
        stretch_key, kind_key, turn_key = jax.random.split(key, 3)
        start, end = _stretch(stretch_key, count, size)
        places, length = jnp.arange(size), end - start + 1
        kind = random.integers(kind_key, (count, 1), 8)
        any_turn = 1 + random.integers(turn_key, (count, 1), length - 1)
        turn = jnp.where(kind == 5, 1, jnp.where(kind == 6, length - 1, any_turn))
        mirrored = start + end - places
        swapped = jnp.where((places == start) | (places == end), mirrored, places)
        rotated = start + (places - start + turn) % length
        source = jnp.where(kind < 4, mirrored, jnp.where(kind == 4, swapped, rotated))
        return jnp.take_along_axis(genomes, jnp.where((places >= start) & (places <= end), source, places), 1)


def _stretch(key: Array, count: int, size: int) -> tuple[Array, Array]:
    """The ends of a stretch of at least two places, for each row."""
    one_key, other_key = jax.random.split(key)
    one = random.integers(one_key, (count, 1), size)
    other = (one + 1 + random.integers(other_key, (count, 1), size - 1)) % size
    return jnp.minimum(one, other), jnp.maximum(one, other)
