"""Fitting again in float64, when a fit in float32 shows that its data is more precise than that."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import precision, rounding
from jaxga.assembly import make_evaluator
from jaxga.core.evaluator import Evaluator
from jaxga.core.function import DataSet
from jaxga.engine.result import Result, comparing
from jaxga.objectives.data_sets import DataSets
from jaxga.precision import Problem
from jaxga.spaces import Real, Space
from jaxga.tracing.programs import program

_ROUNDINGS = 10  # a standard error within so many roundings of its parameter is too small for float32
_EXAMINED = 4  # fits of a batch
_NEWTON_STEPS = 4
_EXACT = 1e-10  # of the float32 sum of squares: only data without any noise lets float64 gain so much more


def refitted(
    result: Result,
    narrow: Problem,
    prepare: precision.Prepare,
    run: Callable[[Problem, Any], Result],
    args: Any,
    data: DataSets | None,
    cap: Any,
    obstacle: Callable[[], str | None],
) -> Result:
    """The result, or that of a second search in float64, whose counts include the first."""
    if (
        not precision.may_widen()
        or narrow.on_host
        or narrow.widened
        or not precision.has_rounded_data(narrow, args)
    ):
        return result
    if not len(indices := _limited_fits(result, narrow.space)):
        return result
    # Most such fits are to exact data, for which it is not worth making JAX compile everything again.
    wide = precision.widen(prepare, narrow, may_clear_caches=False)
    if isinstance(wide, str) or not _has_noise(wide, result, indices, data):
        return result
    left = None if cap is None else int(cap) - int(np.max(result.nfev))
    if hindrance := obstacle() or ("max_evaluations is spent" if left == 0 else None):
        rounding.warn_of("the data is more precise than float32", hindrance)
        return result
    again = run(wide, left)
    if np.any(np.asarray(result.success) & ~again.success):
        rounding.warn_of("the data is more precise than float32", "a second fit in float64 did not finish")
        return result
    spent = {
        name: getattr(again, name) + np.asarray(getattr(result, name)) for name in ("nfev", "njev", "nfail")
    }
    history = again.history and again.history.replace(
        nfev=again.history.nfev + np.asarray(result.nfev)[..., None]
    )
    return comparing(again.replace(**spent, history=history), "runs" if data is None else "data sets")


def _limited_fits(result: Result, space: Space) -> np.ndarray:
    """The indices of a few of the successful fits whose standard errors are near float32's rounding."""
    runs = np.shape(result.status)
    limited = np.zeros(runs, bool)
    parts = (space.structure.flatten_up_to(jax.device_get(tree)) for tree in (result.x, result.fit.stderr))
    for variable, x, stderr in zip(space.variables, *parts, strict=True):
        if isinstance(variable, Real):
            step = rounding.EPS * (np.abs(x) + np.abs(variable.low) * (not variable.log))
            limited |= (
                ((stderr < _ROUNDINGS * step) & (variable.low < variable.high)).reshape(*runs, -1).any(-1)
            )
    found = np.argwhere(limited & np.asarray(result.success))
    return found[:: max(-(-len(found) // _EXAMINED), 1)]


def _has_noise(wide: Problem, result: Result, indices: np.ndarray, data: DataSets | None) -> bool:
    """Whether any of those fits has residuals that float64 can measure, which exact data has not."""
    with jax.enable_x64(True):
        evaluator = make_evaluator(wide.called[:1], wide.space, maximize=False, supervisor=None)
        for index in map(tuple, indices):
            x: Any = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], result.x)
            own = evaluator if data is None else evaluator.reading(DataSet(index[0], data.rows(index[0])))
            first, lowest = _descend(own, x) if own.jacobian_mode else (1, 1)
            if lowest > _EXACT * first:
                return True
    return False


@program()
def _descend(evaluator: Evaluator, x: Any) -> tuple[Array, Array]:
    """The sum of squares at x, and the lowest that a few Gauss-Newton steps find."""

    def step(genome: Array, _: None) -> tuple[Array, Array]:
        residuals = evaluator.objective.terms_at(evaluator.space.decode(genome)).astype(genome.dtype)
        move = jnp.linalg.lstsq(jnp.nan_to_num(evaluator.jacobian(genome), posinf=0, neginf=0), residuals)[0]
        return jnp.clip(genome - move, 0, 1), residuals @ residuals

    sums = lax.scan(step, evaluator.space.encode(x), length=_NEWTON_STEPS + 1)[1]
    return sums[0], jnp.nanmin(sums)
