"""Declaring that a JAX objective takes a whole block of points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxga.objectives.host import Host
from jaxga.objectives.noise import Noisy


@dataclasses.dataclass(frozen=True, eq=False)
class Vectorized:
    """A function of a block. Build one with `jaxga.vectorized`."""

    fun: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


def vectorized(fun: Callable[..., Any]) -> Any:
    """Declare that `fun(xs, *args)` scores a block of points, which has a leading axis in every array.

    The block's size depends on the algorithm, and can be 1. A noisy function gets one key for the block.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxga
        >>> def losses(xs):
        ...     return jnp.sum((xs - 1.5) ** 2, axis=1)
        >>> result = jaxga.minimize(jaxga.vectorized(losses), [(-5, 5)] * 2, algorithm=jaxga.algorithms.GA())
        >>> print(jnp.round(result.x, 1))
        [1.5 1.5]
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    if isinstance(fun, Noisy):
        return dataclasses.replace(fun, fun=vectorized(fun.fun))
    if isinstance(fun, Host):
        return dataclasses.replace(fun, vectorized=True)
    return fun if isinstance(fun, Vectorized) else Vectorized(fun)


def at_one_point(fun: Callable[..., Any], point: Any, *args: Any) -> Any:
    """Call a function of a block with a block of one point."""
    output = fun(jax.tree.map(lambda leaf: leaf[None], point), *args)
    check_rows(output, 1)
    return jax.tree.map(lambda rows: rows[0], output)


class WrongRows(ValueError):
    """The function was traced, so running it on the host instead would not help."""


def check_rows(output: Any, rows: int) -> None:
    for part in jax.tree.leaves(output):
        if getattr(part, "shape", ())[:1] != (rows,):
            raise WrongRows(
                f"a vectorized function must return a row for each of its {rows} points, "
                f"got shape {getattr(part, 'shape', ())}"
            )
