"""MAE_y: the most that a small error in the inputs can change a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxga.checks import check_number, check_size, is_traced
from jaxga.smoother.inputs import as_array

MAX_GRADIENTS = 10**8
_AT_ONCE = 4096
_COARSEST_GRID = 4  # points an axis; a coarser grid would see little but the faces of the box


def mae_y(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    step: Any = 1e-3,
    points: int = 800**2,
) -> jax.Array:
    """The maximum over the box of Σ |∂f/∂x_i| · step_i, with the gradient by automatic differentiation.

    The maximum is taken over a grid that includes the edges or, where `points` allows fewer than four an
    axis, over a fixed random sample. So it errs low. Points without a finite gradient are passed over, and
    the result is NaN if none has one.

    Args:
        fun: A JAX function `fun(x, *args)` from a vector to a scalar.
        bounds: One `(low, high)` pair for each input.
        args: Further arguments of `fun`.
        step: The error in the inputs, one number or one for each input.
        points: The most gradients to take, up to 10⁸.
    """
    box = as_array("bounds", bounds)
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise ValueError(f"bounds must be (low, high) pairs, one for each input, got shape {box.shape}")
    if not is_traced(box) and not (np.all(np.isfinite(box)) and np.all(box[:, 0] <= box[:, 1])):
        raise ValueError(f"bounds must be finite, with low <= high, got {box.tolist()}")
    inputs = len(box)
    check_number("step", step, 0)
    step = jnp.asarray(step, float)
    if step.shape not in ((), (inputs,)):
        raise ValueError(f"step must be one number or {inputs}, one for each input, got shape {step.shape}")
    check_size("points", points, 1, MAX_GRADIENTS)

    low, high = jnp.asarray(box, float).T
    side = int(points ** (1 / inputs) + 1e-9)
    on_grid = side >= _COARSEST_GRID
    count = side**inputs if on_grid else points

    def change_at(index: jax.Array) -> jax.Array:
        if on_grid:
            unit = jnp.stack(jnp.unravel_index(index, (side,) * inputs)) / (side - 1)
        else:
            unit = jax.random.uniform(jax.random.fold_in(jax.random.key(0), index), (inputs,))
        x = jnp.clip(low + unit * (high - low), low, high)
        change = jnp.sum(jnp.abs(jax.grad(fun)(x, *args)) * step)
        return jnp.where(jnp.isfinite(change), change, jnp.nan)

    def largest_from(first: jax.Array) -> jax.Array:
        indices = jnp.minimum(first + jnp.arange(min(count, _AT_ONCE)), count - 1)
        return jnp.nanmax(jax.vmap(change_at)(indices))

    return jnp.nanmax(lax.map(largest_from, jnp.arange(0, count, _AT_ONCE)))
