"""What a run has spent, and the best point that it has found."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.core import ranking
from jaxga.core.constraint_scales import ConstraintScales
from jaxga.core.gaps import Gaps
from jaxga.pytree import Count, Module, static
from jaxga.spaces import Space


class Best(Module):
    """The best point evaluated. `value` is in the user's sign and units."""

    cost: Array
    genome: Array
    x: Any
    value: Array
    violation: Array
    constraints: Array | None = None
    terms: Array | None = None  # several objectives

    @classmethod
    def blank(cls, space: Space, sign: int, constraints: int | None, objectives: int) -> "Best":
        dtype = space.dtype
        genome, worst = jnp.zeros(space.size, dtype), jnp.asarray(jnp.inf, dtype)
        best = cls(worst, genome, space.decode(genome), sign * worst, jnp.zeros((), dtype))
        if constraints is not None:
            best = best.replace(violation=worst, constraints=jnp.full(constraints, jnp.nan, dtype))
        return best.replace(terms=jnp.full(objectives, worst)) if objectives else best

    def rescaled(self, before: ConstraintScales | None, now: ConstraintScales | None) -> "Best":
        """With the cost that it has once a constraint has been measured."""
        if before is None or now is None or self.constraints is None:
            return self
        cost = ranking.ranked(self.cost, self.violation, now.violation(self.constraints))
        changed = jnp.any(now.sizes != before.sizes) & ~jnp.isnan(cost)
        return self.replace(cost=jnp.where(changed, cost, self.cost))


class Tally(Module):
    """What a run has spent and found. Every evaluation takes one tally and returns the next."""

    best: Best
    evaluations: Array
    gradients: Array
    active: Array  # False where `vmap` runs code that this run is not meant to run
    halted: Array  # a host function failed or was interrupted
    noise_seed: Array
    scales: ConstraintScales | None = dataclasses.field(default=None, kw_only=True)
    gaps: Gaps | None = dataclasses.field(default=None, kw_only=True)  # of a fit
    failures: Count = dataclasses.field(default=0, kw_only=True)  # evaluations that gave NaN
    lost: Any = dataclasses.field(default=False, kw_only=True)  # a call timed out, or its worker died
    # Of the `args` of the last step, if `Search.step` can be given others. Those of the search itself have 0.
    args_hash: Array | None = dataclasses.field(default=None, kw_only=True)
    is_former: bool = static(default=False, kw_only=True)  # see `Evaluator.is_former`

    def plain(self) -> "Tally":
        """Without what a subclass adds."""
        return Tally(**{name: getattr(self, name) for name in Tally.__annotations__})
