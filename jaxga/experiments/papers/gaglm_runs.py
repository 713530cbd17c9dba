"""Batches of GAGLM's variants, each run followed past its stop."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxga
from jaxga.algorithms import GAGLM
from jaxga.checks import MAX_COUNT
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.engine import status
from jaxga.engine.search import Search, State
from jaxga.experiments.one_program import each_run, switch
from jaxga.local import LocalSearch, NelderMead
from jaxga.problems import Problem
from jaxga.stop.coverage import Coverage

# A local search of no iterations is none, and lets three variants share one program.
VARIANTS = {
    "GM": GAGLM(local_search=NelderMead(iterations=0)),
    "GM no mut.": GAGLM(mutagenesis=0, inspirations=0),
    "adv. GM": GAGLM(visits=3, local_search=NelderMead(iterations=0)),
    "LM": GAGLM("landmarks"),
    "GM+LS": GAGLM(local_search=NelderMead()),
    "GM+LS no mut.": GAGLM(mutagenesis=0, inspirations=0, local_search=NelderMead()),
    "LM+LS": GAGLM("landmarks", local_search=NelderMead()),
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The runs of one variant. Errors are free of noise, and `later` is at twice the stop's generation."""

    complete: np.ndarray
    trigger: np.ndarray
    stop: np.ndarray
    calls: np.ndarray
    error: np.ndarray
    later: np.ndarray
    polished: np.ndarray
    polish_calls: np.ndarray
    curves: list[tuple[np.ndarray, np.ndarray]]  # each run's generations and errors


class Suite:
    """The problems of one dimension. All take a key, so that the noisy one needs no program of its own."""

    def __init__(self, problems: Sequence[Problem], runs: int, seed: int) -> None:
        self.problems, self.runs, self.seed = problems, runs, seed
        function = switch(problems)
        self._objective = jaxga.noisy(functools.partial(_keyed, function))
        self._exact = jax.jit(jax.vmap(function, (None, 0)))

    def run(self, index: int, model: GAGLM) -> Outcome:
        problem = self.problems[index]
        search = jaxga.search(
            self._objective,
            problem.bounds,
            args=(index,),
            algorithm=model,
            max_evaluations=MAX_COUNT,
            history=True,
        )
        # Each problem has runs of its own, which all variants share.
        start = _start(search, self.seed, np.arange(self.runs) * len(self.problems) + index)
        stopped = _advance(search, start, np.full(self.runs, problem.dim, np.int32))
        stop = np.asarray(stopped.steps) - 1
        later = _advance(search, stopped, problem.dim + stop)
        assert isinstance(search.algorithm, GAGLM)
        polished = _polish(search.algorithm.polish, stopped.tally, search.evaluator)

        def error(tally: Tally) -> np.ndarray:
            return np.asarray(self._exact(index, tally.best.x)) - problem.optimum

        history = jax.device_get(_history(later))
        return Outcome(
            complete=np.asarray(stopped.rule.open) == 0,
            trigger=stop - np.asarray(stopped.rule.waited),
            stop=stop,
            calls=np.asarray(stopped.nfev),
            error=error(stopped.tally),
            later=error(later.tally),
            polished=error(polished),
            polish_calls=np.asarray(polished.evaluations) - np.asarray(stopped.nfev),
            curves=list(zip(history.nit, history.fun - problem.optimum, strict=True)),
        )


def _keyed(function: Callable[..., Array], x: Array, key: Array, index: Array) -> Array:
    return function(index, x, key)


@jax.jit
def _start(search: Search, seed: Array, numbers: Array) -> State:
    return jax.vmap(search.init, (None, 0))(seed, numbers)


@jax.jit
def _advance(search: Search, states: State, extras: Array) -> State:
    """Take each run to its own number of generations past the trigger, even if it has stopped before."""

    def advance(run: tuple[State, Array]) -> State:
        state, extra = run
        assert isinstance(search.stop, Coverage)
        resumed = state.replace(status=jnp.int32(status.RUNNING))
        return search.replace(stop=search.stop.replace(extra=extra)).advance(resumed)

    return each_run(advance, (states, extras))


@jax.jit
def _polish(polish: LocalSearch, tallies: Tally, evaluator: Evaluator) -> Tally:
    return each_run(lambda tally: polish.polish(tally, evaluator), tallies)


@jax.jit
@jax.vmap
def _history(state: State) -> Any:
    assert state.recorder is not None
    return state.recorder.history(state.nit, state.nfev, state.fun)
