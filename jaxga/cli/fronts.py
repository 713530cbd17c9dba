"""How `jaxga run` prints, writes and draws a front."""

import itertools
import numbers
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxga import Front
from jaxga.experiments.report.charts import COLOURS
from jaxga.files.sheets import as_text, sheet_writer

_PRINTED_ROWS, _PRINTED_COLUMNS = 11, 8
_DRAWN_RUNS, _DRAWN_OBJECTIVES = 16, 4


def check_path(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--csv must name a file in a folder that exists, got {str(path)!r}")


def each_run(result: Any) -> list[Front]:
    return [run.trimmed() for run in (result if np.ndim(result.status) else [result])]


def _columns(front: Front) -> dict[str, np.ndarray]:
    """The objectives, and then each variable under its name, such as x[2] or x.rate."""
    columns = {f"f{number}": column for number, column in enumerate(np.asarray(front.fun).T, 1)}
    for path, rows in jax.tree.leaves_with_path(front.x):
        name = "x" + "".join(f".{step.key}" if hasattr(step, "key") else str(step) for step in path)
        for place in np.ndindex(rows.shape[1:]):
            columns[name + "".join(f"[{index}]" for index in place)] = rows[(slice(None), *place)]
    return columns


def table(result: Any) -> list[str]:
    """Some points, evenly spaced along the front of a single run."""
    if np.ndim(result.status) or len(result.fun) == 1:
        return []
    rows = np.unique(np.linspace(0, len(result.fun) - 1, _PRINTED_ROWS).round().astype(int))
    columns = _columns(result)
    shown = [
        [name, *(f"{cell:.6g}" if isinstance(cell, numbers.Real) else str(cell) for cell in column[rows])]
        for name, column in itertools.islice(columns.items(), _PRINTED_COLUMNS)
    ]
    padded = [[cell.rjust(2 + max(map(len, column))) for cell in column] for column in shown]
    lines = ["", *map("".join, zip(*padded, strict=True))]
    is_whole = len(rows) == len(result.fun) and len(shown) == len(columns)
    return lines + ["  That is a part of the front; --csv FILE writes all of it."] * (not is_whole)


def write_csv(path: Path, result: Any) -> None:
    rows: list[list[Any]] = []
    for number, front in enumerate(each_run(result)):
        columns = {"run": np.full(len(front.fun), number)} if np.ndim(result.status) else {}
        columns |= _columns(front)
        if np.any(result.violation > 0):  # a run without a feasible point must not pass for a front
            columns["violation"] = np.full(len(front.fun), front.violation)
        rows += [list(columns)] * (number == 0)
        rows += map(list, zip(*(column.tolist() for column in columns.values()), strict=True))
    rows = [[cell if isinstance(cell, numbers.Real) else as_text(str(cell)) for cell in row] for row in rows]
    with open(path, "wb") as file:
        sheet_writer(file, (cell for row in rows for cell in row if isinstance(cell, str))).writerows(rows)


def draw(result: Any, title: str, truth: np.ndarray | None) -> Any:
    """A panel for each pair of objectives, with a colour for each run."""
    from matplotlib.figure import Figure

    runs, count = each_run(result), result.fun.shape[-1]
    pairs = list(itertools.combinations(range(min(count, _DRAWN_OBJECTIVES)), 2))
    across, down = min(len(pairs), 3), -(-len(pairs) // 3)
    figure = Figure(figsize=(3 + 3.2 * across, 0.5 + 4 * down), layout="constrained")
    for axes, pair in zip(figure.subplots(down, across, squeeze=False).flat, pairs, strict=True):
        if truth is not None:
            axes.scatter(*truth[:, pair].T, 30, "#dddddd", lw=0, label="true front")
        for front, colour in zip(runs[:_DRAWN_RUNS], itertools.cycle(COLOURS)):
            axes.scatter(*front.fun[:, pair].T, 7, colour, lw=0, label="found" if front is runs[0] else None)
        if len(runs) == 1:
            axes.scatter(*runs[0].pick().fun[list(pair)], 90, "#222222", marker="*", lw=0, label="knee")
        axes.set(xlabel=f"f{pair[0] + 1}", ylabel=f"f{pair[1] + 1}")
        axes.grid(alpha=0.25)
    notes = [f"{len(runs[0].fun):,} points, ended by {runs[0].reason}"]
    if len(runs) > 1:
        notes = [f"{min(len(runs), _DRAWN_RUNS)} of {len(runs):,} runs"]
    notes += [f"{_DRAWN_OBJECTIVES} of {count} objectives"] * (count > _DRAWN_OBJECTIVES)
    figure.suptitle(f"{title}: {', '.join(notes)}", parse_math=False)
    figure.axes[0].legend()
    return figure
