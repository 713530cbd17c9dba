"""How the suites write a problem down. A builder's keyword arguments are the problem's parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxga.checks import check_size
from jaxga.problems.functions import Formula
from jaxga.problems.problem import Problem

DEFAULT_DIM = 10
MAX_DIM = 1_000_000


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The facts of one problem.

    `box` is one `(low, high)` pair for all variables, or a pair for each. `data` holds the formula's keyword
    arguments. `wall` is for formulas that are better or undefined outside the box, which a shift exposes: it
    is how much worse the value gets per box width out there, and is of the order of the formula's range.
    """

    description: str
    formula: Callable[..., jax.Array]
    box: ArrayLike
    solution: ArrayLike
    optimum: float = 0.0
    data: dict[str, ArrayLike] = dataclasses.field(default_factory=dict)
    constraints: Callable[..., jax.Array] | None = None
    integer: ArrayLike = False
    maximize: bool = False
    noisy: bool = False
    wall: float | None = None
    shiftable: bool = True

    def problem(self, name: str, label: str) -> Problem:
        solution = np.array(self.solution, float)
        return Problem(
            name=name,
            label=label,
            description=self.description,
            function=Formula(self.formula, {key: np.array(value, float) for key, value in self.data.items()}),
            bounds=np.full((solution.size, 2), self.box, float),
            optimum=np.float64(self.optimum),
            solution=solution,
            constraints=None if self.constraints is None else Formula(self.constraints, {}),
            integer=tuple(np.full(solution.size, self.integer, bool).tolist()),
            maximize=self.maximize,
            noisy=self.noisy,
        )


Builder = Callable[..., Recipe]


def fixed(*facts: Any, **more: Any) -> Builder:
    """The builder of a problem with one size and no parameters. Takes the arguments of `Recipe`."""
    return lambda: Recipe(*facts, **more)


def any_dim(
    description: str,
    formula: Callable[..., jax.Array],
    reach: float,
    at: float = 0.0,
    optimum_per_variable: float = 0.0,
    min_dim: int = 1,
    **more: Any,
) -> Builder:
    """The builder of a problem on [-reach, reach] whose optimum has every variable equal to `at`."""

    def build(dim: int = DEFAULT_DIM) -> Recipe:
        check_size("dim", dim, min_dim, MAX_DIM)
        optimum = dim * optimum_per_variable
        return Recipe(description, formula, (-reach, reach), np.full(dim, at), optimum, **more)

    return build
