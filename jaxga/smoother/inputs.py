"""Checks on the smoother's arguments. Concrete ones come back as NumPy float64, so no digit is lost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import is_traced

MIN_POINTS = 3
MAX_POINTS = 5_000  # time grows with the cube of this, and memory with its square
MAX_INPUTS = 1_000


def as_samples(x: Any, y: Any) -> tuple[Any, Any]:
    """Inputs of shape (n, d), and values of shape (n,) or (k, n)."""
    x, y = as_array("x", x), as_array("y", y)
    if x.ndim not in (1, 2):
        raise ValueError(f"x must have shape (points, inputs) or (points,), got {x.shape}")
    points = len(x)
    if points > MAX_POINTS:
        raise ValueError(f"x must have at most {MAX_POINTS:,} points, got {points:,}; fit a sample of them")
    if points < MIN_POINTS:
        raise ValueError(f"x must have at least {MIN_POINTS} points, one a row, got shape {x.shape}")
    if x.ndim == 2 and not 1 <= x.shape[1] <= MAX_INPUTS:
        raise ValueError(f"x must have 1 to {MAX_INPUTS:,} inputs, one a column, got shape {x.shape}")
    if y.ndim not in (1, 2) or y.shape[-1] != points:
        hint = "; pass y.T, or y[:, 0] for one data set" if y.ndim == 2 and len(y) == points else ""
        raise ValueError(
            f"x has {points} points, so y must have shape ({points},) or (data sets, {points}), "
            f"got {y.shape}{hint}"
        )
    _check_finite("x", x)
    _check_finite("y", y)
    if not is_traced(x) and np.all(x == x[0]):
        raise ValueError(f"x must vary, but all {points} points are {x[0].tolist()}")
    return (x[:, None] if x.ndim == 1 else x), y


def as_points(x: Any, inputs: int) -> Any:
    """Points to predict at, with the inputs along the last axis."""
    x = as_array("x", x)
    if inputs == 1 and x.ndim < 2:
        return x[..., None]
    if x.shape[-1:] != (inputs,):
        raise ValueError(f"x must have shape (points, {inputs}), like the fitted inputs, got {x.shape}")
    return x


def as_positive(name: str, value: Any) -> Any:
    """One positive, finite number."""
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}; use jax.vmap for several")
    if not is_traced(array) and not 0 < array < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return array


def as_array(name: str, value: Any) -> Any:
    """An array of real numbers."""
    if is_traced(value):
        return value if isinstance(value, jax.Array) else jnp.asarray(value)
    try:
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        # A masked entry becomes NaN, so that it is named rather than used.
        return np.ma.filled(np.ma.asarray(value, np.float64), np.nan).view(np.ndarray)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None


def _check_finite(name: str, array: Any) -> None:
    if not is_traced(array) and not np.all(np.isfinite(array)):
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} must be finite, but {name}{index} is {array[*index]}; leave that point out")
