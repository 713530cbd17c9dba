"""The size of each constraint, so that constraints in different units can be weighed together."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.pytree import Module

_WIDE = 0.01  # of the box's width: a narrower block, as around a guess, says nothing of typical values
_ACTIVE, _ACTIVE_ROUNDINGS = 1e-6, 500  # a constraint within this share of its size is at its limit


class ConstraintScales(Module):
    """Each constraint is measured once, in the first wide block of a run in which it varies."""

    sizes: Array  # a typical magnitude, or 0 until then
    scarce: Array  # that block had no feasible point

    @classmethod
    def blank(cls, count: int, dtype: Any) -> "ConstraintScales":
        return cls(jnp.zeros(count, dtype), jnp.bool_(False))

    def after(self, genomes: Array, constraints: Array, valid: Array) -> "ConstraintScales":
        usable = valid[:, None] & jnp.isfinite(constraints)
        wide = jnp.any(_ranges(genomes, valid[:, None]) > _WIDE)
        new = wide & (self.sizes == 0) & (_ranges(constraints, usable) > 0)
        # Roots keep one huge value from setting the size.
        sizes = jnp.mean(jnp.sqrt(jnp.abs(constraints)), axis=0, where=usable) ** 2
        scarce = ~jnp.any(valid & jnp.all(constraints <= 0, axis=1))
        return ConstraintScales(
            jnp.where(new, sizes, self.sizes), jnp.where(jnp.any(new), scarce, self.scarce)
        )

    def violation(self, constraints: Array, slack: Any = 0) -> Array:
        """The sum along the last axis of what exceeds `slack`, in shares of each constraint's size."""
        return jnp.sum(jnp.maximum(self.relative(constraints) - slack * self.scarce, 0), axis=-1)

    def is_active(self, constraints: Array) -> Array:
        within = max(_ACTIVE, _ACTIVE_ROUNDINGS * float(jnp.finfo(constraints.dtype).eps))
        return (constraints <= 0) & (constraints >= -within * self.sizes)

    def relative(self, constraints: Array) -> Array:
        return constraints / jnp.where(self.sizes > 0, self.sizes, 1)


def _ranges(rows: Array, where: Array) -> Array:
    return jnp.max(jnp.where(where, rows, -jnp.inf), axis=0) - jnp.min(
        jnp.where(where, rows, jnp.inf), axis=0
    )
