"""End a search with restarts on the evidence of its epochs."""

from typing import Any

import jax.numpy as jnp

from jaxga.checks import check_count
from jaxga.core.observation import Observation
from jaxga.core.rule import Reason, Rule
from jaxga.pytree import Count
from jaxga.stop.converged import FLAT_LANDSCAPE

_FLAT_EVALUATIONS_PER_GENE = 2_500
_MANY = 2


class Agreement(Rule):
    """Stop when `confirmations` more independent epochs have ended at the best value. It needs restarts.

    It asks for one more if other optima are known, unless several epochs have ended elsewhere, the second
    best is not far off, and the agreeing ones met at one place: that is the bottom of a funnel, and unlikely
    to be chance. An epoch that reaches the best value at another place counts half, since lesser optima
    often come in symmetric sets. A plateau that covers most of the box confirms nothing.
    """

    confirmations: Count = 1

    def __post_init__(self) -> None:
        check_count("confirmations", self.confirmations)

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        agreeing, nearby, dissenting = (seen.signals[name] for name in self.needs)
        support = (agreeing + nearby) / 2
        rivalled = (dissenting > 0) | seen.signals.get("rugged", False)
        doubtful = (dissenting < _MANY) | (nearby < 2) | seen.signals.get("distant_rival", False)
        needed = 1 + self.confirmations + (rivalled & doubtful)
        explored = seen.evaluations >= _FLAT_EVALUATIONS_PER_GENE * seen.genomes.shape[1]
        flat = seen.signals["on_plateau"] & explored
        return state, jnp.where(support >= needed, 1, jnp.where(flat, 2, 0))

    @property
    def needs(self) -> tuple[str, ...]:
        return ("agreeing", "agreeing_nearby", "dissenting")

    @property
    def reasons(self) -> tuple[Reason, ...]:
        message = "Independent epochs agreed on the best value. That is evidence, not proof."
        return (Reason("agreement", message, success=True, status=20), FLAT_LANDSCAPE)
