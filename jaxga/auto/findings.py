"""The information that the stages of a restart share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.optima import AGREEING_RESOLUTIONS
from jaxga.core import ranking
from jaxga.core.evaluator import Best
from jaxga.core.observation import rounding
from jaxga.core.population import Population
from jaxga.pytree import Module, select
from jaxga.spaces import Space

# Initial search radii around a start point, as fractions of the box's width.
CLOSE = 1e-3  # if nothing is known about the point's surroundings
# For a point that has not settled in a basin. Wider searches would all drift into the same funnel, and so
# agree on it.
WIDE = 0.05
APART = 1e-2  # local searches that end more than this fraction of the box apart are in different basins

_MISSES = 4  # how many minima other than the best are kept for `Recombine`
_MOST_NOISE = 1e-6  # as a share of the values' spread; with more, finite differences are not worth using
_MOST_UNIMODAL_RESTARTS = 4  # a user who asks for more confirmations should get a population's result too


class StartPoint(Module):
    """An evaluated point that is to be refined to a local minimum."""

    genome: Array
    cost: Array
    spans: Array  # the initial search radius in each gene
    walls: Array  # how far a local search must stay from each gene's lower bound (row 0) and upper (row 1)
    number: Array  # counts from 1, so that a stage can tell whether it has already refined this point
    pending: Array  # the local minimum has not been reached yet
    multimodal: Array  # a local search from here would only end in the nearest ripple


class Findings(Module):
    """What a restart has learnt so far, and the few facts that it gets from earlier restarts."""

    # The restart's result so far.
    optimum: Array
    cost: Array
    resolution: Array  # values closer than this belong to the same optimum
    smooth: Array  # the result is known to be a smooth local minimum
    confirms: Array  # the restart was stopped early, because it was converging to the earlier best
    noisy: Array  # repeated evaluations of the result gave different values
    proved: Array  # every point of the space has been tried

    # The work in progress.
    is_first: Array  # this is the search's first restart
    is_probed: Array  # it has measured the noise
    start_point: StartPoint
    spent: Array  # evaluations
    budget: Array  # once this many evaluations are spent, no new start point is sought
    scale: Array  # the initial spread of values
    members: Population  # the population's last block
    centre: Array  # the population's centre
    width: Array  # the population's width when it ended
    stalled: Array  # the population ended without converging, and the cause is not known yet
    correlated: Array  # a population or a local search has met a basin with strongly correlated genes
    idle: Array  # some gene has no effect over much of its range
    reached_best: Array  # the last local search got as low as the earlier best
    cost_alone: Array  # the result before it was recombined with other restarts' minima, or else -inf

    # What passes from one restart to the next. The earlier best steers and ends a restart's work, but never
    # helps it to get there.
    earlier_best: Array  # the lowest cost at which an earlier restart ended
    # The genome with that cost, and its flag `smooth`.
    earlier_optimum: Array
    earlier_smooth: Array
    # The minima of the latest restarts that were not the best. Once they have helped a restart to the best
    # value they are dropped, so that no two confirmations rest on the same work.
    misses: Array
    miss_count: Array
    met_noise: Array
    noise: Array  # the size of undeclared noise or of steps in the values, or 0
    rugged: Array  # there are signs of other basins
    unimodal: Array  # only local searches have been needed so far, and all have ended at the same value
    unimodal_restarts: Array  # the number of earlier restarts for which that was true
    descents_pay: Array  # despite other basins, a local search from a random start reached the earlier best

    @classmethod
    def blank(cls, genome: Array, block: int, earlier_best: Array, budget: Array) -> "Findings":
        unknown, none, no = jnp.full_like(earlier_best, jnp.inf), jnp.int32(0), jnp.bool_(False)
        flags = "smooth confirms noisy proved stalled correlated idle reached_best"
        flags += " earlier_smooth met_noise rugged unimodal descents_pay is_first is_probed"
        return cls(
            **dict.fromkeys(flags.split(), no),
            **dict.fromkeys(["cost", "resolution", "scale", "width"], unknown),
            **dict.fromkeys(["optimum", "centre", "earlier_optimum"], genome),
            **dict.fromkeys(["spent", "unimodal_restarts", "miss_count"], none),
            start_point=StartPoint(genome, unknown, jnp.zeros_like(genome), _no_walls(genome), none, no, no),
            members=Population.unevaluated(jnp.broadcast_to(genome, (block, len(genome)))),
            cost_alone=-unknown,
            earlier_best=earlier_best,
            misses=jnp.broadcast_to(genome, (_MISSES, len(genome))),
            noise=jnp.zeros_like(earlier_best),
            budget=budget,
        )

    def after(self, last: "Findings") -> "Findings":
        """These blank findings, with the facts that the previous restart passes on."""
        unimodal = (
            last.unimodal
            & last.smooth
            & ~last.differs
            & (last.unimodal_restarts + 1 < _MOST_UNIMODAL_RESTARTS)
        )
        missed = jnp.where(last.improves, last.earlier_optimum, last.optimum)
        is_new = last.differs & ~last._is_among_misses(missed)
        have_helped = (last.agrees | last.improves) & (last.cost < last.cost_alone - last.margin)
        return self.replace(
            misses=jnp.where(is_new, jnp.vstack([missed, last.misses[:-1]]), last.misses),
            miss_count=jnp.minimum(last.miss_count + is_new, _MISSES) * ~have_helped,
            earlier_optimum=jnp.where(last.cost <= last.earlier_best, last.optimum, last.earlier_optimum),
            earlier_smooth=jnp.where(
                last.improves, last.smooth, last.earlier_smooth | (last.agrees & last.smooth)
            ),
            met_noise=last.met_noise | last.noisy,
            noise=jnp.where(last.noise > 0, last.noise, self.noise),
            rugged=last.rugged | last.differs,
            unimodal=unimodal,
            unimodal_restarts=last.unimodal_restarts + unimodal,
            descents_pay=last.descents_pay,
        )

    def with_shared(self, shared: "Findings", superseded: Any = False) -> "Findings":
        """Add the facts from finished restarts to a restart that runs in parallel with them.

        `superseded` says that the earlier best has just improved, so this restart no longer confirms it.
        """
        names = ("earlier_best", "earlier_optimum", "earlier_smooth", "unimodal_restarts")
        copied = {name: getattr(shared, name) for name in names}
        signs = {
            name: getattr(shared, name) | getattr(self, name)
            for name in ("met_noise", "rugged", "descents_pay")
        }
        copied["noise"] = jnp.where(self.noise > 0, self.noise, shared.noise)
        return self.replace(**copied, **signs, confirms=self.confirms & ~jnp.asarray(superseded))

    def with_best(self, best: Best) -> "Findings":
        """Make the restart's best point its result."""
        # A resolution that was measured on constraint violations is so coarse that all feasible points would
        # count as one optimum.
        outdated = ~ranking.is_feasible(self.resolution * 2.0**20) & ranking.is_feasible(best.cost)
        outdated |= ~jnp.isfinite(self.resolution)
        return self.replace(
            optimum=best.genome,
            cost=best.cost,
            resolution=jnp.maximum(jnp.where(outdated, 0, self.resolution), rounding(best.cost)),
            smooth=self.smooth & ~self.is_beaten_by(best.cost),
            confirms=self.confirms & (best.cost >= self.earlier_best),
        )

    def with_start_point(
        self, genome: Array, cost: Array, spans: Any, space: Space, when: Any = True, multimodal: Any = False
    ) -> "Findings":
        """Set a new start point, if its cost is finite. Only its real genes will be refined."""
        spans = jnp.where(space.levels == 0, spans, 0).astype(genome.dtype)
        refinable = jnp.bool_("real" in space.kinds)
        start_point = StartPoint(
            genome,
            cost,
            spans,
            _no_walls(genome),
            self.start_point.number + 1,
            refinable,
            jnp.asarray(multimodal),
        )
        return self.replace(start_point=select(when & (cost < jnp.inf), start_point, self.start_point))

    def is_beaten_by(self, cost: Array) -> Array:
        return cost < self.cost - jnp.nan_to_num(self.resolution, posinf=0)

    @property
    def size_of_values(self) -> Array:
        """Their spread, or if only a guess is known, its own size."""
        size = jnp.where(self.scale < jnp.inf, self.scale, jnp.abs(self.cost))
        return jnp.where(ranking.is_feasible(size), size, 0)  # violations say nothing of it

    @property
    def relative_noise(self) -> Array:
        return jnp.where(self.noise > 0, self.noise / jnp.maximum(self.size_of_values, self.noise), 0)

    @property
    def hides_slopes(self) -> Array:
        """Whether finite differences would have to be too wide to beat a population."""
        return self.relative_noise > _MOST_NOISE

    @property
    def margin(self) -> Array:
        """A value that differs from the result by more than this belongs to another basin."""
        return AGREEING_RESOLUTIONS * self.resolution

    @property
    def agrees(self) -> Array:
        """Whether this restart's result equals the earlier best."""
        return self.confirms | (jnp.abs(self.cost - self.earlier_best) <= self.margin)

    @property
    def repeats(self) -> Array:
        """Whether an earlier restart has ended where this one is, be that the best minimum or another."""
        # After a stall, noise may hide that the values agree.
        is_near_best = (self.earlier_best < jnp.inf) & (
            jnp.max(jnp.abs(self.optimum - self.earlier_optimum)) <= APART
        )
        return self.agrees | (self.stalled & is_near_best) | self._is_among_misses(self.optimum)

    def _is_among_misses(self, genome: Array) -> Array:
        is_near = jnp.max(jnp.abs(self.misses - genome), axis=1) <= APART
        return jnp.any(is_near & (jnp.arange(_MISSES) < self.miss_count))

    @property
    def improves(self) -> Array:
        return ~self.agrees & (self.cost < self.earlier_best)

    @property
    def differs(self) -> Array:
        return (self.earlier_best < jnp.inf) & ~self.agrees

    @property
    def suspects_other_basins(self) -> Array:
        """Whether other basins are worth seeking. A ridge that all local searches get past is no reason."""
        return self.rugged & ~(self.unimodal & self.smooth)

    @property
    def is_side_search(self) -> Array:
        """Whether the start point is an attempt at another basin, and not the restart's best point."""
        return self.start_point.cost > self.cost


def _no_walls(genome: Array) -> Array:
    return jnp.zeros((2, len(genome)), genome.dtype)
