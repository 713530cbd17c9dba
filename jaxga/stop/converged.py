"""Stop when one population has converged. The tests do not depend on the units of f or x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga.checks import check_count
from jaxga.core.observation import Observation, coarsest_resolution, rounding
from jaxga.core.rule import Reason, Rule
from jaxga.pytree import Count

COLLAPSED, STALLED, FLAT = 1, 2, 3


class ConvergedState(NamedTuple):
    scale: Array  # the first spread of values
    resolution: Array  # values closer than this are the same optimum
    best: Array
    average: Array  # a running mean of each block's lowest cost; it is less noisy than the best cost
    lowest_average: Array
    narrowest: Array
    waited: Array
    level_for: Array
    shortfall: Array  # the gap to the best value of earlier restarts, divided by the spread of values


def width(genomes: Array) -> Array:
    """The longest side of the box around some genomes."""
    return jnp.max(jnp.max(genomes, axis=0) - jnp.min(genomes, axis=0))


def confirming_width(dtype: jnp.dtype) -> float:
    """The width below which a population is taken to have settled on one optimum."""
    return max(2e-5, 500 * float(jnp.finfo(dtype).eps))


class Converged(Rule):
    """Stop when the population has shrunk to a point or its values agree to rounding, or on a stall.

    A stall is `patience` generations in which the values do not fall and the population does not narrow.
    Adding a constant to f, scaling f or rescaling a variable affects the rule only through rounding.
    A population that never saw two different values ends with the reason "flat", without success.
    """

    patience: Count = 100

    def __post_init__(self) -> None:
        check_count("patience", self.patience)

    def init(self, seen: Observation) -> ConvergedState:
        unknown, zero = jnp.full_like(seen.best, jnp.inf), jnp.int32(0)
        return ConvergedState(unknown, unknown, unknown, unknown, unknown, unknown, zero, zero, -unknown)

    def update(self, state: ConvergedState, seen: Observation) -> tuple[ConvergedState, Array]:
        eps = float(jnp.finfo(seen.costs.dtype).eps)
        stride = seen.signals.get("stride", 1)  # steps per generation, if it is evaluated in blocks
        lowest, extent = jnp.min(seen.costs), width(seen.genomes)
        spread, noise = spread_of(seen.costs, lowest), rounding(seen.best)
        varied = (spread > noise) & (spread < jnp.inf)

        # A new best value is refined further than one that only matches the best so far, or is worse.
        scale = jnp.where(varied & (state.scale > _HUGE * jnp.maximum(spread, 1)), spread, state.scale)
        chosen = extent <= confirming_width(seen.costs.dtype)
        coarsest = coarsest_resolution(scale)
        update = varied & (~chosen | (state.resolution == jnp.inf))
        resolution = jnp.where(update, jnp.minimum(10 * spread, coarsest), state.resolution)
        behind = seen.best - seen.signals.get("record", jnp.inf)
        confirms = (jnp.abs(behind) <= resolution) & (spread <= resolution)
        collapsed = chosen & (confirms | (spread <= 1e-13 * jnp.abs(seen.best)))
        # In a long basin, the population can narrow for a while although it is far from the minimum.
        collapsed |= (extent <= confirming_width(seen.costs.dtype) / 100) & (spread <= 1e-3 * behind)
        # Without a box, genes near 0 have finer digits.
        collapsed |= (extent <= 4 * eps * seen.signals.get("magnitude", 1)) | (
            (extent <= 1e-9) & (spread <= 1e-4 * coarsest)
        )
        level_for = jnp.where((spread <= noise) | (lowest == jnp.inf), state.level_for + 1, 0)
        level = level_for >= 4

        comparable = jnp.abs(state.average) < _HUGE * jnp.maximum(jnp.abs(lowest), 1)
        blended = jnp.where(comparable, state.average + (lowest - state.average) / (10 * stride), lowest)
        average = jnp.where(lowest < _HUGE * jnp.maximum(jnp.abs(state.average), 1), blended, state.average)
        # An average that decays towards 0 ends among numbers so small that compilers round them at will.
        least_gain = jnp.maximum(jnp.where(varied, spread / 4, 0), noise).clip(jnp.finfo(noise.dtype).tiny)
        gained = (seen.best < state.best - least_gain) | (average < state.lowest_average - least_gain)
        narrowed = extent < state.narrowest / 2
        waited = jnp.where(gained | narrowed, 0, state.waited + 1)
        state = ConvergedState(
            scale,
            resolution,
            jnp.where(gained, seen.best, state.best),
            average,
            jnp.where(gained, jnp.minimum(average, state.lowest_average), state.lowest_average),
            jnp.where(narrowed, extent, state.narrowest),
            waited,
            level_for,
            jnp.where(varied, behind / spread, 0),
        )
        reason = jnp.where(
            collapsed | level, COLLAPSED, jnp.where(waited // stride >= self.patience, STALLED, 0)
        )
        return state, jnp.where(level & (scale == jnp.inf), FLAT, reason)

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return (
            Reason("converged", "The population converged.", success=True, status=22),
            Reason("stagnated", "The population neither improved nor narrowed.", success=True, status=23),
            FLAT_LANDSCAPE,
        )


class Collapsed(Converged):
    """`Converged` for a strategy whose steps may not adapt, so that its stall says nothing of a minimum."""

    @property
    def reasons(self) -> tuple[Reason, ...]:
        message = "The population neither improved nor narrowed. Its steps may be too long or too short."
        return super().reasons[0], Reason("stuck", message, success=False, status=34), FLAT_LANDSCAPE


FLAT_LANDSCAPE = Reason(
    "flat",
    "The landscape is flat: most points tried had the best value. Narrow the bounds, or give x0.",
    success=False,
    status=21,
)
_HUGE = 2.0**60  # the factor that separates the costs of infeasible points from those of feasible ones


def spread_of(costs: Array, lowest: Array) -> Array:
    """The range of the finite costs, or +inf if too few. Infeasible points count only if none is feasible."""
    alike = (costs < jnp.inf) & (costs / _HUGE <= jnp.maximum(jnp.abs(lowest), 1))
    spread = jnp.max(jnp.where(alike, costs, lowest)) - lowest
    return jnp.where(jnp.sum(alike) >= min(3, len(costs)), spread, jnp.inf)
