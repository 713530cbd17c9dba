"""Stop when one population's front no longer advances."""

from typing import Any

import jax.numpy as jnp

from jaxga.core.observation import Observation, coarsest_resolution, rounding
from jaxga.core.rule import Reason, Rule
from jaxga.fronts.frame import Frame
from jaxga.stop.converged import FLAT_LANDSCAPE

_PATIENCE, _LINES = 200, 64
_TOLERANCE = 1e-3  # of the front's range


class FrontStall(Rule):
    """Stop after 200 generations that have not lowered the front by 0.1% of its range. `NSGA2`'s own rule."""

    def init(self, seen: Observation) -> Any:
        return seen.signals["front"], jnp.int32(0), jnp.zeros_like(seen.signals["spread"])

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        (record, waited, spread), front = state, seen.signals["front"]
        spread = jnp.where(spread > 0, spread, seen.signals["spread"])
        both = jnp.concatenate([front, record])
        frame = Frame.around(both, both[:, 0] < jnp.inf)
        # One point has no range of its own, and any gain at all would be a whole one.
        least = (jnp.sum(front[:, 0] < jnp.inf) == 1) * coarsest_resolution(spread) / _TOLERANCE
        frame = Frame(frame.ideal, jnp.maximum(frame.scale, least), frame.scale > rounding(frame.ideal))
        advanced = jnp.all(record == jnp.inf) | (frame.gain(record, front, _LINES) > _TOLERANCE)
        waited = jnp.where(advanced, 0, waited + 1)
        reason = jnp.where(waited >= _PATIENCE, jnp.where(jnp.any(spread > 0), 1, 2), 0)
        return (jnp.where(advanced, front, record), waited, spread), reason

    @property
    def needs(self) -> tuple[str, ...]:
        return ("front", "spread")

    @property
    def reasons(self) -> tuple[Reason, ...]:
        message = "The front of one population stopped advancing (stall); another might find a better one."
        return (Reason("stall", message, success=True, status=13), FLAT_LANDSCAPE)
