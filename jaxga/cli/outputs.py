"""The files of `jaxga run`, and the excerpt of a front that it prints."""

import itertools
import numbers
from pathlib import Path
from typing import Any

import numpy as np

_SUFFIXES = (".png", ".svg", ".pdf")
_PRINTED_ROWS, _PRINTED_COLUMNS = 11, 8


def check_plot(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot must end in one of {', '.join(_SUFFIXES)}, got {str(path)!r}")
    if not path.parent.is_dir():
        raise ValueError(f"--plot names a folder that does not exist, {str(path.parent)!r}; create it first")


def check_csv(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--csv must name a file in a folder that exists, got {str(path)!r}")


def front_lines(result: Any, names: Any) -> list[str]:
    """Some points, evenly spaced along the front of a single run."""
    if np.ndim(result.status) or len(result.fun) == 1:
        return []
    rows = np.unique(np.linspace(0, len(result.fun) - 1, _PRINTED_ROWS).round().astype(int))
    columns = result.table(names)
    shown = [
        [name, *(f"{cell:.6g}" if isinstance(cell, numbers.Real) else str(cell) for cell in column[rows])]
        for name, column in itertools.islice(columns.items(), _PRINTED_COLUMNS)
    ]
    padded = [[cell.rjust(2 + max(map(len, column))) for cell in column] for column in shown]
    lines = ["", *map("".join, zip(*padded, strict=True))]
    is_whole = len(rows) == len(result.fun) and len(shown) == len(columns)
    return lines + ["  That is a part of the front; --csv FILE writes all of it."] * (not is_whole)
