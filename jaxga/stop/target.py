"""Stop at a value that is good enough."""

from typing import Any

from jaxga.checks import check_number
from jaxga.core.observation import Observation
from jaxga.core.rule import Reason, Rule
from jaxga.pytree import Scalar


class Target(Rule):
    """Stop once the best value is at most `value`, or at least `value` when maximising."""

    value: Scalar

    def __post_init__(self) -> None:
        check_number("value", self.value)

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        return state, (seen.best <= seen.sign * self.value) & seen.feasible

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return (Reason("target", "The target value was reached.", success=True, status=12),)
