"""Real variables with an infinite bound, which are searched outwards from a start."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import is_traced
from jaxga.pytree import static
from jaxga.spaces.real import Real
from jaxga.spaces.variable import substitute

FIRST_STEP = 0.05  # in genes: about how far a step of the user's `scale` goes
# A gene in the unit box stands for sinh(_STRETCH · artanh(u)) widths from the start, where u runs from -1
# to 1. That is linear near the start and logarithmic beyond, so every magnitude keeps about five digits.
_STRETCH = 6
_LAST = 1 - 2e-5  # the largest u, which is 5e14 widths away
_FAR = 1e12  # widths; a search that ends farther out has run away


class Unbounded(Real):
    """Made by `as_space`. Entries whose bounds are both finite are mapped as by `Real`.

    Attributes:
        origin: The start; with `log`, its logarithm.
        scale: The size of the first steps, likewise.
        is_endless: No entry has a finite bound.
        is_linear: Genes are not confined to the unit box, and are proportional to the distance moved.
    """

    origin: Any = 0.0
    scale: Any = 1.0
    is_endless: bool = static(default=False)
    is_linear: bool = static(default=False)

    def __post_init__(self) -> None:
        """The `Real` that it is made from has been checked."""

    @classmethod
    def of(cls, variable: Real, start: Any, scale: Any) -> "Unbounded":
        xp = jnp if is_traced((start, scale)) else np
        is_endless = bool(np.all(np.isinf(variable.low)) and np.all(np.isinf(variable.high)))
        origin, scale = (xp.log(start), xp.log1p(scale / start)) if variable.log else (start, scale)
        return cls(variable.low, variable.high, variable.shape, variable.log, origin, scale, is_endless)

    @property
    def _width(self) -> Any:
        return self.scale / (FIRST_STEP * (1 if self.is_linear else 2 * _STRETCH))

    def _boxed(self, xp: Any) -> tuple[Any, Real]:
        """Which entries have finite bounds, and a variable that serves for those."""
        finite = xp.isfinite(self.low) & xp.isfinite(self.high)
        low, high = (xp.where(finite, end, 1) for end in (self.low, self.high))
        return finite, Real(low, high, self.shape, self.log)

    def _place(self, value: Any, xp: Any) -> Any:
        """The u of a value, which may be infinite."""
        widths = ((xp.log(value) if self.log else value) - self.origin) / self._width
        return xp.clip(xp.tanh(xp.arcsinh(xp.clip(widths, -1e18, 1e18)) / _STRETCH), -_LAST, _LAST)

    def decode(self, genes: Array) -> Array:
        if self.is_linear:
            return self.origin + self._width * genes
        place = 2 * genes - 1
        if self.is_endless:
            place *= _LAST
        else:
            place = self._place(self.low, jnp) * (1 - genes) + self._place(self.high, jnp) * genes
        value = self.origin + self._width * jnp.sinh(_STRETCH * jnp.arctanh(place))
        largest = jnp.finfo(genes.dtype).max / 2
        value = jnp.exp(jnp.minimum(value, jnp.log(largest))) if self.log else value.clip(-largest, largest)
        if self.is_endless:
            return value
        below = (value < self.low) | ((genes == 0) & jnp.isfinite(self.low))
        above = (value > self.high) | ((genes == 1) & jnp.isfinite(self.high))
        finite, boxed = self._boxed(jnp)
        value = substitute(value, below | above, jnp.where(below, self.low, self.high))
        return jnp.where(finite, boxed.decode(genes), value)

    def encode(self, value: Any) -> Any:
        if self.is_linear:
            return (value - self.origin) / self._width
        xp = jnp if is_traced((self, value)) else np
        (finite, boxed), low, high = self._boxed(xp), self._place(self.low, xp), self._place(self.high, xp)
        stretched = (self._place(value, xp) - low) / xp.where(finite, 1, high - low)
        return xp.where(finite, boxed.encode(value), stretched)

    def local_span(self, value: Any) -> Any:
        """The width of a box whose genes would be about as fine as these are at a value."""
        return 2 * _STRETCH * (self._width + abs(value - self.origin))

    def has_run_away(self, value: Array) -> Array:
        widths = ((jnp.log(value) if self.log else value) - self.origin) / self._width
        far = (jnp.abs(widths) > _FAR) | (jnp.abs(value) > jnp.finfo(value.dtype).max / 4)
        return jnp.any(far & jnp.isinf(jnp.where(widths > 0, self.high, self.low)))

    def in_dtype(self, dtype: Any) -> Self:
        return (
            super().in_dtype(dtype).replace(origin=self.origin.astype(dtype), scale=self.scale.astype(dtype))
        )


def has_infinite_bound(variable: Any) -> bool:
    """Traced bounds are taken to be finite."""
    if not isinstance(variable, Real):
        return False
    return any(not is_traced(end) and np.isinf(end).any() for end in (variable.low, variable.high))
