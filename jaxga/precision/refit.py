"""Fitting again in float64, when a fit in float32 shows that its data is more precise than that."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import rounding
from jaxga.assembly import make_evaluator
from jaxga.core.evaluator import Evaluator
from jaxga.core.function import DataSet
from jaxga.engine.result import Result, comparing
from jaxga.objectives.data_sets import DataSets
from jaxga.precision import choice, losses
from jaxga.precision.choice import Problem
from jaxga.spaces import Real, Space
from jaxga.spaces.unbounded import Unbounded
from jaxga.tracing.programs import program

_ROUNDINGS = 10  # a standard error within so many roundings of its parameter is too small for float32
_EXAMINED = 4  # fits of a batch
_NEWTON_STEPS = 4
# Shares of the model's own sum of squares. Data that leaves less than the first has no noise, and a fit that
# leaves less than the second has got all that float32 can give.
_EXACT, _AS_GOOD_AS_EXACT = 1e-26, 1e-11
_TOO_COARSE = "the data determines a parameter more finely than float32 resolves its box"


def refitted(
    result: Result,
    narrow: Problem,
    prepare: choice.Prepare,
    run: Callable[[Problem, Any], Result],
    args: Any,
    data: DataSets | None,
    cap: Any,
    obstacle: str | None,
    is_stopped: Callable[[], bool],
) -> Result:
    """The result, or that of a second search in float64, whose counts include the first."""
    if not choice.may_widen() or narrow.on_host or narrow.widened:
        return result
    if not len(indices := _limited_fits(result, narrow.space)) or is_stopped():
        return result

    @functools.cache
    def is_inexact() -> bool:
        return _gains_from_float64(narrow, result, indices, data, is_rounded=False)

    is_rounded = losses.has_rounded_data(narrow.called, args)
    # Most such fits are to exact data, for which it is not worth making JAX compile everything again.
    wide = choice.widen(prepare, narrow, may_clear_caches=is_inexact)
    if isinstance(wide, str):
        if is_inexact():
            rounding.warn_of(_TOO_COARSE, wide)
        return result
    if not _gains_from_float64(wide, result, indices, data, is_rounded):
        return result
    left = None if cap is None else int(cap) - int(np.max(result.nfev))
    if hindrance := obstacle or ("max_evaluations is spent" if left == 0 else None):
        rounding.warn_of(_TOO_COARSE, hindrance)
        return result
    again = run(wide.without_constants(), left)
    if np.any(np.asarray(result.success) & ~again.success):
        rounding.warn_of(_TOO_COARSE, "a second fit in float64 did not finish")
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
            # The search resolves a share of the box, which matters if that is far too wide.
            span = variable.high - variable.low
            if isinstance(variable, Unbounded):
                span = np.where(np.isfinite(span), span, variable.local_span(x))
            step = rounding.EPS * np.maximum(np.abs(x), span * (not variable.log))
            limited |= (
                ((stderr < _ROUNDINGS * step) & (variable.low < variable.high)).reshape(*runs, -1).any(-1)
            )
    found = np.argwhere(limited & np.asarray(result.success))
    return found[:: max(-(-len(found) // _EXAMINED), 1)]


def _gains_from_float64(
    problem: Problem, result: Result, indices: np.ndarray, data: DataSets | None, is_rounded: bool
) -> bool:
    """False if all those fits have matched exact data, which has no errors that could be wrong.

    Data that was given in float32 counts as exact to its own rounding.
    """
    with jax.enable_x64(problem.widened):
        evaluator = make_evaluator(problem.called[:1], problem.space, maximize=False, supervisor=None)
        for index in map(tuple, indices):
            x: Any = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], result.x)
            own = evaluator if data is None else evaluator.reading(DataSet(index[0], data.rows(index[0])))
            first, lowest = _descend(own, x) if own.jacobian_mode else (1, 1)
            if first > _AS_GOOD_AS_EXACT or (lowest > _EXACT and is_rounded):
                return True
    return False


@program()
def _descend(evaluator: Evaluator, x: Any) -> tuple[Array, Array]:
    """The sum of squares at x and the lowest after a few Gauss-Newton steps, as shares of the model's."""
    space = evaluator.space

    def step(genome: Array, _: None) -> tuple[Array, Array]:
        residuals = evaluator.objective.terms_at(space.decode(genome)).astype(genome.dtype)
        jacobian = jnp.nan_to_num(evaluator.jacobian(genome), posinf=0, neginf=0)
        # The model's size is taken as the change that doubling each parameter would make.
        model = jnp.sum((jacobian * space.sizes(genome)) ** 2)
        lengths = jnp.linalg.norm(jacobian, axis=0).clip(rounding.TINY)
        move = jnp.linalg.lstsq(jacobian / lengths, residuals)[0] / lengths
        return jnp.clip(genome - move, 0, 1), residuals @ residuals / model

    shares = lax.scan(step, space.encode(x), length=_NEWTON_STEPS + 1)[1]
    return shares[0], jnp.nanmin(shares)
