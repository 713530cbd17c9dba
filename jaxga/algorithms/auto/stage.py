"""What an epoch of `Auto` asks of a stage, and what stages tell one another."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.population import Population
from jaxga.pytree import Module, select
from jaxga.spaces import Space

CLOSE = 1e-3  # of the box's width: where to look around a point of whose surroundings nothing is known


class Lead(Module):
    """An evaluated point to be followed down to the bottom of its valley."""

    genome: Array
    cost: Array
    spans: Array  # how far from it to look at first, in each gene
    number: Array  # counts from 1, so that a stage can tell whether it has followed this one
    open: Array  # the bottom has not been reached


class Findings(Module):
    """All that an epoch has learnt. `optimum`, `cost` and `resolution` are its outcome so far."""

    record: Array  # the best outcome of the earlier epochs
    optimum: Array
    cost: Array
    resolution: Array  # values closer than this are the same optimum
    scale: Array  # the first spread of values
    lead: Lead
    members: Population  # the last block of a population
    centre: Array  # of that population
    width: Array  # of that population when it ended
    stalled: Array  # it ended without converging, and the cause is not known yet
    correlated: Array  # a population has converged with strongly correlated genes
    noisy: Array  # one point has given several values
    rugged: Array  # other valleys have been seen
    idle: Array  # some gene does nothing over much of its range

    @classmethod
    def blank(cls, genome: Array, block: int, record: Array) -> "Findings":
        unknown, no = jnp.full_like(record, jnp.inf), jnp.bool_(False)
        return cls(
            record=record,
            optimum=genome,
            cost=unknown,
            resolution=unknown,
            scale=unknown,
            lead=Lead(genome, unknown, jnp.zeros_like(genome), jnp.int32(0), no),
            members=Population.unevaluated(jnp.broadcast_to(genome, (block, len(genome)))),
            centre=genome,
            width=unknown,
            stalled=no,
            correlated=no,
            noisy=no,
            rugged=no,
            idle=no,
        )

    def reaching(self, best: Best) -> "Findings":
        """With the epoch's best point as its outcome."""
        resolution = jnp.maximum(jnp.nan_to_num(self.resolution, posinf=0), rounding(best.cost))
        return self.replace(optimum=best.genome, cost=best.cost, resolution=resolution)

    def is_beaten_by(self, cost: Array) -> Array:
        return cost < self.cost - self.resolution

    def leading_to(
        self, genome: Array, cost: Array, spans: Any, space: Space, when: Any = True
    ) -> "Findings":
        """With a new lead. Only real genes can be followed down."""
        spans = jnp.where(space.levels == 0, spans, 0).astype(genome.dtype)
        lead = Lead(genome, cost, spans, self.lead.number + 1, jnp.bool_("real" in space.kinds))
        return self.replace(lead=select(when, lead, self.lead))

    @property
    def is_detour(self) -> Array:
        """Whether the lead is a try at another valley, and not the best point."""
        return self.lead.cost > self.cost


class Stage(Module):
    """One kind of work in an epoch. It learns of the other stages only through the findings.

    Its state has a flag `done`. A state of zeros must mean that the stage has not run in this epoch: that is
    what it gets from a checkpoint that is older than it is.
    """

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> Any:
        """The state in a new epoch, ready to step if the stage opens it. `growth` asks for more members."""
        raise NotImplementedError

    def is_due(self, state: Any, findings: Findings, evaluator: Evaluator) -> Array:
        """Whether it has work to do. Of the stages that have, the first in the list goes next."""
        raise NotImplementedError

    def begin(self, state: Any, findings: Findings, evaluator: Evaluator) -> Any:
        """The state in which it takes up that work."""
        raise NotImplementedError

    def step(
        self, state: Any, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[Any, Findings, Tally]:
        """Evaluate one block."""
        raise NotImplementedError

    def conclude(
        self, state: Any, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[Any, Findings]:
        """Once it is done, hand on what it has learnt. `best` is the epoch's best point."""
        raise NotImplementedError

    def block_size(self, space: Space) -> int | None:
        """The most points in a step, if that exceeds `findings.members`. None if ask/tell cannot serve it."""
        return 0
