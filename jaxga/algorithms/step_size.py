"""How `ES` reads a generation's costs, and sets the size of its perturbations and of its moves by them."""

import jax.numpy as jnp
from jax import Array

from jaxga.core.ranking import median
from jaxga.pytree import Module

# In a bowl, the rise that both sides of a pair share grows against their difference as the mean closes in.
# These are that ratio, as shares of the one at which the mean's moves would lose as much as they gain.
_TOO_SHORT, _BEST, _TOO_LONG, _FAR_TOO_LONG = 0.55, 0.65, 0.75, 2.0
# Steps grow only while the pairs' rises are more alike than this share of their differences. On a rugged
# objective, such as a network's, short-sighted tests would have them grow until the weights saturate.
_REGULAR = 0.25
_ADAPTATION, _LARGEST_FACTOR = 0.3, 3.0
# The mean moves so many step sizes in each gene, with so many pairs. The longer move is for a rugged
# objective, whose pairs' rises vary as much as their differences: it has local minima to be left.
_SHORTEST_MOVE, _LONGEST_MOVE, _USUAL_PAIRS = 0.25, 0.5, 30
_AVERAGED_SHARE = 1 / 4  # of the generations since the steps were last much longer
_PATIENCE = 25  # generations without a better value, after which noiseless steps are halved
# Differences within pairs, in units of those that noise alone makes.
_CLEAR_SIGNAL, _WEAK_SIGNAL, _NO_SIGNAL = 8.0, 3.0, 1.5
_TIED_GROWTH, _DROWNED_GROWTH, _MOST_BLIND_GROWTH = 1.5, 1.1, 1e3  # of steps that show no signal at all
_UNTIED = 0.8  # the share of pairs whose values must differ before noise can be told from ties
_MEMORY = 0.05  # the weight of a generation in the running measures of signal and noise


class Readings(Module):
    """What one generation shows. Medians keep a failed call or an outlier from counting for much."""

    slopes: Array  # the signed rank of each pair's difference, scaled to a sum of squares of 1
    bends: Array  # the centred rank of each pair's sum, likewise
    difference: Array  # the typical half difference within a pair
    rise: Array  # the typical distance of a pair's mean cost from the cost at the mean, if that is finite
    irregularity: Array  # the typical distance of a pair's mean cost from those of the others
    noise: Array  # the half difference that noise alone makes, or 0
    lowest: Array  # of the costs at the mean and the average

    @property
    def ruggedness(self) -> Array:
        return jnp.minimum(jnp.nan_to_num(self.irregularity / self.difference), 2)

    @classmethod
    def of(cls, probes: Array, costs: Array) -> "Readings":
        """`probes` alternate between the mean and the average, and `costs` between the sides of each pair."""
        halves, sums = _difference(costs[::2], costs[1::2]) / 2, costs[::2] / 2 + costs[1::2] / 2
        noise = jnp.zeros((), costs.dtype)
        if len(probes) > 2:  # the factor turns a mean difference into a median half difference
            noise = 0.42 * jnp.nan_to_num(jnp.mean(jnp.abs(_difference(probes[:2], probes[2:]))), posinf=0)
        return cls(
            _unit(jnp.sign(halves) * (_ranks(jnp.abs(halves)) + 0.5)),
            _unit(_ranks(sums) - (len(sums) - 1) / 2),
            median(jnp.abs(halves)),
            jnp.where(jnp.isfinite(probes[0]), median(jnp.abs(_difference(sums, probes[0]))), 0),
            median(jnp.abs(_difference(sums, median(sums)))),
            noise,
            jnp.min(probes),
        )


class StepSize(Module):
    """Follows the distance to the minimum of a bowl. Elsewhere it stays as it is until progress ends.

    Long steps smooth a rugged objective and carry the mean out of its local minima. They also make the mean
    jitter, which averaging removes.
    """

    size: Array
    largest: Array
    first: Array
    age: Array  # about the generations since the steps were last much longer
    record: Array
    waited: Array  # generations since the last record
    signal: Array
    rise: Array
    noise: Array
    ruggedness: Array  # the recent ratio of the irregularity to the difference

    @classmethod
    def start(cls, size: Array) -> "StepSize":
        zero = jnp.zeros_like(size)
        return cls(size, size, size, zero, zero + jnp.inf, jnp.int32(0), zero, zero, zero, zero)

    @property
    def window(self) -> Array:
        """The generations over which the mean is averaged."""
        return jnp.maximum(_AVERAGED_SHARE * self.age, 2)

    def move(self, pairs: int, genes: int) -> Array:
        """How far the mean moves in each gene, in step sizes. Where noise keeps those long, it moves less."""
        certainty = jnp.maximum(1 - (self.noise / self.signal) ** 2, 0.25)
        most = _BEST * _balance(pairs, genes) * self.signal / self.rise * certainty
        return jnp.fmin(self._usual_move(pairs), jnp.where(self._is_noisy, most, jnp.inf))

    @property
    def _is_noisy(self) -> Array:
        return self.signal < _WEAK_SIGNAL * self.noise

    def _usual_move(self, pairs: int) -> Array:
        """More pairs make the direction more certain."""
        usual = jnp.clip(_LONGEST_MOVE * self.ruggedness, _SHORTEST_MOVE, _LONGEST_MOVE)
        return jnp.minimum(usual * (pairs / _USUAL_PAIRS) ** 0.5, 1)

    def after_stall(self) -> "StepSize":
        """Under noise, short steps would lose the signal. They must still shrink, since they smooth."""
        factor = jnp.where(self.signal > _CLEAR_SIGNAL * self.noise, 0.5, 0.85)
        return self.replace(size=self.size * jnp.where(self.noise > 0, factor, 0.7))

    def after(self, seen: Readings, genes: int, is_noisy: bool, limit: float) -> tuple["StepSize", Array]:
        """The next step size, and whether this generation's was short enough for the mean to move."""
        pairs, smoothed = len(seen.slopes), self._smoothed(seen)
        share = jnp.nan_to_num(seen.rise / seen.difference) * self._usual_move(pairs) / _balance(pairs, genes)
        has_failed = seen.rise == jnp.inf
        is_regular = jnp.maximum(seen.ruggedness, smoothed.ruggedness) <= _REGULAR
        is_short = (share < _TOO_SHORT) & is_regular & (seen.difference > 0)
        is_long = (share > _TOO_LONG) & ~self._is_noisy
        is_far_too_long = (is_long & (share > _FAR_TOO_LONG)) | has_failed
        factor = jnp.where(is_short | is_long, (_BEST / share) ** _ADAPTATION, 1)
        factor = jnp.clip(jnp.where(is_far_too_long, 0, factor), 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)

        # A sparse reward ties most pairs at any step size, so only a generation of nothing but ties counts.
        is_tied = jnp.all(seen.slopes == 0) & (seen.rise == 0)
        is_drowned = jnp.maximum(smoothed.signal, smoothed.rise / 2) < _NO_SIGNAL * smoothed.noise
        is_drowned &= jnp.mean(seen.slopes != 0) > _UNTIED  # among many ties, medians say nothing
        is_blind = (is_tied | is_drowned) & (self.size < _MOST_BLIND_GROWTH * self.first)
        factor = jnp.where(is_blind, jnp.where(is_tied, _TIED_GROWTH, _DROWNED_GROWTH), factor)

        has_gained = seen.lowest < self.record - jnp.nan_to_num(seen.difference, posinf=0) / 100
        waited = jnp.where(has_gained | is_noisy, 0, self.waited + 1)
        size = jnp.minimum(self.size * jnp.where(waited >= _PATIENCE, 0.5, factor), limit)
        return smoothed.replace(
            size=size,
            largest=jnp.where(is_far_too_long & (self.age < 1), size, jnp.maximum(self.largest, size)),
            age=(self.age + 1) * jnp.minimum(size / self.size, 1) ** 2,
            record=jnp.where(has_gained, seen.lowest, self.record),
            waited=waited % _PATIENCE,
        ), ~is_far_too_long

    def _smoothed(self, seen: Readings) -> "StepSize":
        weight = jnp.maximum(_MEMORY, 1 / (self.age + 1))

        def blended(before: Array, now: Array) -> Array:
            return before + weight * (jnp.nan_to_num(now, posinf=0) - before)

        return self.replace(
            signal=blended(self.signal, seen.difference),
            rise=blended(self.rise, seen.rise),
            noise=blended(self.noise, seen.noise),
            ruggedness=blended(self.ruggedness, seen.ruggedness),
        )


def _balance(pairs: int, genes: int) -> float:
    """The ratio of the rise to the difference at which a move of one step size gains nothing in a bowl."""
    # A median difference is two thirds of a standard deviation.
    return 1.5 * pairs**0.5 * genes / (genes + pairs)


def _difference(first: Array, second: Array) -> Array:
    """Two infinite costs do not differ."""
    return jnp.where(first == second, 0, first - second)


def _ranks(values: Array) -> Array:
    """From 0. Equal values share the mean of their ranks, so that a plateau gives no direction."""
    ordered = jnp.sort(values)
    low, high = (
        jnp.searchsorted(ordered, values, side, method="sort" if len(values) > 256 else "compare_all")
        for side in ("left", "right")
    )
    return (low + high - 1).astype(values.dtype) / 2


def _unit(weights: Array) -> Array:
    return weights / jnp.sqrt(jnp.maximum(jnp.sum(weights**2), 1e-9))
