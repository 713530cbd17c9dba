"""Stop when one population's front no longer advances."""

from typing import Any

import jax.numpy as jnp

from jaxga.core.observation import Observation, rounding
from jaxga.core.rule import Reason, Rule
from jaxga.fronts.frame import Frame
from jaxga.stop.converged import FLAT_LANDSCAPE

_PATIENCE, _LINES = 200, 64
_TOLERANCE = 1e-3  # of the front's range


class FrontStall(Rule):
    """Stop after 200 generations that have not lowered the front by 0.1% of its range. `NSGA2`'s own rule."""

    def init(self, seen: Observation) -> Any:
        return seen.signals["front"], jnp.int32(0), jnp.bool_(False)

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        (record, waited, varied), front = state, seen.signals["front"]
        both = jnp.concatenate([front, record])
        frame = Frame.around(both, both[:, 0] < jnp.inf)
        frame = frame.replace(used=frame.scale > rounding(frame.ideal))
        unbegun = jnp.all(record == jnp.inf)
        advanced = unbegun | (frame.gain(record, front, _LINES) > _TOLERANCE)
        waited = jnp.where(advanced, 0, waited + 1)
        varied |= seen.signals["varied"]
        return (jnp.where(advanced, front, record), waited, varied), (waited >= _PATIENCE) * (2 - varied)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("front", "varied")

    @property
    def reasons(self) -> tuple[Reason, ...]:
        message = "The front of one population stopped advancing (stall); another might find a better one."
        return (Reason("stall", message, success=True, status=13), FLAT_LANDSCAPE)
