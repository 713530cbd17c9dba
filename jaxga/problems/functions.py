"""Callable pytrees that compute in the dtype of their argument: a formula, and two wrappers for one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.pytree import Module, static
from jaxga.settings import own_arithmetic

Function = Callable[[Any], jax.Array]


@own_arithmetic()
def as_floats(x: Any) -> jax.Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


class Formula(Module):
    """`code(x, **data)`. The code is a module-level function, so equal formulas share a compiled program."""

    code: Callable[..., jax.Array] = static()
    data: dict[str, np.ndarray]

    @own_arithmetic()
    def __call__(self, x: Any) -> jax.Array:
        x = as_floats(x)
        return self.code(x, **{name: jnp.asarray(value, x.dtype) for name, value in self.data.items()})


class Moved(Module):
    """`function(x - offset)`."""

    function: Function
    offset: np.ndarray

    @own_arithmetic()
    def __call__(self, x: Any) -> jax.Array:
        x = as_floats(x)
        return self.function(x - jnp.asarray(self.offset, x.dtype))


class Walled(Module):
    """`function` inside a box. Outside, its value at the nearest point plus `slope` per box width."""

    function: Function
    bounds: np.ndarray
    slope: float

    @own_arithmetic()
    def __call__(self, x: jax.Array) -> jax.Array:
        low, high = jnp.asarray(self.bounds, x.dtype).T
        inside = jnp.clip(x, low, high)
        distance = jnp.sum(jnp.abs(x - inside) / (high - low))
        return self.function(inside) + jnp.asarray(self.slope, x.dtype) * distance
