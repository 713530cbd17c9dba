"""Stop when one population's front no longer advances."""

from typing import Any

import jax.numpy as jnp

from jaxga.core.observation import Observation, rounding
from jaxga.core.rule import Reason, Rule
from jaxga.fronts.frame import Frame
from jaxga.stop.converged import FLAT_LANDSCAPE

_PATIENCE, _LINES = 200, 64
_TOLERANCE = 1e-3  # of the front's range
_POINT = 1e-4  # of the first population's range; a front this small is a point, and must gain as much


class FrontStall(Rule):
    """`NSGA2`'s default rule: stop when 200 generations advance the front by at most 0.1% of its range."""

    def init(self, seen: Observation) -> Any:
        return seen.signals["front"], jnp.int32(0), jnp.zeros_like(seen.signals["spread"])

    def update(self, state: Any, seen: Observation) -> tuple[Any, Any]:
        (record, waited, spread), front = state, seen.signals["front"]
        spread = jnp.where(spread > 0, spread, seen.signals["spread"])
        both = jnp.concatenate([front, record])
        frame = Frame.around(both, both[:, 0] < jnp.inf)
        # A front of one point has no range. Without a minimum scale, any gain would count as 100%.
        extent = jnp.max(jnp.where(front < jnp.inf, front - jnp.min(front, axis=0), 0), axis=0)
        least = jnp.all(extent <= _POINT * spread) * _POINT * spread / _TOLERANCE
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
        message = "The population's front stopped advancing (stall); another run might find a better front."
        return (Reason("stall", message, success=True, status=13), FLAT_LANDSCAPE)
