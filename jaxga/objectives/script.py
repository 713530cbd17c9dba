"""An evaluator without an objective: it reads told values, and notes the points for which it has none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.function import Answer, Function
from jaxga.objectives.constraints import slots_for
from jaxga.pytree import Module, static
from jaxga.spaces import Space


class Script(Module):
    """The outcomes of a run's next evaluations, in order. The first `told` of them are known."""

    values: Any
    violations: Any
    told: Any
    constraints: Any  # each one's value
    terms: Any = None  # several objectives

    @classmethod
    def empty(cls, length: int, evaluator: Evaluator) -> "Script":
        rows = jnp.zeros((length, 1 + evaluator.constraint_count), evaluator.space.dtype)
        terms = jnp.zeros((length, evaluator.objectives), rows.dtype) if evaluator.objectives else None
        return cls(rows[:, 0], rows[:, 0], jnp.int32(0), rows[:, 1:], terms)

    def extend(self, more: "Script", count: Array) -> "Script":
        """With the first `count` outcomes of `more`."""
        places = self.told + jnp.arange(len(more.values))
        values, violations, constraints = (
            getattr(self, name).at[places].set(getattr(more, name), mode="drop")
            for name in ("values", "violations", "constraints")
        )
        return Script(values, violations, self.told + count, constraints)


class ToldObjectives(Function):
    count: int = static()

    @property
    def objectives(self) -> int:
        return self.count


class ToldConstraints(Function):
    def term_count(self, space: Space) -> int:
        return slots_for(space.size)


class ScriptedTally(Tally):
    """It halts at the first block that the script does not cover. The first `wanted` points are its rest."""

    script: Script
    start: Array  # the count of evaluations at which the script begins
    points: Any
    wanted: Array

    @classmethod
    def of(cls, tally: Tally, script: Script, width: int) -> "ScriptedTally":
        points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (width, *leaf.shape)), tally.best.x)
        return cls(**vars(tally), script=script, start=tally.evaluations, points=points, wanted=jnp.int32(0))


class ScriptedEvaluator(Evaluator):
    def measure(
        self, tally: Tally, genomes: Array, points: Any, valid: Array, whole: bool
    ) -> tuple[Answer, Answer | None, Tally]:
        assert isinstance(tally, ScriptedTally)
        script, width = tally.script, len(jax.tree.leaves(tally.points)[0])
        places = tally.evaluations - tally.start + jnp.cumsum(valid, dtype=np.int32) - 1
        unknown = valid & (places >= script.told)
        slots = jnp.where(unknown, places - script.told, width)
        tally = tally.replace(
            points=jax.tree.map(lambda kept, new: kept.at[slots].set(new, mode="drop"), tally.points, points),
            wanted=tally.wanted + jnp.sum(slots < width, dtype=np.int32),
            halted=tally.halted | jnp.any(unknown),
        )
        known, told = valid & ~unknown, script.replace(told=None)
        told = jax.tree.map(lambda rows: rows.at[places].get(mode="clip"), told)
        terms = told.values[:, None] if told.terms is None else told.terms
        answer = Answer(told.values, known, terms=terms if whole else None)
        checked = Answer(told.violations, known, terms=told.constraints)
        return answer, None if self.constraints is None else checked, tally
