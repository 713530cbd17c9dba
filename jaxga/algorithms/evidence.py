"""What the epochs of a search have found."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.observation import rounding
from jaxga.pytree import Module, select
from jaxga.spaces import Space

KEPT = 8
AGREEING_RESOLUTIONS = 3  # two values that differ by no more are one optimum
_NEARBY, _DISTANT = 0.01, 0.25  # of the box's width


class Evidence(Module):
    """The outcome of a search's finished epochs.

    Attributes:
        epochs: How many there were.
        agreeing: How many of them ended at the best value.
        x: The best eight distinct values' points, best first, with a leading axis.
        fun: Those values. Unused entries hold the worst infinity.
        hits: How many epochs ended at each; 0 for an unused entry.
    """

    epochs: Array
    agreeing: Array
    x: Any
    fun: Array
    hits: Array

    def describe(self) -> str:
        others = np.asarray(self.fun)[1:][np.asarray(self.hits)[1:] > 0]
        text = f"{int(self.agreeing)} of {int(self.epochs)} epochs ended at the best value"
        return text + (
            "; others at " + ", ".join(f"{value:.6g}" for value in others[:4]) if len(others) else ""
        )

    def interpret(self, improving: bool) -> str:
        """What it suggests of a search that was cut short. `improving` if the last epoch has the best."""
        epochs, agreeing, hits = int(self.epochs), int(self.agreeing), np.asarray(self.hits)
        if improving or not hits.any():
            return "No finished epoch has reached the best value, so the search was still making progress."
        found = f"{max(agreeing, 1)} of {epochs} epochs ended at the best value"
        if agreeing > 1:
            return (
                f"{found}, so it may well be the optimum, but that is less evidence than the rule asks for."
            )
        if epochs == 1:
            return "Only one epoch has ended, so little is known of other valleys."
        if 2 * hits[hits > 1].sum() > epochs:
            return (
                f"{found}, and most others met at lesser ones: it is a narrow optimum, and there may be more."
            )
        return f"{found}, and most values were seen only once, so better ones are probably still unseen."


class Optima(Module):
    """The best distinct values at which epochs have ended, in no order."""

    genomes: Array
    costs: Array
    resolutions: Array
    hits: Array
    descents: Array  # hits that came down from a higher start, and so are evidence
    nearby: Array  # descents that also ended at the same place

    @classmethod
    def empty(cls, space: Space) -> "Optima":
        unknown, none = jnp.full(KEPT, jnp.inf, space.dtype), jnp.zeros(KEPT, np.int32)
        return cls(jnp.zeros((KEPT, space.size), space.dtype), unknown, unknown, none, none, none)

    @property
    def leader(self) -> Array:
        return jnp.argmin(self.costs)

    def is_beaten_by(self, cost: Array) -> Array:
        """Whether a cost is lower than any that would agree with the best."""
        lowest = self.costs[self.leader]
        slack = jnp.maximum(AGREEING_RESOLUTIONS * self.resolutions[self.leader], 8 * rounding(lowest))
        return cost < lowest - jnp.nan_to_num(slack, posinf=0)

    def has_distant_rival(self, space: Space) -> Array:
        """Whether the second best value lies far from the best, and so in another funnel."""
        rivals = jnp.where((self.descents > 0) & (jnp.arange(KEPT) != self.leader), self.costs, jnp.inf)
        apart = _distances(self.genomes[jnp.argmin(rivals)], self.genomes[self.leader], space)
        return (jnp.min(rivals) < jnp.inf) & (apart > _DISTANT)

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
        """`blur` is the distance within which noise hides the place of an optimum.

        `confirms` says that the epoch was stopped on its way down to the best value.
        """
        gaps = jnp.where(self.costs == cost, 0, jnp.abs(self.costs - cost))
        # The higher of two values is the one that may have stopped short of the other.
        unresolved = jnp.nan_to_num(jnp.where(cost < self.costs, self.resolutions, resolution), posinf=0)
        same = (self.hits > 0) & (gaps <= jnp.maximum(AGREEING_RESOLUTIONS * unresolved, 8 * rounding(cost)))
        same |= confirms & (jnp.arange(KEPT) == self.leader)
        known, worst = (
            jnp.any(same),
            jnp.argmax(jnp.where(self.hits > 0, jnp.nan_to_num(self.costs), jnp.inf)),
        )
        slot = jnp.where(known, jnp.argmin(jnp.where(same, self.costs, jnp.inf)), worst)
        here = (jnp.arange(KEPT) == slot) & (known | (self.hits == 0) | (cost < self.costs))
        moved = _distances(self.genomes, genome, space) > jnp.clip(blur, _NEARBY, _DISTANT)
        better = here & (~known | (cost < self.costs))

        def counted(counts: Array, increment: Any) -> Array:
            return jnp.where(here, counts * known + increment, counts)

        return Optima(
            genomes=select(better[:, None], genome, self.genomes),
            costs=select(better, cost, self.costs),
            resolutions=select(better, resolution, self.resolutions),
            hits=counted(self.hits, 1),
            descents=counted(self.descents, descended),
            nearby=counted(self.nearby, descended & ~(known & moved)),
        )


def _distances(genomes: Array, genome: Array, space: Space) -> Array:
    """The largest difference in any real gene."""
    return jnp.max(jnp.where(space.levels == 0, jnp.abs(genomes - genome), 0), axis=-1)
