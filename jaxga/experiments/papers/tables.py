"""Printed figures beside ours, with verdicts computed from the two."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_WIDTH = 100  # of a note


@dataclasses.dataclass(frozen=True)
class Row:
    """One figure. A cell is a number, a text or None, and `more` adds columns by name."""

    label: str
    printed: Any
    ours: Any
    verdict: str = ""
    more: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def cells(self) -> dict[str, Any]:
        cells = {"printed": self.printed, "ours": self.ours, "verdict": self.verdict or None, **self.more}
        return {name: _plain(value) for name, value in cells.items()}


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows under a title. `formats` maps a column to a format such as ".2f". Empty columns are not shown."""

    title: str
    rows: Sequence[Row]
    note: str = ""
    formats: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        rows = [
            {"label": row.label} | {name: _finite(value) for name, value in row.cells().items()}
            for row in self.rows
        ]
        return {"title": self.title, "note": self.note, "rows": rows}

    def as_text(self) -> str:
        rows = [row.cells() for row in self.rows]
        columns = [_justify(["", *(row.label for row in self.rows)], right=False)]
        for name in dict.fromkeys(name for row in rows for name in row):
            values = [row.get(name) for row in rows]
            if any(value is not None for value in values):
                texts = [_format(value, self.formats.get(name)) for value in values]
                numeric = any(isinstance(value, int | float) for value in values)
                columns.append(_justify([name, *texts], right=numeric))
        lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
        return "\n".join([self.title, "-" * len(self.title), *lines, *textwrap.wrap(self.note, _WIDTH)])


def compare(
    label: str,
    printed: float,
    ours: float,
    *,
    relative: float = 0.0,
    absolute: float = 0.0,
    more: Mapping[str, Any] | None = None,
) -> Row:
    """A row that "agrees" if ours is within either tolerance of the printed figure, and else "differs"."""
    agrees = abs(ours - printed) <= max(relative * abs(printed), absolute)
    return Row(label, printed, ours, "agrees" if agrees else "differs", more or {})


def claim(label: str, printed: Any, ours: Any, holds: Any, more: Mapping[str, Any] | None = None) -> Row:
    """A row for a statement of the paper, which "holds" or "does not hold" by a test on our figures."""
    return Row(label, printed, ours, "holds" if holds else "does not hold", more or {})


def _plain(value: Any) -> Any:
    return value if value is None or isinstance(value, str) else np.asarray(value).item()


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value  # JSON has no NaN


def _format(value: Any, style: str | None) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if style is None:
        style = ",.0f" if isinstance(value, int) or 1000 <= abs(value) < 1e9 else ".4g"
    return format(value, style)


def _justify(texts: list[str], right: bool) -> list[str]:
    width = max(map(len, texts))
    return [text.rjust(width) if right else text.ljust(width) for text in texts]
