"""A test problem: an objective together with its box and its known optimum."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import check_number, is_traced
from jaxga.objectives.noise import noisy
from jaxga.problems.functions import Function, Moved, as_floats
from jaxga.pytree import Module, static
from jaxga.spaces import Integer, Real


class Problem(Module):
    """A callable pytree that scores one point. Build one with `jaxga.problems.get`.

    Attributes:
        name: The name under which `get` finds it.
        label: What its paper's tables call it; the name if there is no such table.
        description: One short line.
        function: The noise-free objective.
        bounds: A `(dim, 2)` array of `(low, high)` pairs, both ends included.
        optimum: The best value in the box; for the engineering designs, the best known feasible value.
        solution: One point that attains it.
        constraints: None, or a callable pytree whose entries are all ≤ 0 at a feasible point.
        integer: For each variable, whether it takes whole numbers only.
        maximize: Whether larger values are better.
        noisy: Whether a call with a key adds noise, uniform on [0, 1).
    """

    name: str = static()
    label: str = static()
    description: str = static()
    function: Function
    bounds: np.ndarray
    optimum: float
    solution: np.ndarray
    constraints: Function | None
    integer: tuple[bool, ...] = static()
    maximize: bool = static()
    noisy: bool = static()

    # Compared by identity, like a function: `jax.jit(problem)` needs a hash, and arrays have none.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.integer)

    def arguments(self) -> dict[str, Any]:
        """The keywords `fun`, `bounds` and `constraints` for `jaxga.minimize` or `jaxga.maximize`.

        They declare the noise and the integer variables. In a mixed problem, `x` is a list of scalars.
        """
        bounds: Any = self.bounds
        if all(self.integer):
            bounds = Integer(bounds[:, 0], bounds[:, 1])
        elif any(self.integer):
            bounds = [
                (Integer if whole else Real)(*pair) for whole, pair in zip(self.integer, bounds, strict=True)
            ]
        return {"fun": noisy(self) if self.noisy else self, "bounds": bounds, "constraints": self.constraints}

    def __call__(self, x: Any, key: jax.Array | None = None) -> jax.Array:
        """The value at `x`, in the dtype of `x`. Only a noisy problem uses `key`."""
        x = as_floats(x)
        if x.shape != (self.dim,):
            raise ValueError(
                f"x must have shape ({self.dim},) for {self.name}, got {x.shape}; "
                "use jax.vmap(problem) to score several points"
            )
        value = self.function(x)
        if self.noisy and key is not None:
            return value + jax.random.uniform(key, dtype=x.dtype)
        return value

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"

    def translated(self, fraction: float) -> Self:
        """The same problem with function and box moved together by `fraction` of the box's width."""
        check_number("fraction", fraction, -1e6, 1e6)
        offset = fraction * (self.bounds[:, 1] - self.bounds[:, 0])
        where: Any = jnp.where if is_traced(offset) else np.where
        offset = where(np.array(self.integer), offset.round(), offset)
        return self._moved(offset).replace(bounds=self.bounds + offset[:, None])

    def _moved(self, offset: np.ndarray) -> Self:
        """Function, constraints and solution moved by `offset`, in the same box."""
        return self.replace(
            function=Moved(self.function, offset),
            constraints=None if self.constraints is None else Moved(self.constraints, offset),
            solution=self.solution + offset,
        )
