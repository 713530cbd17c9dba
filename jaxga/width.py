"""Whether a single run of the default algorithm takes wide steps, if the user has not said."""

from typing import Any

from jaxga.algorithms import Auto
from jaxga.auto.auto import is_wide_in
from jaxga.checkpoints.checkpoint import stored_settings
from jaxga.core.evaluator import Evaluator
from jaxga.drivers.device_plan import DevicePlan

# A wide step has thousands of points. Beyond these sizes for each one, they are no longer nearly free.
_MOST_OPERATIONS, _MOST_BYTES = 1e7, 2**18


def with_width(
    algorithm: Any, evaluator: Evaluator, plan: DevicePlan, has_budget: bool, checkpoint: Any
) -> Any:
    """A stored run keeps the width with which it began, so that it can resume on any device."""
    algorithm = Auto() if algorithm is None else algorithm
    if not isinstance(algorithm, Auto) or algorithm.wide is not None or algorithm.workers > 1:
        return algorithm
    if settings := stored_settings(checkpoint):
        return algorithm.replace(wide=is_wide_in(settings))
    functions: list[Any] = [each for each in (evaluator.objective, evaluator.constraints) if each is not None]
    is_light = all(
        each.on_device and each.work <= _MOST_OPERATIONS and each.footprint <= _MOST_BYTES
        for each in functions
    )
    return algorithm.replace(wide=plan.widens and is_light and not has_budget)
