"""Results as plain data, for JSON."""

import math
from typing import Any

import jax
import numpy as np

from jaxga import Result

_CURVE_POINTS = 48
_CURVE_RUNS = 2_000


def jsonable(value: Any) -> Any:
    """Lists, dicts, numbers and text. A number that strict JSON lacks, such as infinity, becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): jsonable(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(part) for part in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else repr(value)


def as_batch(result: Result) -> Result:
    """The result in NumPy arrays, with a leading axis even for one run."""
    if np.ndim(result.status):
        return jax.device_get(result)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)


def columns(batch: Result) -> dict[str, Any]:
    """An array for each figure of a run."""
    names = ("fun", "nfev", "njev", "nit", "status", "reason", "success", "violation", "stderr", "nfail")
    return {name: getattr(batch, name) for name in names if getattr(batch, name) is not None}


def rows(tree: Any) -> list[Any]:
    """Each run's part of a pytree, such as a batch's `x`."""
    leaves, structure = jax.tree.flatten(tree)
    return [jsonable(jax.tree.unflatten(structure, parts)) for parts in zip(*leaves, strict=True)]


def curve(batch: Result) -> dict[str, np.ndarray]:
    """The quartiles of the best `cost` over runs, at some values of `nfev`. An ended run keeps its result."""
    assert batch.history is not None
    spent = np.asarray(batch.history.nfev[:_CURVE_RUNS])
    costs = np.asarray(batch.history.fun[:_CURVE_RUNS]) * (-1 if batch.maximize else 1)
    if batch.stderr is None:
        # Without noise, only an infeasible value can be better than a later one.
        costs = np.maximum.accumulate(costs[:, ::-1], axis=1)[:, ::-1]
    costs = np.where(np.asarray(batch.violation[:_CURVE_RUNS])[:, None] > 0, np.inf, costs)
    recorded = np.unique(spent[spent >= spent[:, 0].max()])
    wanted = np.geomspace(max(recorded[0], 1), max(recorded[-1], 1), _CURVE_POINTS)
    grid = np.unique(recorded[np.minimum(np.searchsorted(recorded, wanted), len(recorded) - 1)])
    reached = [
        cost[np.searchsorted(nfev, grid, "right") - 1] for nfev, cost in zip(spent, costs, strict=True)
    ]
    return {"nfev": grid, "cost": np.quantile(reached, (0.25, 0.5, 0.75), axis=0, method="inverted_cdf")}
