"""The base of all stopping rules, and their combination with `|` and `&`."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.observation import Observation
from jaxga.pytree import Module


class Reason(NamedTuple):
    """One way for a run to end. Without a `status`, it is given one from 100 up."""

    name: str
    message: str
    success: bool
    status: int | None = None


class Rule(Module):
    """A pure `init` and `update` over observations. Subclass it, with the settings as fields."""

    def init(self, seen: Observation) -> Any:
        """The state before generation 0. `seen` is blank: it gives shapes and dtypes, with costs of +inf."""
        return ()

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        """The next state, and 0 (or False) to go on or k (or True) to stop for the k-th of `reasons`."""
        raise NotImplementedError(f"{type(self).__name__} must define update(self, state, seen)")

    @property
    def reasons(self) -> tuple[Reason, ...]:
        name = type(self).__name__
        return (Reason(name.lower(), f"The {name} rule ended the run.", success=True),)

    @property
    def bounded(self) -> bool:
        """Whether the rule is sure to fire, so that the run needs no default cap."""
        return False

    @property
    def needs(self) -> tuple[str, ...]:
        """The names of the signals that the algorithm must give."""
        return ()

    @property
    def samples(self) -> bool:
        """Whether the rule evaluates the objective in `prepare`."""
        return False

    def specialize(self, algorithm: Any) -> "Rule":
        """The rule as it runs with this algorithm. It may take settings from it, warn or refuse."""
        return self

    def prepare(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        """Sample the objective, once, before the first `update`."""
        return state, tally

    def report(self, state: Any) -> dict[str, Any]:
        """Arrays to add to `Result.details`."""
        return {}

    def __or__(self, other: "Rule") -> "Rule":
        return Either(self, other) if isinstance(other, Rule) else NotImplemented

    def __and__(self, other: "Rule") -> "Rule":
        return Both(self, other) if isinstance(other, Rule) else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("combine stopping rules with | and &, not with `or` and `and`")


class Pair(Rule):
    """Two rules, both updated in every generation so that neither's history goes stale."""

    first: Rule
    second: Rule

    def init(self, seen: Observation) -> Any:
        return self.first.init(seen), self.second.init(seen)

    def update(self, state: Any, seen: Observation) -> tuple[Any, Array]:
        first_state, first = self.first.update(state[0], seen)
        second_state, second = self.second.update(state[1], seen)
        return (first_state, second_state), self.combine(*(jnp.asarray(x, np.int32) for x in (first, second)))

    def combine(self, first: Array, second: Array) -> Array:
        raise NotImplementedError

    @property
    def needs(self) -> tuple[str, ...]:
        return self.first.needs + self.second.needs

    @property
    def samples(self) -> bool:
        return self.first.samples or self.second.samples

    def specialize(self, algorithm: Any) -> Rule:
        return self.replace(first=self.first.specialize(algorithm), second=self.second.specialize(algorithm))

    def prepare(self, state: Any, tally: Tally, key: Array, evaluator: Evaluator) -> tuple[Any, Tally]:
        first, tally = self.first.prepare(state[0], tally, jax.random.fold_in(key, 0), evaluator)
        second, tally = self.second.prepare(state[1], tally, jax.random.fold_in(key, 1), evaluator)
        return (first, second), tally

    def report(self, state: Any) -> dict[str, Any]:
        return self.second.report(state[1]) | self.first.report(state[0])


class Either(Pair):
    """`first | second`. If both fire at once, convergence is named before a budget, else the first."""

    def combine(self, first: Array, second: Array) -> Array:
        second = jnp.where(second > 0, second + len(self.first.reasons), 0)
        merit = jnp.array([0] + [1 + reason.success for reason in self.reasons])
        return jnp.where(merit[second] > merit[first], second, first)

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return self.first.reasons + self.second.reasons

    @property
    def bounded(self) -> bool:
        return self.first.bounded or self.second.bounded

    def __repr__(self) -> str:
        return f"({self.first!r} | {self.second!r})"


class Both(Pair):
    """`first & second`: both hold in one generation. It is a success if either is."""

    def combine(self, first: Array, second: Array) -> Array:
        return jnp.where((first > 0) & (second > 0), (first - 1) * len(self.second.reasons) + second, 0)

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return tuple(
            Reason(f"{a.name} & {b.name}", f"{a.message} {b.message}", a.success or b.success)
            for a, b in itertools.product(self.first.reasons, self.second.reasons)
        )

    @property
    def bounded(self) -> bool:
        return self.first.bounded and self.second.bounded

    def __repr__(self) -> str:
        return f"({self.first!r} & {self.second!r})"


def initial_state(rule: Rule, blank: Observation) -> Any:
    """`rule.init`, in the dtypes that `update` returns: a loop's state may not change type."""
    if isinstance(rule, Either | Both):  # part by part, so that an error names the rule at fault
        return initial_state(rule.first, blank), initial_state(rule.second, blank)
    state = rule.init(blank)
    answer, name = jax.eval_shape(rule.update, state, blank), type(rule).__name__
    if not isinstance(answer, tuple) or len(answer) != 2 or getattr(answer[1], "shape", None) != ():
        raise ValueError(f"stop: {name}.update must return (state, one flag), got {answer}")
    updated = answer[0]
    if jax.tree.structure(updated) != jax.tree.structure(state):  # type: ignore[operator]
        raise ValueError(f"stop: {name}.update must return a state like that of init, got {updated}")
    return jax.tree.map(lambda old, new: jnp.full(new.shape, old, new.dtype), state, updated)
