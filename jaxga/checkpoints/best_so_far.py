"""Keeping the best point of a stored result while the resumed run has not matched it.

A resumed run may start from an earlier state, or leave out a polish, and so be worse for a while or for good.
"""

import jax
import numpy as np

from jaxga.engine import status
from jaxga.engine.front import Front
from jaxga.engine.result import Result
from jaxga.engine.search import State

UNFINISHED = (status.RUNNING, status.INTERRUPTED, status.TIMED_OUT, status.CALLED_OFF)


def is_ahead(stored: Result, present: Result | State) -> bool:
    """Fronts have no order, so a stored one counts as better until the run has spent as much again."""
    if isinstance(stored, Front):
        return bool(stored.nfev > present.nfev)
    violation = present.tally.best.violation if isinstance(present, State) else present.violation
    better = stored.fun > present.fun if stored.maximize else stored.fun < present.fun
    return bool(stored.violation == 0 and np.isfinite(stored.fun) and (better or violation > 0))


def merged(stored: Result, result: Result) -> Result:
    """The result, with the stored point in place of its own if that is ahead."""
    result = jax.device_get(result)
    if not is_ahead(stored, result):
        return result
    names = ("x", "fun", "violation", "constraints", "active", *["mask"] * isinstance(stored, Front))
    result = result.replace(**{name: getattr(stored, name) for name in names})
    if result.fit is not None:
        result = result.replace(details=result.details | {"fit": stored.fit})
    if result.status in (status.NO_FINITE_VALUE, status.INFEASIBLE):
        result = result.replace(status=np.int32(status.CAPPED))
    if (history := result.history) is not None:
        known = history.nfev >= min(stored.nfev, result.nfev)
        result = result.replace(history=history.replace(fun=np.where(known, stored.fun, history.fun)))
    return result
