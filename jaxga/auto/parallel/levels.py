"""Which restarts to run in parallel, and which of them get workers first.

A restart's level is the growth of its populations, or `LOCAL_ONLY` if it uses only local searches.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.algorithms.growth import FIRST_REPEATED_GROWTH
from jaxga.pytree import Module

LOCAL_ONLY, VACANT = -1, -2
_NEVER = 2**10
_LOCAL_ONLY_COPIES = 3  # enough restarts to agree on a unimodal objective
_COPIES_PER_LEVEL = 2  # this many restarts of a level begin before one of the next level, which takes longer


class LevelSchedule(Module):
    """The level that is expected to reach the best value next."""

    level: Array
    misses: Array  # restarts at this level or above that have missed the best value since the level was set
    unimodal: Array  # only local searches have been needed so far

    def after(self, level: Array, missed: Array, improves: Array, patience: int) -> "LevelSchedule":
        """Update after a restart has ended. The level that found a new best is likeliest to find it again."""
        repeated = level >= FIRST_REPEATED_GROWTH
        misses = self.misses + (missed & (level >= self.level))
        rising = misses >= jnp.where(self.level < FIRST_REPEATED_GROWTH, 1, patience)
        return self.replace(
            level=jnp.where(improves & repeated, level, self.level + rising),
            misses=misses * ~(rising | (repeated & ~missed)),
        )

    def waits(self, levels: Array, copies: Array) -> Array:
        """The priority of a further restart at each level. Lower values come first."""
        above = jnp.where(levels == LOCAL_ONLY, ~self.unimodal, jnp.abs(levels - self.level) + self.unimodal)
        return _COPIES_PER_LEVEL * above + copies

    def choose(self, levels: Array) -> Array:
        """The level that is needed most, given the levels of the running restarts."""
        options = jnp.append(np.int32(LOCAL_ONLY), self.level + jnp.arange(len(levels), dtype=np.int32))
        most = (
            jnp.where(options < FIRST_REPEATED_GROWTH, 1, _NEVER)
            .at[0]
            .set(_LOCAL_ONLY_COPIES * self.unimodal)
        )
        copies = jnp.sum(options[:, None] == levels, axis=1, dtype=np.int32)
        return options[jnp.argmin(jnp.where(copies < most, self.waits(options, copies), _NEVER))]


def earlier_copies(levels: Array, numbers: Array) -> Array:
    return jnp.sum((levels[:, None] == levels) & (numbers[:, None] > numbers), axis=1, dtype=np.int32)


def shares(wanted: Array, order: Array, workers: int, whole: int) -> Array:
    """The number of workers for each restart, served in `order`.

    A request for up to `whole` points gets all of its workers or none.
    """

    def serve(left: Array, wanted: Array) -> tuple[Array, Array]:
        given = jnp.where((wanted <= whole) & (wanted > left), 0, jnp.minimum(wanted, left))
        return left - given, given

    return lax.scan(serve, jnp.int32(workers), wanted[order])[1][jnp.argsort(order)]
