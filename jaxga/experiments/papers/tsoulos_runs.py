"""Batches of Tsoulos's variants on his problems, from a few compiled programs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxga
from jaxga.algorithms.papers.tsoulos import Members, Tsoulos
from jaxga.checks import MAX_COUNT
from jaxga.engine.history import History
from jaxga.engine.result import Result
from jaxga.engine.search import Search
from jaxga.experiments.one_program import each_run, switch
from jaxga.operators import Context
from jaxga.problems import Problem
from jaxga.pytree import Count
from jaxga.stop import Generations, Observation, Reason, Rule, Spread, Variance

_MUTATIONS = (("GEN", "additive"), ("GEN_S_M", "additive"), ("GEN_S_M", "literal"))
_HISTORY = 256


class Switched(Rule):
    """A rule that can be turned off by a number."""

    rule: Rule
    on: Count

    def init(self, seen: Observation) -> Any:
        return self.rule.init(seen)

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        state, fired = self.rule.update(state, seen)
        return state, fired * self.on

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return self.rule.reasons


class AnyTsoulos(Tsoulos):
    """Runs like the `Tsoulos` it is made from, but holds the choices as numbers, which do not recompile."""

    mutation_index: Count = 0
    keeps_best: Count = 1
    rule: Rule | None = None

    @classmethod
    def like(cls, model: Tsoulos) -> "AnyTsoulos":
        settings = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}  # type: ignore[arg-type]
        for name in ("variant", "mutation", "elitist", "spread"):
            del settings[name]
        if model.variant != "GEN_S_M_LS":
            settings["period"] = MAX_COUNT
        rule = (
            Switched(Spread(model.tolerance, relative=True), int(model.spread == "relative"))
            | Switched(Spread(model.tolerance), int(model.spread == "absolute"))
            | Switched(Variance(model.gain), int(model.variant != "GEN"))
            | Generations(model.generations)
        )
        index = 0 if model.variant in ("GEN", "GEN_S") else _MUTATIONS.index(("GEN_S_M", model.mutation))
        return cls(**settings, mutation_index=index, keeps_best=int(model.elitist), rule=rule)

    def default_stop(self) -> Rule:
        assert self.rule is not None
        return self.rule

    def mutate(self, key: Array, genomes: Array, memories: Array, context: Context) -> Array:
        models = [self.replace(variant=variant, mutation=mutation) for variant, mutation in _MUTATIONS]
        branches = [functools.partial(Tsoulos.mutate, model) for model in models]
        return lax.switch(self.mutation_index, branches, key, genomes, memories, context)

    def survivors(self, members: Members, children: Members) -> Members:
        branches = [functools.partial(Tsoulos.survivors, self.replace(elitist=e)) for e in (False, True)]
        return lax.switch(self.keeps_best, branches, members, children)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Means over the runs of one variant on one problem, and the runs' histories."""

    calls: float
    charged: float  # the paper's counts fit only if each child is charged twice
    gradients: float
    success: float
    history: History


class Suite:
    """Problems padded with fixed variables to a few sizes. The operators treat genes alike and apart."""

    def __init__(self, problems: Sequence[Problem], settings: dict[str, Any]) -> None:
        self.problems, self.settings = {problem.label: problem for problem in problems}, settings
        sizes = {p.label: min(size for size in settings["sizes"] if size >= p.dim) for p in problems}
        self._places: dict[str, tuple[Callable[..., Array], int, int]] = {}
        for size in set(sizes.values()):
            group = [problem for problem in problems if sizes[problem.label] == size]
            objective = functools.partial(_moved, switch(group))
            self._places |= {problem.label: (objective, index, size) for index, problem in enumerate(group)}

    def run(self, label: str, model: Tsoulos, shift: float = 0.0) -> Outcome:
        """`shift` moves function and box together by that share of the box's width."""
        problem, (objective, index, size) = self.problems[label], self._places[label]
        bounds = np.pad(problem.bounds, ((0, size - problem.dim), (0, 0)))
        offset = shift * (bounds[:, 1] - bounds[:, 0])
        search = jaxga.search(
            objective,
            bounds + offset[:, None],
            args=(index, offset),
            algorithm=AnyTsoulos.like(model),
            history=_HISTORY,
        )
        # Each problem has runs of its own, which all variants share.
        numbers = np.arange(self.settings["runs"]) * len(self.problems) + list(self.problems).index(label)
        result = jax.device_get(_run(search, self.settings["seed"], numbers))
        solved = result.fun - problem.optimum <= self.settings["accuracy"] * max(1, abs(problem.optimum))
        calls = result.nfev.mean()
        charged = calls + model.offspring * result.nit.mean()
        return Outcome(calls, charged, result.njev.mean(), solved.mean(), result.history)


def _moved(function: Callable[..., Array], x: Array, index: Array, offset: Array) -> Array:
    return function(index, x - offset)


@jax.jit
def _run(search: Search, seed: Array, numbers: Array) -> Result:
    return each_run(lambda run: search.result(search.advance(search.init(jnp.asarray(seed), run))), numbers)
