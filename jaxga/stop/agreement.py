"""Stop when independent restarts agree on the best value."""

from typing import Any

import jax.numpy as jnp

from jaxga.checks import check_count, check_risk
from jaxga.core.observation import Observation
from jaxga.core.rule import Reason, Rule
from jaxga.pytree import Count, Scalar, added_number
from jaxga.stop.converged import FLAT_LANDSCAPE
from jaxga.stop.risk import DEFAULT_RISK, estimated_risk

_FLAT_EVALUATIONS_PER_GENE = 2_500


class Agreement(Rule):
    """Stop when restarts agree on the best value, and a better one is unlikely.

    It needs `Auto` or `Restarts`. A restart that ends on a plateau over most of the box confirms nothing.

    Attributes:
        confirmations: How many further restarts must end at the best value. All but one of them come on top
            of those that `risk` asks for.
        risk: The accepted chance that a claim of success is false; 0.04 by default.
    """

    confirmations: Count = 1
    risk: Scalar | None = added_number()

    def __post_init__(self) -> None:
        check_count("confirmations", self.confirmations)
        check_risk(self.risk)

    def specialize(self, algorithm: Any) -> Rule:
        return FrontAgreement(self.confirmations, risk=self.risk) if algorithm.keeps_front else self

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        # Cached points do not count as evaluations, so the generations are counted too.
        effort = jnp.maximum(seen.evaluations, seen.generation)
        flat = seen.signals["on_plateau"] & (effort >= _FLAT_EVALUATIONS_PER_GENE * seen.genomes.shape[1])
        return state, jnp.where(self._is_convinced(seen), 1, jnp.where(flat, 2, 0))

    def _is_convinced(self, seen: Observation) -> Any:
        risk = estimated_risk(seen.signals, self.confirmations - 1)
        accepted = DEFAULT_RISK if self.risk is None else self.risk
        return (seen.signals["agreeing"] > self.confirmations) & (risk < accepted)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("agreeing", "agreeing_nearby", "dissenting")

    @property
    def reasons(self) -> tuple[Reason, ...]:
        message = "Independent restarts agreed on the best value. That is evidence, not proof."
        return (Reason("agreement", message, success=True, status=20), FLAT_LANDSCAPE)


class FrontAgreement(Agreement):
    """With several objectives, a restart agrees if it reaches the known front and barely advances it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.risk is not None:
            raise ValueError(
                f"risk is estimated for one objective only, got risk={self.risk} for a front; "
                "raise confirmations instead"
            )

    def _is_convinced(self, seen: Observation) -> Any:
        return seen.signals["agreeing"] > self.confirmations + (seen.signals["dissenting"] > 0)

    @property
    def reasons(self) -> tuple[Reason, ...]:
        agreement, flat = super().reasons
        message = "New restarts reached the front and barely advanced it. That is evidence, not proof."
        return agreement._replace(message=message), flat
