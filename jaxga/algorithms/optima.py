"""The local optima at which the restarts of a search have ended, told apart by value and by place."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import MANY_GENES, Evaluator
from jaxga.core.observation import rounding
from jaxga.pytree import Module, select
from jaxga.spaces import Space

KEPT = 8  # values
_PLACES, _PLACES_WITH_MANY_GENES = 16, 4
AGREEING_RESOLUTIONS = 3  # values within this many resolutions of each other count as one optimum
_NEARBY, _MOST_BLUR = 0.01, 0.25  # distances, as fractions of the box's width


class LocalOptima(Module):
    """The distinct local optima that restarts have reached, best first, along a leading axis.

    A batch and a traced result have a fixed number of entries, and the unused ones have no hits.

    Attributes:
        x: A point for each, with the structure of the bounds.
        fun: Their values. Unused entries are +inf, or -inf when maximising.
        hits: How many restarts ended at each.
    """

    x: Any
    fun: Array
    hits: Array


class Ends(Module):
    """The best distinct ends of restarts, unsorted. A subclass says which ends count as the same."""

    genomes: Array
    costs: Array
    resolutions: Array
    hits: Array

    @property
    def leader(self) -> Array:
        return jnp.argmin(self.costs)

    def reported(self, evaluator: Evaluator) -> LocalOptima:
        order = jnp.argsort(self.costs)
        costs, feasible = self.costs[order], evaluator.is_feasible(self.costs[order])
        return LocalOptima(
            x=jax.vmap(evaluator.space.decode)(self.genomes[order]),
            fun=evaluator.sign * jnp.where(feasible, costs, jnp.inf),
            hits=self.hits[order] * feasible,
        )

    def _have_value(self, cost: Array, resolution: Array) -> Array:
        gaps = jnp.where(self.costs == cost, 0, jnp.abs(self.costs - cost))
        # Compare at the resolution of the higher value, since that restart may have stopped short.
        unresolved = jnp.nan_to_num(jnp.where(cost < self.costs, self.resolutions, resolution), posinf=0)
        return (self.hits > 0) & (gaps <= jnp.maximum(AGREEING_RESOLUTIONS * unresolved, 8 * rounding(cost)))

    def _with_end(self, same: Array, genome: Array, cost: Array, resolution: Array) -> tuple[Self, Array]:
        """Count it with the best entry that is the `same`, or replace the worst. Also marks that entry."""
        known = jnp.any(same)
        worst = jnp.argmax(jnp.where(self.hits > 0, jnp.nan_to_num(self.costs), jnp.inf))
        slot = jnp.where(known, jnp.argmin(jnp.where(same, self.costs, jnp.inf)), worst)
        here = (jnp.arange(len(same)) == slot) & (known | (self.hits == 0) | (cost < self.costs))
        better = here & (~known | (cost < self.costs))
        return self.replace(
            genomes=select(better[:, None], genome, self.genomes),
            costs=select(better, cost, self.costs),
            resolutions=select(better, resolution, self.resolutions),
            hits=jnp.where(here, self.hits * known + 1, self.hits),
        ), here

    def _are_near(self, genome: Array, space: Space, blur: Array) -> Array:
        """In every real gene. `blur` is the distance within which noise hides the position of an optimum."""
        distances = jnp.max(jnp.where(space.levels == 0, jnp.abs(self.genomes - genome), 0), axis=-1)
        return distances <= jnp.clip(blur, _NEARBY, _MOST_BLUR)


def _unused(rows: int, space: Space) -> tuple[Array, Array, Array, Array]:
    unknown = jnp.full(rows, jnp.inf, space.dtype)
    return jnp.zeros((rows, space.size), space.dtype), unknown, unknown, jnp.zeros(rows, np.int32)


class Optima(Ends):
    """One entry for each value."""

    descents: Array  # the hits that improved on their start; only these count as evidence
    nearby: Array  # the descents that ended at the same point, and not only at the same value

    @classmethod
    def empty(cls, space: Space) -> "Optima":
        *_, none = unused = _unused(KEPT, space)
        return cls(*unused, none, none)

    def is_beaten_by(self, cost: Array) -> Array:
        """Whether `cost` is below the best value by too much to count as the same optimum."""
        lowest = self.costs[self.leader]
        slack = jnp.maximum(AGREEING_RESOLUTIONS * self.resolutions[self.leader], 8 * rounding(lowest))
        return cost < lowest - jnp.nan_to_num(slack, posinf=0)

    def add(
        self,
        genome: Array,
        cost: Array,
        resolution: Array,
        descended: Array,
        space: Space,
        blur: Array,
        confirms: Any = False,
    ) -> "Optima":
        """Record where a restart ended.

        `confirms` says that the restart was stopped early because it was converging to the best value.
        """
        same = self._have_value(cost, resolution) | (confirms & (jnp.arange(KEPT) == self.leader))
        (added, here), known = self._with_end(same, genome, cost, resolution), jnp.any(same)
        is_near = self._are_near(genome, space, blur) | ~known
        return added.replace(
            descents=jnp.where(here, self.descents * known + descended, self.descents),
            nearby=jnp.where(here, self.nearby * known + (descended & is_near), self.nearby),
        )


class Places(Ends):
    """One entry for each point."""

    @classmethod
    def empty(cls, space: Space) -> "Places":
        return cls(*_unused(room_for_places(space.size), space))

    def add(
        self, genome: Array, cost: Array, resolution: Array, space: Space, blur: Array, confirms: Any = False
    ) -> "Places":
        same = self.matches(genome, cost, resolution, space, blur, confirms)
        return self._with_end(same, genome, cost, resolution)[0]

    def matches(
        self, genome: Array, cost: Array, resolution: Array, space: Space, blur: Array, confirms: Any = False
    ) -> Array:
        """Which entries are the same optimum as this end."""
        same = (self._have_value(cost, resolution) | (confirms & (self.hits > 0))) & self._are_near(
            genome, space, blur
        )
        if not space.is_real:  # several genomes can stand for one discrete point
            points = jax.vmap(lambda each: space.flat(space.decode(each)))(jnp.vstack([genome, self.genomes]))
            same &= jnp.all((points[1:] == points[0]) | (space.kinds == "real"), axis=1)
        return same


def room_for_places(genes: int) -> int:
    return _PLACES if genes <= MANY_GENES else _PLACES_WITH_MANY_GENES
