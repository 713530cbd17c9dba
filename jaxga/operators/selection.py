"""Choosing parents."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.checks import check_number, check_size
from jaxga.core.population import take
from jaxga.fusion import compute_once
from jaxga.pytree import Module, Scalar, static


class Selection(Module):
    def __call__(self, key: Array, costs: Array, count: int) -> Array:
        """The indices of `count` parents, drawn with replacement. Lower costs are better."""
        raise NotImplementedError


class Tournament(Selection):
    """The best of `size` members drawn with replacement."""

    size: int = static(default=2)

    def __post_init__(self) -> None:
        check_size("size", self.size, high=64)

    def __call__(self, key: Array, costs: Array, count: int) -> Array:
        winners, *rounds = random.integers(key, (self.size, count), len(costs))
        for challengers in rounds:
            winners = jnp.where(take(costs, challengers) < take(costs, winners), challengers, winners)
        return compute_once(winners)


class LinearRank(Selection):
    """Chances that fall linearly with rank, from `pressure` times the average to `2 - pressure` times.

    Tied members share their mean rank.
    """

    pressure: Scalar = 2.0

    def __post_init__(self) -> None:
        check_number("pressure", self.pressure, low=1, high=2)

    def __call__(self, key: Array, costs: Array, count: int) -> Array:
        # That distribution is a contest between two different members, which the better wins with
        # probability pressure / 2. It needs no sort.
        size = len(costs)
        first_key, second_key, luck_key = jax.random.split(key, 3)
        first = random.integers(first_key, (count,), size)
        second = (first + 1 + random.integers(second_key, (count,), size - 1)) % size
        upset = jax.random.uniform(luck_key, (count,), np.float32) >= self.pressure / 2
        return jnp.where((take(costs, second) < take(costs, first)) != upset, second, first)


class Roulette(Selection):
    """Chances in proportion to how much better than the worst finite member each one is."""

    def __call__(self, key: Array, costs: Array, count: int) -> Array:
        finite = jnp.isfinite(costs)
        margins = jnp.where(finite, jnp.max(jnp.where(finite, costs, -jnp.inf)) / 2 - costs / 2, 0)
        return spin(key, jnp.where(jnp.any(margins > 0), margins, finite), count)


def spin(key: Array, weights: Array, count: int) -> Array:
    """`count` indices with chances in proportion to `weights`, or equal if those are all zero."""
    largest = jnp.max(weights)
    edges = jnp.cumsum(jnp.where(largest > 0, weights / largest, 1))
    balls = jax.random.uniform(key, (count,), edges.dtype) * edges[-1]
    method = "compare_all" if len(weights) <= 128 else "scan"
    return jnp.minimum(jnp.searchsorted(edges, balls, side="right", method=method), len(weights) - 1)
