"""Making a child from two parents."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.checks import check_number, check_size
from jaxga.operators.context import Context
from jaxga.pytree import Module, Scalar, static
from jaxga.spaces.discrete import ranks


class Crossover(Module):
    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        """A child in the unit box for each row of the parents, (n, d).

        Swapping the parents under the same key gives its sibling.
        """
        raise NotImplementedError


class Blend(Crossover):
    """BLX-α: each gene is uniform between the parents', and `alpha` of their distance beyond each."""

    alpha: Scalar = 0.5

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, low=0)

    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        share = jax.random.uniform(key, first.shape, first.dtype) * (1 + 2 * self.alpha) - self.alpha
        return jnp.clip(first + share * (second - first), 0, 1)


class SBX(Crossover):
    """Simulated binary crossover. A larger `eta` keeps each gene closer to one parent's or the other's."""

    eta: Scalar = 15.0

    def __post_init__(self) -> None:
        check_number("eta", self.eta, low=0)

    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        spread_key, side_key = jax.random.split(key)
        draw = jax.random.uniform(spread_key, first.shape, first.dtype)
        spread = jnp.where(draw <= 0.5, 2 * draw, 0.5 / (1 - draw)) ** (1 / (self.eta + 1))
        spread = jnp.where(random.coins(side_key, (len(first), first.shape[1])), spread, -spread)
        return jnp.clip((first + second + spread * (first - second)) / 2, 0, 1)


class Uniform(Crossover):
    """Each gene is one parent's or the other's, by a fair coin."""

    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        return jnp.where(random.coins(key, (len(first), first.shape[1])), second, first)


class MultiPoint(Crossover):
    """Changes parent at `points` different cuts, or at every gap of a genome that has fewer."""

    points: int = static(default=2)

    def __post_init__(self) -> None:
        check_size("points", self.points)

    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        count, size = first.shape
        points = min(self.points, size - 1)
        if points > 4:
            cuts = ranks(jax.random.uniform(key, (count, size - 1))) < points
            return jnp.where(jnp.cumsum(jnp.pad(cuts, ((0, 0), (1, 0))), axis=1) % 2 == 1, second, first)
        # Floyd's sampling draws a few different gaps without ranking them all.
        gaps: list[Array] = []
        swapped = jnp.zeros(first.shape, bool)
        for index, last in enumerate(range(size - points, size)):
            gap = 1 + random.integers(jax.random.fold_in(key, index), (count, 1), last)
            for earlier in gaps:
                gap = jnp.where(gap == earlier, last, gap)
            gaps.append(gap)
            swapped ^= jnp.arange(size) >= gap
        return jnp.where(swapped, second, first)


class Line(Crossover):
    """Half of the children are made as by `Uniform`, and half lie on the line through both parents.

    The first kind solves separable problems, and the second follows valleys that no axis does. The line
    runs `reach` times the parents' distance beyond each. It draws few random bits, so it is fast.
    """

    reach: Scalar = 1.0

    def __post_init__(self) -> None:
        check_number("reach", self.reach, low=0)

    def __call__(self, key: Array, first: Array, second: Array, context: Context) -> Array:
        count, size = first.shape
        gene_key, share_key = jax.random.split(key)
        draw = jax.random.uniform(share_key, (count, 1), np.float32).astype(first.dtype) * 2
        # Products in place of `where`, which a CPU runs as branches that it cannot predict.
        along, coins = draw * (1 + 2 * self.reach) - self.reach, random.coins(gene_key, (count, size))
        share = (draw < 1) * along + (draw >= 1).astype(first.dtype) * coins
        return jnp.clip(first + share * (second - first), 0, 1)
