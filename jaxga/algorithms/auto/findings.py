"""What the stages of an epoch tell one another."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.evidence import AGREEING_RESOLUTIONS
from jaxga.core import ranking
from jaxga.core.evaluator import Best
from jaxga.core.observation import rounding
from jaxga.core.population import Population
from jaxga.pytree import Module, select
from jaxga.spaces import Space

# How far to look around a point, in shares of the box's width.
CLOSE = 1e-3  # if nothing is known of its surroundings
WIDE = 0.05  # if it has not chosen its valley; wider looks all drift into one funnel, and would agree there

_MOST_CALM_EPOCHS = 4  # whoever asks for more confirmations wants a population's opinion too


class Lead(Module):
    """An evaluated point to be followed down to the bottom of its valley."""

    genome: Array
    cost: Array
    spans: Array  # how far from it to look at first, in each gene
    walls: Array  # how far a descent must stay from each gene's lower bound, and from its upper
    number: Array  # counts from 1, so that a stage can tell whether it has followed this one
    open: Array  # the bottom has not been reached
    rough: Array  # a descent would only end in the nearest ripple


class Findings(Module):
    """All that an epoch has learnt, and the little that it is told of the earlier ones."""

    # The outcome so far.
    optimum: Array
    cost: Array
    resolution: Array  # values closer than this are the same optimum
    smooth: Array  # it is known to be the bottom of a bowl
    confirms: Array  # it was left on its way down to the record
    pinned: Array  # a bound has stopped it in a valley with strongly correlated genes
    noisy: Array  # it has given several values
    proved: Array  # every point of the space has been tried

    # The work.
    lead: Lead
    spent: Array  # evaluations
    funds: Array  # no new lead is sought once as many are spent
    scale: Array  # the first spread of values
    members: Population  # the last block of a population
    centre: Array  # of that population
    width: Array  # of that population when it ended
    stalled: Array  # it ended without converging, and the cause is not known yet
    correlated: Array  # a population or a descent has met a valley with strongly correlated genes
    idle: Array  # some gene does nothing over much of its range
    arrived: Array  # the last descent got as low as the record

    # What passes from one epoch to the next. It steers and ends their work, but never gives them a start.
    record: Array  # the best outcome of the earlier epochs
    record_at: Array
    record_smooth: Array
    record_pinned: Array
    met_noise: Array
    rugged: Array  # there are signs of other valleys
    calm: Array  # descents alone have served so far, and all have ended at one value
    calm_epochs: Array  # how many such epochs came before this one
    descents_pay: Array  # among other valleys, a descent from a random start has reached the record

    @classmethod
    def blank(cls, genome: Array, block: int, record: Array, funds: Array) -> "Findings":
        unknown, none, no = jnp.full_like(record, jnp.inf), jnp.int32(0), jnp.bool_(False)
        flags = "smooth confirms pinned noisy proved stalled correlated idle arrived"
        flags += " record_smooth record_pinned met_noise rugged calm descents_pay"
        return cls(
            **dict.fromkeys(flags.split(), no),
            **dict.fromkeys(["cost", "resolution", "scale", "width"], unknown),
            **dict.fromkeys(["optimum", "centre", "record_at"], genome),
            **dict.fromkeys(["spent", "calm_epochs"], none),
            lead=Lead(genome, unknown, jnp.zeros_like(genome), _no_walls(genome), none, no, no),
            members=Population.unevaluated(jnp.broadcast_to(genome, (block, len(genome)))),
            record=record,
            funds=funds,
        )

    def after(self, last: "Findings") -> "Findings":
        """Blank findings, with what the epoch before passes on."""
        calm = last.calm & last.smooth & ~last.differs & (last.calm_epochs + 1 < _MOST_CALM_EPOCHS)
        return self.replace(
            record_at=jnp.where(last.cost <= last.record, last.optimum, last.record_at),
            record_smooth=last.of_the_best(last.smooth, last.record_smooth),
            record_pinned=last.of_the_best(last.pinned, last.record_pinned),
            met_noise=last.met_noise | last.noisy,
            rugged=last.rugged | last.differs,
            calm=calm,
            calm_epochs=last.calm_epochs + calm,
            descents_pay=last.descents_pay,
        )

    def hearing(self, legacy: "Findings", overtaken: Any = False) -> "Findings":
        """With what earlier epochs pass on, where this one was begun before they had ended."""
        told = {
            name: getattr(legacy, name)
            for name in ("record", "record_at", "record_smooth", "record_pinned", "calm_epochs")
        }
        signs = {
            name: getattr(legacy, name) | getattr(self, name)
            for name in ("met_noise", "rugged", "descents_pay")
        }
        return self.replace(**told, **signs, confirms=self.confirms & ~jnp.asarray(overtaken))

    def reaching(self, best: Best) -> "Findings":
        """With the epoch's best point as its outcome."""
        # What tells violations apart would take all feasible points for one optimum.
        outdated = ~ranking.is_feasible(self.resolution * 2.0**20) & ranking.is_feasible(best.cost)
        outdated |= ~jnp.isfinite(self.resolution)
        return self.replace(
            optimum=best.genome,
            cost=best.cost,
            resolution=jnp.maximum(jnp.where(outdated, 0, self.resolution), rounding(best.cost)),
            smooth=self.smooth & ~self.is_beaten_by(best.cost),
            pinned=self.pinned & ~self.is_beaten_by(best.cost),
            confirms=self.confirms & (best.cost >= self.record),
        )

    def leading_to(
        self, genome: Array, cost: Array, spans: Any, space: Space, when: Any = True, rough: Any = False
    ) -> "Findings":
        """With a new lead, if its cost is finite. Only real genes can be followed down."""
        spans = jnp.where(space.levels == 0, spans, 0).astype(genome.dtype)
        followable = jnp.bool_("real" in space.kinds)
        lead = Lead(
            genome, cost, spans, _no_walls(genome), self.lead.number + 1, followable, jnp.asarray(rough)
        )
        return self.replace(lead=select(when & (cost < jnp.inf), lead, self.lead))

    def of_the_best(self, own: Array, records: Array) -> Array:
        """Whether the best value so far has a trait, given whether the outcome and the record have it."""
        return jnp.where(self.overtook, own, records | (self.agrees & own))

    def is_beaten_by(self, cost: Array) -> Array:
        return cost < self.cost - jnp.nan_to_num(self.resolution, posinf=0)

    @property
    def margin(self) -> Array:
        """Another valley's value differs from the outcome by more than this."""
        return AGREEING_RESOLUTIONS * self.resolution

    @property
    def agrees(self) -> Array:
        """Whether the outcome is the record's."""
        return self.confirms | (jnp.abs(self.cost - self.record) <= self.margin)

    @property
    def overtook(self) -> Array:
        return ~self.agrees & (self.cost < self.record)

    @property
    def differs(self) -> Array:
        return (self.record < jnp.inf) & ~self.agrees

    @property
    def has_rivals(self) -> Array:
        """Whether other valleys are worth looking for. A ridge that all descents get round is no reason."""
        return self.rugged & ~(self.calm & self.smooth)

    @property
    def is_detour(self) -> Array:
        """Whether the lead is a try at another valley, and not the best point."""
        return self.lead.cost > self.cost


def _no_walls(genome: Array) -> Array:
    return jnp.zeros((2, len(genome)), genome.dtype)
