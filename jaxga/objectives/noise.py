"""Declaring that an objective is random."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxga.checks import check_size

DEFAULT_SAMPLES = 64
MAX_SAMPLES = 1_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Noisy:
    """An objective that takes a key. Build one with `jaxga.noisy`."""

    fun: Callable[..., Any]
    samples: int
    shared: bool = False

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


def noisy(fun: Callable[..., Any], samples: int = DEFAULT_SAMPLES, *, shared: bool = False) -> Noisy:
    """Declare that `fun(x, key, *args)` is random, and that its mean is to be optimised.

    Each evaluation gets a fresh JAX key; a function wrapped in `jaxga.host` gets a `numpy.random.Generator`.
    The result's `fun` and `stderr` come from `samples` fresh evaluations at `x`.

    With `shared`, all points that are compared with one another get the same key, and so the same minibatch
    or the same episodes. Noise that they have in common then cancels.

    Examples:
        >>> import jax
        >>> import jaxga
        >>> def trial(x, key):
        ...     return 100 * (x[0] - 1.5) ** 2 + 3 + 0.01 * jax.random.normal(key)
        >>> result = jaxga.minimize(jaxga.noisy(trial), [(-5, 5)], algorithm=jaxga.algorithms.GA())
        >>> print(f"x = {result.x[0]:.1f}, mean = {result.fun:.1f}")
        x = 1.5, mean = 3.0
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    check_size("samples", samples, low=2, high=MAX_SAMPLES)
    if not isinstance(shared, bool):
        raise TypeError(f"shared must be True or False, got {shared!r}")
    return Noisy(fun, samples, shared)
