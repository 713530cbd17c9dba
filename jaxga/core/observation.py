"""What a rule is shown of each generation."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.pytree import Count, Module, Scalar


class Observation(Module):
    """One generation, in costs: lower is better, also when maximising.

    Attributes:
        generation: 0 for the first population.
        evaluations: Calls of the objective so far.
        best: The lowest cost so far, +inf before any finite value.
        costs: The population's costs, (n,). NaN appears as +inf.
        genomes: The population in the unit box, (n, d).
        sign: 1 when minimising and −1 when maximising, so that `sign * best` is in the user's sign.
        feasible: Whether `best` belongs to a feasible point. If not, it is huge and ranks the violation.
        signals: What else the algorithm tells, by name.
    """

    generation: Count
    evaluations: Count
    best: Array
    costs: Array
    genomes: Array
    sign: Scalar = 1.0
    feasible: bool | Array = True
    signals: dict[str, Array] = dataclasses.field(default_factory=dict)


class FrontObservation(Observation):
    """With several objectives. It refuses any rule that looks for one best value."""

    def __getattribute__(self, name: str) -> Any:
        if name in ("best", "costs"):
            raise ValueError(
                "stop needs a single best value, which several objectives do not have; leave it out, "
                "or use a budget: jaxga.stop.Generations, jaxga.stop.Evaluations or max_evaluations"
            )
        return super().__getattribute__(name)


def coarsest_resolution(scale: Array) -> Array:
    """Values that differ by more are different optima, if `scale` is the first spread of values."""
    return max(1e-8, 100 * float(jnp.finfo(scale.dtype).eps)) * scale


def rounding(cost: Array) -> Array:
    """The difference that rounding alone can make to a cost of this size."""
    return jnp.where(jnp.isfinite(cost), 4 * jnp.finfo(cost.dtype).eps * jnp.abs(cost), 0)
