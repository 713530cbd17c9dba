"""An algorithm's population, as the user sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator
from jaxga.core.ranking import is_feasible


class Members(NamedTuple):
    """A population, with a row for each member.

    Attributes:
        x: The points, with the structure of the bounds.
        fun: Their values. It is NaN where a point is infeasible, has failed or has not been evaluated.
    """

    x: Any
    fun: Array


def members_of(algorithm: Algorithm, state: Any, evaluator: Evaluator) -> Members:
    if evaluator.objectives:
        scored, present = algorithm.scored_members(state, evaluator)
        return Members(scored.points, jnp.where(present[:, None], scored.values, jnp.nan))
    members = algorithm.members(state)
    values = jnp.where(is_feasible(members.costs), evaluator.sign * members.costs, jnp.nan)
    return Members(jax.vmap(evaluator.space.decode)(members.genomes), values)
