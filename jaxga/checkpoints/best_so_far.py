"""Keeping the best point of a stored result while the resumed run has not matched it.

A resumed run may start from an earlier state, or leave out a polish, and so be worse for a while or for good.
"""

from typing import Any

import jax
import numpy as np

from jaxga.engine import status
from jaxga.engine.front import Front
from jaxga.engine.result import Result
from jaxga.engine.search import State

UNFINISHED = (status.RUNNING, status.INTERRUPTED, status.TIMED_OUT, status.CALLED_OFF)


def is_ahead(stored: Result, present: Result | State) -> np.ndarray:
    """For each run. Fronts have no order, so a stored one is ahead until the run has spent as much again."""
    if isinstance(stored, Front):
        return np.asarray(stored.nfev > present.nfev)
    violation = present.tally.best.violation if isinstance(present, State) else present.violation
    better = stored.fun > present.fun if stored.maximize else stored.fun < present.fun
    return np.asarray(
        (stored.violation == 0) & np.isfinite(np.asarray(stored.fun)) & (better | (violation > 0))
    )


def merged(stored: Result, result: Result, comparable: Any = True) -> Result:
    """The result of a run or a batch, with the stored point wherever that is comparable and ahead."""
    result = jax.device_get(result)
    if not (ahead := comparable & is_ahead(stored, result)).any():
        return result

    def chosen(kept: Any, own: Any) -> Any:
        return np.where(np.expand_dims(ahead, tuple(range(ahead.ndim, np.ndim(own)))), kept, own)

    names = ("x", "fun", "violation", "constraints", "active", *["mask"] * isinstance(stored, Front))
    result = result.replace(
        **{name: jax.tree.map(chosen, getattr(stored, name), getattr(result, name)) for name in names}
    )
    for name in result.details.keys() & {"fit", "aux"}:
        part = jax.tree.map(chosen, stored.details[name], result.details[name])
        result = result.replace(details=result.details | {name: part})
    failed = np.isin(result.status, (status.NO_FINITE_VALUE, status.INFEASIBLE))
    result = result.replace(status=np.where(ahead & failed, np.int32(status.CAPPED), result.status))
    if (history := result.history) is not None:
        known = ahead[..., None] & (history.nfev >= np.minimum(stored.nfev, result.nfev)[..., None])
        values = np.where(known, np.asarray(stored.fun)[..., None], history.fun)
        result = result.replace(history=history.replace(fun=values))
    return result


def fewest_gaps(state: State) -> np.ndarray:
    """For each run of a fit, the fewest residuals that any point has lacked; 0 for any other search.

    Once that number falls, earlier values were sums of too few squares, and must not be kept.
    """
    gaps = state.tally.gaps
    return np.zeros(np.shape(state.steps), np.int32) if gaps is None else np.asarray(gaps.fewest)
