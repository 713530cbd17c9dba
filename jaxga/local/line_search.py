"""A line search by parabolas, one trial at a time. It is nearly exact, since a gradient costs many trials."""

import jax.numpy as jnp
from jax import Array

from jaxga.pytree import Module, select

_MOST_TRIALS = 8
_SHORTEST, _LONGEST = 0.1, 8  # the next stride, in lengths of the interval that it divides or extends


class Line(Module):
    """Strides along a direction, with their costs less that of the start: the best, and one on each side."""

    slope: Array
    strides: Array  # an unknown one is +inf
    rises: Array
    trial: Array
    trials: Array

    @classmethod
    def start(cls, slope: Array, trial: Array) -> "Line":
        known = jnp.array([0, 0, jnp.inf], slope.dtype)
        return cls(slope, known, known, trial, jnp.int32(0))

    @property
    def stride(self) -> Array:
        return self.strides[1]

    @property
    def gain(self) -> Array:
        return -self.rises[1]

    def told(self, rise: Array, longest: Array, slack: Array) -> tuple["Line", Array]:
        """The line after its trial, and whether to end: another would add less than `slack` of the gain."""
        points, new = jnp.stack([self.strides, self.rises], axis=1), jnp.stack([self.trial, rise])
        left, best, right = points
        beyond = self.trial > best[0]
        if_better = select(beyond, (best, new, right), (left, new, best))
        if_worse = select(beyond, (left, best, new), (new, best, right))
        (a, fa), (b, fb), (c, fc) = select(rise < best[1], if_better, if_worse)

        # The parabola takes the start's slope where a third point is lacking.
        bracketed, found = fc < jnp.inf, b > 0
        chord = jnp.where(found, (fb - fa) / (b - a), self.slope)
        earlier = jnp.where(a > 0, fa / a, self.slope)
        bend = jnp.where(bracketed, ((fc - fb) / (c - b) - chord) / (c - a), (chord - earlier) / b)
        tilt = chord + bend * (b - a)
        move = jnp.nan_to_num(jnp.where(bend > 0, -tilt / (2 * bend), jnp.inf), nan=jnp.inf)
        farthest = jnp.minimum(jnp.where(c < jnp.inf, (b + c) / 2, _LONGEST * b), longest)
        trial = jnp.clip(b + move, (a + b) / 2 - (b - a) * (0.5 - _SHORTEST), farthest)
        shortened = jnp.where(bracketed, jnp.maximum(trial, _SHORTEST * c), _SHORTEST * c)
        trial = jnp.where(found, trial, shortened)

        promise = -(trial - b) * (tilt + bend * (trial - b))
        ended = (found & ~(promise > -slack * fb)) | (self.trials + 1 >= _MOST_TRIALS)
        return Line(self.slope, jnp.stack([a, b, c]), jnp.stack([fa, fb, fc]), trial, self.trials + 1), ended
