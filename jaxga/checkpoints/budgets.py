"""Judging a stored run by new budgets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.rule import Pair
from jaxga.engine import estimate, status
from jaxga.engine.search import Search, State, observe, status_after
from jaxga.pytree import static
from jaxga.stop import Evaluations, Generations, Observation, Reason, Rule
from jaxga.stop.budget import Budget


class _Silent(Rule):
    """Stands in for a rule that has seen the last generation already, and must not see it twice."""

    stands_for: tuple[Reason, ...] = static()

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        return state, False

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return self.stands_for


def _budgets_of(rule: Rule) -> Rule:
    if isinstance(rule, Pair):
        return rule.replace(first=_budgets_of(rule.first), second=_budgets_of(rule.second))
    return rule if isinstance(rule, Budget) else _Silent(rule.reasons)


def status_by_budgets(search: Search, state: State) -> Array:
    """The status that the run's last generation gets from the search's budgets alone."""
    generation, evaluator = state.steps - 1, estimate.without_reserve(search.evaluator, search.reserve)
    seen = observe(search, state.algorithm, state.tally, generation)
    _, fired = _budgets_of(search.stop).update(state.rule, seen)
    code = status_after(search.stop, fired, evaluator, state.tally, seen)
    return jnp.where(state.steps == 0, status.RUNNING, code)


def ended_by_budget(search: Search, codes: Any) -> np.ndarray:
    names = {reason.name for budget in (Generations(0), Evaluations(0)) for reason in budget.reasons}
    reasons = [each for each in status.rule_reasons(search.stop) if set(each.name.split(" & ")) <= names]
    return np.isin(codes, [status.CAPPED, *(reason.status or 0 for reason in reasons)])


def reopened(search: Search, state: State, codes: np.ndarray) -> State:
    """With the status by the present budgets for each run that a budget has ended."""
    return state.replace(status=np.where(ended_by_budget(search, state.status), codes, state.status))


def reached_cap(search: Search, state: State) -> np.ndarray:
    """For each run, whether `max_evaluations` may have cut the last generation short."""
    limit = estimate.without_reserve(search.evaluator, search.reserve).limit
    return np.asarray(state.nfev) >= np.asarray(limit)
