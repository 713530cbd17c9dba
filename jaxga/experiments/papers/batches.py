"""Batches of runs as the reproductions of the Markov, ANDI and PGA papers need them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxga.core.population import Population
from jaxga.engine.result import Result
from jaxga.engine.search import Search
from jaxga.experiments.one_program import each_run, switch
from jaxga.problems import Problem
from jaxga.tracing.programs import program


def indexed(problems: Sequence[Problem]) -> Callable[[Array, Array], Array]:
    """The objective `f(x, index)` of a whole suite."""
    return functools.partial(_call, switch(problems))


def run_batch(search: Search, seed: int, runs: int, batch: int = 0) -> tuple[Result, Population]:
    """The results and last populations, in NumPy arrays. Batches of different numbers share no run."""
    return jax.device_get(_run(search, seed, batch * runs + np.arange(runs)))


def _call(function: Callable[..., Array], x: Array, index: Array) -> Array:
    return function(index, x)


@program()
def _run(search: Search, seed: Array, numbers: Array) -> Any:
    def run(number: Array) -> tuple[Result, Population]:
        state = search.advance(search.init(seed, number))
        return search.result(state), search.algorithm.members(state.algorithm)

    return each_run(run, numbers)
