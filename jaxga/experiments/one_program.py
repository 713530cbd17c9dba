"""Running a whole suite of problems in one compiled program, since compiling costs more than the runs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax

from jaxga.problems import Problem


def switch(problems: Sequence[Problem]) -> Callable[..., Array]:
    """`f(index, x, key=None)`: the problem of that index, on as many of the first entries of `x` as it takes.

    A batch shares its index, so only the chosen branch runs.
    """

    def branch(problem: Problem, x: Array, key: Array | None) -> Array:
        return problem(x[: problem.dim], key)

    branches = [functools.partial(branch, problem) for problem in problems]
    return lambda index, x, key=None: lax.switch(index, branches, x, key)


def each_run(function: Callable[[Any], Any], runs: Any) -> Any:
    """`function` over the leading axis of `runs`. A CPU takes them in turn, so none waits for the longest."""
    return lax.map(function, runs) if jax.default_backend() == "cpu" else jax.vmap(function)(runs)
