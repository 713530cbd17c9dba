"""A test problem with several objectives, and its true front."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_size
from jaxga.fronts.dominance import undominated
from jaxga.problems.functions import Function, as_floats
from jaxga.pytree import Module, static
from jaxga.settings import own_arithmetic
from jaxga.spaces import Binary

_MOST_POINTS = 10_000  # all pairs are compared


class FrontProblem(Module):
    """Like `Problem`, but a call gives several values, and a whole front is known in place of an optimum."""

    name: str = static()
    description: str = static()
    function: Function
    bounds: np.ndarray
    objectives: int = static()
    constraints: Function | None
    binary: bool = static()
    # From rows of `objectives - 1` shares to points, among which are all of the front.
    candidates: Callable[[np.ndarray, int], np.ndarray] = static()

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def dim(self) -> int:
        return len(self.bounds)

    def arguments(self) -> dict[str, Any]:
        """The keywords `fun`, `bounds` and `constraints` for `jaxga.pareto`."""
        bounds = Binary(self.dim) if self.binary else self.bounds
        return {"fun": self, "bounds": bounds, "constraints": self.constraints}

    @own_arithmetic()
    def __call__(self, x: Any) -> Array:
        x = as_floats(x)
        if x.shape != (self.dim,):
            raise ValueError(f"x must have shape ({self.dim},) for {self.name}, got {x.shape}")
        return self.function(x)

    @own_arithmetic()
    def front(self, count: int = 1_000) -> np.ndarray:
        """The values at up to `count` points of the true front."""
        check_size("count", count, 2, _MOST_POINTS)
        axes = self.objectives - 1
        side = max(int(count ** (1 / axes) + 1e-9), 2)
        numbers = np.arange(min(side**axes, count), dtype=object)[:, None]
        shares = (numbers // [side**axis for axis in range(axes)] % side).astype(float) / (side - 1)
        values = jax.vmap(self)(self.candidates(shares, self.dim))
        return np.asarray(values)[np.asarray(undominated(values, jnp.ones(len(values), bool)))]

    def __repr__(self) -> str:
        return f"FrontProblem({self.name!r}, dim={self.dim}, objectives={self.objectives})"
