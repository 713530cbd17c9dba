"""An epoch of the single-objective stages on a weighted sum of the objectives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.epoch import Stages, StagesState
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.fronts.archive import Archive
from jaxga.pytree import Module, select
from jaxga.spaces import Space

_LEAST_WEIGHT = 1e-4  # or an end could be as poor as it likes in the other objectives
_FUNDS_PER_GENE = 200


class Probe(Module):
    stages: StagesState
    weights: Array
    start: Array
    best: Best
    left: Array  # evaluations, or steps that make none

    @classmethod
    def blank(cls, stages: Stages, key: Array, space: Space, best: Best) -> "Probe":
        assert best.terms is not None
        state = stages.restart(key, space.without_starts(), jnp.int32(0), best.cost)
        return cls(state, jnp.zeros_like(best.terms), best.genome, best, jnp.int32(0))

    @classmethod
    def begin(
        cls, stages: Stages, key: Array, epoch: Array, turn: Array, archive: Archive, evaluator: Evaluator
    ) -> "Probe":
        """The first epoch refines the front's ends. Later ones seek them afresh, or points between them."""
        frame, space = archive.frame, evaluator.space.without_starts()
        weight_key, start_key, key = jax.random.split(key, 3)
        end = (jnp.cumsum(frame.used, dtype=np.int32) == turn + 1).astype(space.dtype)
        mixed = jax.random.exponential(weight_key, end.shape, np.float32).astype(space.dtype)
        at_end = (epoch == 0) | (epoch % 2 == 1)
        weights = jnp.where(frame.used, (jnp.where(at_end, end, mixed) + _LEAST_WEIGHT) / frame.scale, 0)

        sums = jnp.sum(archive.members.values[: len(archive.present)] * weights, axis=1)
        known = archive.members.genomes[jnp.argmin(jnp.where(archive.present, sums, jnp.inf))]
        start = jnp.where((epoch == 0) & (archive.count > 0), known, space.sample(start_key, 1)[0])
        best = evaluator.init(key).best
        growth = jnp.maximum(epoch - 1, 0) // 2
        state = select(
            (epoch == 0) | ~at_end,
            stages.init(key, starting_at(space, start)),
            stages.restart(key, space, growth, best.cost),
        )
        return cls(state, weights, start, best, _FUNDS_PER_GENE * (space.size + 1) * (1 + growth))

    @property
    def done(self) -> Array:
        return self.stages.finished | (self.left <= 0)

    def step(self, tally: Tally, stages: Stages, key: Array, evaluator: Evaluator) -> tuple["Probe", Tally]:
        weighing = evaluator.replace(weights=self.weights, space=starting_at(evaluator.space, self.start))
        state, after = stages.step(self.stages, tally.replace(best=self.best), key, weighing)
        left = self.left - jnp.maximum(after.evaluations - tally.evaluations, 1)
        # The run's best point only tells whether any is finite and feasible, so any weights will do.
        record, found = tally.best.regauged(tally.gauge, after.gauge), after.best
        assert found.terms is not None
        found = found.replace(value=jnp.where(jnp.isfinite(found.value), jnp.sum(found.terms), found.value))
        urgent = (found.cost == -jnp.inf) | ((found.cost < record.cost) & ~evaluator.is_feasible(record.cost))
        probe = self.replace(stages=state, best=after.best, left=left)
        return probe, after.replace(best=select(urgent, found, record))


def starting_at(space: Space, genome: Any) -> Space:
    return space.without_starts().replace(starts=genome[None])
