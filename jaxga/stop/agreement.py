"""End a search with restarts on the evidence of its epochs."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxga.checks import check_count
from jaxga.core.observation import Observation
from jaxga.core.rule import Reason, Rule
from jaxga.pytree import Count
from jaxga.stop.converged import FLAT_LANDSCAPE

_FLAT_EVALUATIONS_PER_GENE = 2_500
_FEW_GENES = 10  # in more, the shares of the box that valleys drain differ by many decades
_MANY = 3  # values seen once; fewer are the usual misses of the first, small populations


class Agreement(Rule):
    """Stop when `confirmations` more independent epochs have ended at the best value. It needs restarts.

    It asks for one more for each of three doubts. There are signs of other valleys. The epochs reached the
    best value at different places, as they do at lesser optima, which often come in symmetric sets. Several
    values were seen only once, so that more are unseen (Good and Turing), and the second best lies far off,
    so that they are not just the steps of one funnel. A plateau that covers most of the box confirms nothing.

    In many variables it asks for two more if a descent from a random start has been the way to the best
    value. The valleys then form no funnel, and the few descents so far have seen only the widest.

    It asks for three more if a bound has stopped the best point in a long, bent valley. Such a valley drains
    much of a box that is too wide, and a variable that runs away along it marks a lesser fit.
    """

    confirmations: Count = 1

    def __post_init__(self) -> None:
        check_count("confirmations", self.confirmations)

    def specialize(self, algorithm: Any) -> Rule:
        return FrontAgreement(self.confirmations) if algorithm.keeps_front else self

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        agreeing, nearby, dissenting = (seen.signals[name] for name in self.needs)
        rivalled = (dissenting > 0) | seen.signals.get("rugged", False)
        unseen = (seen.signals.get("seen_once", 0) >= _MANY) & seen.signals.get("distant_rival", False)
        doubts: Any = sum(jnp.asarray(doubt, np.int32) for doubt in (rivalled, nearby < agreeing, unseen))
        genes = seen.genomes.shape[1]
        doubts += 2 * (seen.signals.get("descents_pay", False) & (genes > _FEW_GENES))
        doubts += 3 * seen.signals.get("pinned", False)
        # Points that are recalled count as no evaluations.
        explored = jnp.maximum(seen.evaluations, seen.generation) >= _FLAT_EVALUATIONS_PER_GENE * genes
        flat = seen.signals["on_plateau"] & explored
        return state, jnp.where(agreeing > self.confirmations + doubts, 1, jnp.where(flat, 2, 0))

    @property
    def needs(self) -> tuple[str, ...]:
        return ("agreeing", "agreeing_nearby", "dissenting")

    @property
    def reasons(self) -> tuple[Reason, ...]:
        message = "Independent epochs agreed on the best value. That is evidence, not proof."
        return (Reason("agreement", message, success=True, status=20), FLAT_LANDSCAPE)


class FrontAgreement(Agreement):
    """With several objectives, an epoch agrees if it reaches the known front and adds next to nothing."""

    @property
    def reasons(self) -> tuple[Reason, ...]:
        agreement, flat = super().reasons
        message = "Fresh epochs reached the front and added next to nothing. That is evidence, not proof."
        return agreement._replace(message=message), flat
