"""A result as named columns."""

import numbers
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxga.files.sheets import as_text, sheet_writer

Table = dict[str, np.ndarray]
_FIGURES = ("fun", "nfev", "njev", "nit", "status", "reason", "success", "violation", "stderr", "nfail")


def as_batch(result: Any) -> Any:
    """The result in NumPy arrays, with one leading axis, even for one run or for runs on many data sets."""
    axes, runs = np.ndim(result.status), np.size(result.status)

    def flattened(leaf: Any) -> Any:
        if axes == 0 and isinstance(leaf, str | int | float):  # such as the choice of a Categorical
            return np.array([leaf], object if isinstance(leaf, str) else None)
        return np.reshape(leaf, (runs, *np.shape(leaf)[axes:])) if _has_rows(leaf) else leaf

    return jax.tree.map(flattened, jax.device_get(result))


def _has_rows(leaf: Any) -> bool:
    """A model may have leaves that are not arrays."""
    return isinstance(leaf, np.ndarray | np.generic)


def figures(batch: Any) -> Table:
    """An array for each figure of a run."""
    return {name: getattr(batch, name) for name in _FIGURES if getattr(batch, name) is not None}


def variables(points: Any) -> Table:
    """A column for each variable, under a name such as x[2] or x.rate."""
    columns = {}
    for path, rows in jax.tree.leaves_with_path(jax.device_get(points)):
        name = "x" + "".join(f".{step.key}" if hasattr(step, "key") else str(step) for step in path)
        for place in np.ndindex(rows.shape[1:]) if _has_rows(rows) else ():
            columns[name + "".join(f"[{index}]" for index in place)] = rows[(slice(None), *place)]
    return columns


def of_runs(result: Any) -> Table:
    batch = as_batch(result)
    return _numbers(result) | figures(batch) | variables(batch.x)


def _numbers(result: Any) -> Table:
    shape = np.shape(result.status)
    if len(shape) not in (1, 2):
        return {"run": np.arange(np.size(result.status))} if shape else {}
    return dict(
        zip(["data_set", "run"][-len(shape) :], np.indices(shape).reshape(len(shape), -1), strict=True)
    )


def each_front(result: Any) -> list[Any]:
    return [run.trimmed() for run in as_batch(result)]


def objective_names(result: Any, names: Sequence[str] | None) -> list[str]:
    count = result.fun.shape[-1]
    if names is None:
        return list(result.names or numbered(count))
    if isinstance(names, str) or len(set(map(str, names))) != count or len(names) != count:
        raise ValueError(f"names must be {count} different names, one for each objective, got {names!r}")
    return list(map(str, names))


def numbered(count: int) -> list[str]:
    return [f"f{number}" for number in range(1, count + 1)]


def of_fronts(result: Any, names: Sequence[str] | None) -> Table:
    fronts, labels = each_front(result), objective_names(result, names)
    sizes, points = [len(front.fun) for front in fronts], [variables(front.x) for front in fronts]
    columns = [(name, np.repeat(column, sizes)) for name, column in _numbers(result).items()]
    columns += zip(labels, np.concatenate([front.fun for front in fronts]).T, strict=True)
    columns += [(name, np.concatenate([each[name] for each in points])) for name in points[0]]
    if np.any(result.violation > 0):  # a run without a feasible point must not pass for a front
        columns.append(("violation", np.repeat(np.ravel(result.violation), sizes)))
    if len(dict(columns)) < len(columns):
        raise ValueError(f"an objective among {labels} is named like another column; give other names")
    return dict(columns)


def write_csv(path: str | os.PathLike[str], table: Table) -> None:
    lines = [table, *zip(*(column.tolist() for column in table.values()), strict=True)]
    rows = [[cell if isinstance(cell, numbers.Real) else as_text(str(cell)) for cell in row] for row in lines]
    with open(path, "wb") as file:
        sheet_writer(file, (cell for row in rows for cell in row if isinstance(cell, str))).writerows(rows)
