"""One restart of the single-objective stages, on a weighted sum of the objectives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.restart import Stages, StagesState
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.request import Outcome, Request
from jaxga.core.schedule import ALL_TASKS
from jaxga.fronts.archive import FrontArchive
from jaxga.pytree import Module, select
from jaxga.spaces import Space

_LEAST_WEIGHT = 1e-4  # with a weight of 0, an end of the front could be arbitrarily bad in that objective
_BUDGET_PER_GENE = 200
INNER_SEARCHES = 40  # in a thin feasible region, after those for the ends


class ScalarisedSearch(Module):
    stages: StagesState
    weights: Array
    start: Array
    best: Best
    left: Array  # the remaining evaluations; a step that evaluates nothing counts as one

    @classmethod
    def blank(cls, stages: Stages, key: Array, space: Space, best: Best) -> "ScalarisedSearch":
        assert best.terms is not None
        state = stages.restart(key, space.without_starts(), jnp.int32(0), best.cost)
        return cls(state, jnp.zeros_like(best.terms), best.genome, best, jnp.int32(0))

    @classmethod
    def begin(
        cls,
        stages: Stages,
        key: Array,
        restart: Array,
        turn: Array,
        archive: FrontArchive,
        evaluator: Evaluator,
    ) -> "ScalarisedSearch":
        """Set up search number `turn` of a restart.

        The first restart refines the ends of the front. Later restarts look for the ends, or for points
        between them, from random starts. So does any search beyond one for each objective.
        """
        frame, space = archive.frame, evaluator.space.without_starts()
        weight_key, start_key, key = jax.random.split(key, 3)
        end = (jnp.cumsum(frame.used, dtype=np.int32) == turn + 1).astype(space.dtype)
        mixed = jax.random.exponential(weight_key, end.shape, np.float32).astype(space.dtype)
        is_inner = (turn >= frame.count) & (turn > 0)
        at_end = ((restart == 0) | (restart % 2 == 1)) & ~is_inner
        if "sqp" in stages.names:
            # The first objective's weight rises evenly, or gaps would be left by chance.
            share = ((turn - frame.count + 0.5 + restart * 0.618) / INNER_SEARCHES % 1).astype(space.dtype)
            mixed = jnp.where(is_inner, (mixed / jnp.sum(mixed[1:]) * (1 - share)).at[0].set(share), mixed)
        weights = jnp.where(frame.used, (jnp.where(at_end, end, mixed) + _LEAST_WEIGHT) / frame.scale, 0)

        sums = jnp.sum(archive.members.values[: len(archive.present)] * weights, axis=1)
        known = archive.members.genomes[jnp.argmin(jnp.where(archive.present, sums, jnp.inf))]
        start = jnp.where((restart == 0) & at_end & (archive.count > 0), known, space.sample(start_key, 1)[0])
        best = evaluator.init(key).best
        growth = jnp.maximum(restart - 1, 0) // 2
        state = select(
            (restart == 0) | ~at_end,
            stages.init(key, starting_at(space, start)),
            stages.restart(key, space, growth, best.cost),
        )
        if "sqp" in stages.names:  # one local search is enough
            state = state.with_findings(lambda own: own.replace(budget=own.budget * ~is_inner))
        return cls(state, weights, start, best, _BUDGET_PER_GENE * (space.size + 1) * (1 + growth))

    @property
    def done(self) -> Array:
        return self.stages.finished | (self.left <= 0)

    def propose(self, stages: Stages, tally: Tally, key: Array, evaluator: Evaluator) -> Request:
        request = stages.propose(self.stages, tally.replace(best=self.best), key, self._guided(evaluator))
        return request.replace(weights=self.weights)

    def update(
        self, stages: Stages, request: Request, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> "ScalarisedSearch":
        best = outcome.improved(self.best, tally)
        state = stages.update(
            self.stages, request, outcome, tally.replace(best=best), self._guided(evaluator)
        )
        left = self.left - jnp.maximum(outcome.spent, 1)
        if "sweep" in stages.names:  # with many variables, CMA's last digits would delay all other points
            flags = state.slots["converge"].part(lambda slot: (slot.running, slot.state.refining))
            left *= ~jnp.logical_and(*flags)
        return self.replace(stages=state, best=best, left=left)

    def _guided(self, evaluator: Evaluator) -> Evaluator:
        """An evaluator that gives the stages this search's start as if it were the user's guess."""
        return evaluator.replace(space=starting_at(evaluator.space, self.start), schedule=ALL_TASKS)


def starting_at(space: Space, genome: Any) -> Space:
    return space.without_starts().replace(starts=genome[None])
