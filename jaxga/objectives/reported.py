"""The functions of ask/tell, whose values the user computes elsewhere and reports."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator
from jaxga.core.function import Answer, Function
from jaxga.core.request import Answers
from jaxga.pytree import Module, static
from jaxga.spaces import Space


class Reports(Module):
    """The outcomes of a run's next evaluations, in order. The first `told` of them are known."""

    values: Any
    violations: Any
    told: Any
    constraints: Any  # each one's value
    terms: Any = None  # several objectives

    @classmethod
    def empty(cls, length: int, evaluator: Evaluator) -> "Reports":
        rows = jnp.zeros((length, 1 + evaluator.constraint_count), evaluator.space.dtype)
        terms = jnp.zeros((length, evaluator.objectives), rows.dtype) if evaluator.objectives else None
        return cls(rows[:, 0], rows[:, 0], jnp.int32(0), rows[:, 1:], terms)

    def extend(self, more: "Reports", count: Array) -> "Reports":
        """With the first `count` outcomes of `more`."""
        places = self.told + jnp.arange(len(more.values))
        values, violations, constraints = (
            getattr(self, name).at[places].set(getattr(more, name), mode="drop")
            for name in ("values", "violations", "constraints")
        )
        return Reports(values, violations, self.told + count, constraints)

    def answers(self, valid: Array, used: Any = 0) -> Answers:
        """For the valid rows of a block, after `used` earlier outcomes. They halt if any is not known."""
        places = used + jnp.cumsum(valid, dtype=np.int32) - 1
        known = valid & (places < self.told)
        return self.at(places).as_answers(known, jnp.any(valid & ~known))

    def at(self, places: Array) -> "Reports":
        """Some of its rows, without a count."""
        return jax.tree.map(lambda column: column.at[places].get(mode="clip"), self.replace(told=None))

    def as_answers(self, done: Array, halted: Array, recalled: Any = False) -> Answers:
        terms = self.values[:, None] if self.terms is None else self.terms
        checked = Answer(self.violations, done, terms=self.constraints) if self.constraints.size else None
        return Answers(Answer(self.values, done, halted, terms, recalled), checked)


class Reported(Function):
    """It cannot be called: a search that tries is halted."""

    terms: int = static(default=1)
    several: bool = static(default=False)  # the terms are objectives

    @property
    def objectives(self) -> int:
        return self.terms * self.several

    def term_count(self, space: Space) -> int:
        return self.terms

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any, terms: Any) -> Answer:
        blank = jnp.zeros((len(valid), self.terms), dtype)
        return Answer(blank[:, 0], jnp.zeros_like(valid), jnp.any(valid), blank)
