"""How `ES` reads a generation's costs, and sets the size of its perturbations and of its moves by them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.pytree import Module

# The first generations only look for the right order of magnitude. They compare the rise that both sides of a
# pair share with their difference. Below the first ratio the objective is nearly linear within a step, and
# above the second a move would overshoot the minimum of a bowl.
_TOO_SHORT, _TOO_LONG = 0.2, 16.0
_JUMP, _MOST_JUMPS = 3.0, 20
_ADAPTATION = 0.5  # the change of the logarithm of the pace in one window, if the signs all agree
_SHORTEST_WINDOW, _LONGEST_WINDOW, _SHARE_OF_RUN = 4.0, 20.0, 0.1
_CLEAR_SIGNAL, _NO_SIGNAL = 3.0, 1.5  # differences within pairs, in units of those that noise alone makes
_MEMORY = 0.2  # the weight of a generation in the running measures of signal and noise


class Readings(Module):
    """What one generation shows. Medians keep a failed call or an outlier from counting for much."""

    slopes: Array  # the signed rank of each pair's difference, scaled to a sum of squares of 1
    bends: Array  # the centred rank of each pair's sum, likewise
    difference: Array  # the typical half difference within a pair
    rise: Array  # the typical distance of a pair's mean cost from the cost at the mean
    noise: Array  # the half difference that noise alone makes, or 0
    progress: Array  # 1 if the mean is better than the recent average, and -1 if it is worse
    is_tied: Array  # most pairs show no difference at all

    @classmethod
    def of(cls, probes: Array, costs: Array) -> "Readings":
        """`probes` alternate between the mean and the average, and `costs` between the sides of each pair."""
        halves, sums = _difference(costs[::2], costs[1::2]) / 2, costs[::2] / 2 + costs[1::2] / 2
        slopes = jnp.sign(halves) * (_ranks(jnp.abs(halves)) + 0.5)
        noise = jnp.zeros((), costs.dtype)
        if len(probes) > 2:
            noise = jnp.nan_to_num(jnp.mean(jnp.abs(_difference(probes[:2], probes[2:]))), posinf=0) * 0.42
        return cls(
            _unit(slopes),
            _unit(_ranks(sums) - (len(sums) - 1) / 2),
            _median(jnp.abs(halves)),
            _median(jnp.abs(_difference(sums, probes[0]))),
            noise,
            jnp.mean(jnp.sign(_difference(probes[1::2], probes[::2]))),
            2 * jnp.sum(halves == 0) > len(halves),
        )


class StepSize(Module):
    """The mean speeds up while it beats its own recent average, and slows down while it only jitters."""

    size: Array  # of the perturbations
    first: Array  # the size that the first generations have found
    pace: Array  # the length of a move, relative to the first
    window: Array  # the generations over which the mean is averaged
    patience: Array  # a factor on the window, which grows as noise hides the progress
    jumps: Array  # so far, with their direction as the sign
    moves: Array  # so far
    signal: Array
    noise: Array

    @classmethod
    def start(cls, size: Array) -> "StepSize":
        one, zero = jnp.ones_like(size), jnp.zeros_like(size)
        return cls(size, size, one, _SHORTEST_WINDOW * one, one, jnp.int32(0), jnp.int32(0), zero, zero)

    @property
    def haste(self) -> Array:
        """The length of a move relative to the perturbations, which is 1 at first."""
        return self.pace * self.first / self.size

    def more_patient(self) -> "StepSize":
        return self.replace(patience=self.patience * 2**0.5)

    def after(self, seen: Readings, may_hurry: bool, is_open: bool) -> tuple["StepSize", Array]:
        """The next step size, and whether this generation's was good enough for the mean to move."""
        jump = self._jump(seen)
        jumped = self.size * _JUMP ** jump.astype(self.size.dtype)
        jumped = jumped if is_open else jnp.minimum(jumped, 0.25)
        moves = (jump == 0) | (jumped == self.size)
        adapted = self._adapted(seen, may_hurry, is_open)
        searching = self.replace(size=jumped, first=jumped, jumps=self.jumps + jump)
        return StepSize(
            *(
                jnp.where(moves, a, b)
                for a, b in zip(vars(adapted).values(), vars(searching).values(), strict=True)
            )
        ), moves

    def _jump(self, seen: Readings) -> Array:
        is_short = (seen.rise < _TOO_SHORT * seen.difference) | (seen.is_tied & (seen.rise == 0))
        is_long = (seen.rise > _TOO_LONG * seen.difference) | (seen.rise == jnp.inf)
        jump = is_short.astype(np.int32) - is_long
        goes_on = (self.moves == 0) & (jump * self.jumps >= 0) & (jnp.abs(self.jumps) < _MOST_JUMPS)
        return jump * goes_on

    def _adapted(self, seen: Readings, may_hurry: bool, is_open: bool) -> "StepSize":
        moves = (self.moves + 1).astype(self.size.dtype)
        window = self.patience * jnp.clip(_SHARE_OF_RUN * moves, _SHORTEST_WINDOW, _LONGEST_WINDOW)
        weight = jnp.maximum(_MEMORY, 1 / moves)
        signal = self.signal + weight * (jnp.nan_to_num(seen.difference, posinf=0) - self.signal)
        noise = self.noise + weight * (seen.noise - self.noise)
        pace = self.pace * jnp.exp(_ADAPTATION / window * seen.progress)
        pace = pace if may_hurry else jnp.minimum(pace, 1)

        # Smaller perturbations would lose the signal in the noise, so there they shrink far more slowly than
        # the moves. They must still shrink, since a wide one sees a smoothed objective.
        is_clear = (signal > _CLEAR_SIGNAL * noise) & ~seen.is_tied
        shrunk = self.size * jnp.where(is_clear, jnp.exp(-_ADAPTATION / window), (pace / self.pace) ** 0.25)
        is_blind = (signal <= _NO_SIGNAL * noise) & (seen.rise <= 2 * _NO_SIGNAL * noise) & (pace > 0.1)
        size = jnp.maximum(
            jnp.where(is_blind, self.size * jnp.exp(_ADAPTATION / window), shrunk), pace * self.first
        )
        if not is_open:
            size, pace = jnp.minimum(size, 0.25), jnp.minimum(pace, 0.25 / self.first)
        return StepSize(
            size, self.first, pace, window, self.patience, self.jumps, self.moves + 1, signal, noise
        )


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


def _median(values: Array) -> Array:
    return jnp.sort(values)[(len(values) - 1) // 2]


def _unit(weights: Array) -> Array:
    return weights / jnp.sqrt(jnp.maximum(jnp.sum(weights**2), 1e-9))
