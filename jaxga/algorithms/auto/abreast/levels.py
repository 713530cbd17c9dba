"""Which epochs to run side by side, and which of them get workers first.

An epoch's level is the growth of its populations, or `CALM` if it has only descents.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.algorithms.restarts import FIRST_REPEATED_GROWTH
from jaxga.pytree import Module

CALM, VACANT = -1, -2
_NEVER = 2**10
_CALM_COPIES = 3  # enough to agree on a bowl
_COPIES_PER_LEVEL = 2  # of one level are begun before the first of the next, whose epochs last longer


class Ladder(Module):
    """The level from which the next hit is expected."""

    level: Array
    misses: Array  # at it or above, since it was reached
    calm: Array  # descents alone have served so far

    def after(self, level: Array, missed: Array, overtook: Array, patience: int) -> "Ladder":
        """Once an epoch has ended. What has found a record is the likeliest to find it again."""
        repeated = level >= FIRST_REPEATED_GROWTH
        misses = self.misses + (missed & (level >= self.level))
        rising = misses >= jnp.where(self.level < FIRST_REPEATED_GROWTH, 1, patience)
        return self.replace(
            level=jnp.where(overtook & repeated, level, self.level + rising),
            misses=misses * ~(rising | (repeated & ~missed)),
        )

    def waits(self, levels: Array, copies: Array) -> Array:
        """How far down the list of needs a further copy of each level comes."""
        above = jnp.where(levels == CALM, ~self.calm, jnp.abs(levels - self.level) + self.calm)
        return _COPIES_PER_LEVEL * above + copies

    def choose(self, levels: Array) -> Array:
        """The level that is needed most, beside those under way."""
        options = jnp.append(np.int32(CALM), self.level + jnp.arange(len(levels), dtype=np.int32))
        most = jnp.where(options < FIRST_REPEATED_GROWTH, 1, _NEVER).at[0].set(_CALM_COPIES * self.calm)
        copies = jnp.sum(options[:, None] == levels, axis=1, dtype=np.int32)
        return options[jnp.argmin(jnp.where(copies < most, self.waits(options, copies), _NEVER))]


def earlier_copies(levels: Array, numbers: Array) -> Array:
    return jnp.sum((levels[:, None] == levels) & (numbers[:, None] > numbers), axis=1, dtype=np.int32)


def shares(wanted: Array, order: Array, workers: int, whole: int) -> Array:
    """The workers of each epoch, served in `order`. An order of up to `whole` points is never split."""

    def serve(left: Array, wanted: Array) -> tuple[Array, Array]:
        given = jnp.where((wanted <= whole) & (wanted > left), 0, jnp.minimum(wanted, left))
        return left - given, given

    return lax.scan(serve, jnp.int32(workers), wanted[order])[1][jnp.argsort(order)]
