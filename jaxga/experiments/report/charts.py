"""A chart as plain data, which the page draws as SVG and a paper gets as a PDF."""

import dataclasses
import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from jaxga.views.palette import COLOURS

Ticks = list[tuple[float, str]]


class LogAxis:
    """Spans the positive, finite values. Those at or below zero go to its start, infinite ones to its end."""

    def __init__(self, title: str, values: Any) -> None:
        values = np.asarray(values, float)
        logs = np.log10(values[np.isfinite(values) & (values > 0)])
        low, high = (logs.min(), logs.max()) if logs.size else (0, 0)
        margin = max(0.05 * (high - low), 0.3 - (high - low) / 2)
        self.title, self.low, self.high = title, low - margin, min(high + margin, 308)

    def place(self, values: Any) -> np.ndarray:
        """From 0 to 1."""
        logs = np.log10(np.clip(np.asarray(values, float), 1e-320, None))
        return np.clip((logs - self.low) / (self.high - self.low), 0, 1)

    def ticks(self) -> Ticks:
        span = self.high - self.low
        powers = range(math.floor(self.low), math.ceil(self.high) + 1)
        steps = (1, 2, 5) if span < 2.2 else (1,)
        values = [float(f"{step}e{p}") for p in powers if p % math.ceil(span / 7) == 0 for step in steps]
        inside = [value for value in values if value > 0 and self.low <= math.log10(value) <= self.high]
        is_plain = all(0.01 <= value < 1e6 for value in inside)
        return [(value, f"{value:,g}" if is_plain else f"{value:.0e}") for value in inside]


class LinearAxis:
    """Spans the values, with round numbers as its ticks unless it is given others."""

    def __init__(self, title: str, values: Any, ticks: Ticks | None = None) -> None:
        low, high = (np.min(values), np.max(values)) if np.size(values) else (0, 1)
        margin = 0.045 * (high - low) or 0.5 * abs(low) or 1
        self.title, self.low, self.high, self._ticks = title, low - margin, high + margin, ticks

    @classmethod
    def of_shares(cls, title: str) -> "LinearAxis":
        return cls(title, [0, 1], [(quarter / 4, f"{quarter / 4:.0%}") for quarter in range(5)])

    def place(self, values: Any) -> np.ndarray:
        return np.clip((np.asarray(values, float) - self.low) / (self.high - self.low), 0, 1)

    def ticks(self) -> Ticks:
        if self._ticks is not None:
            return self._ticks
        least = (self.high - self.low) / 7
        step = next(s for s in np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(least)) if s >= least)
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(value, f"{value:.6g}") for value in values]


class Series(NamedTuple):
    """A method or a rule. Its number leads from a chart to a table."""

    number: int
    name: str

    @property
    def colour(self) -> str:
        return COLOURS[(self.number - 1) % len(COLOURS)] if self.number else "#aab3bb"

    @property
    def is_dashed(self) -> bool:
        """So many colours cannot all be told apart."""
        return self.number > 0 and (self.number - 1) % len(COLOURS) >= len(COLOURS) // 2


class Mark(NamedTuple):
    """A "band", "curve", "line", "bar", "dots" or "badge", with its places from 0 to 1."""

    kind: str
    series: Series
    x: np.ndarray
    y: np.ndarray


@dataclasses.dataclass
class Chart:
    title: str
    caption: str
    x: LogAxis | LinearAxis
    y: LogAxis | LinearAxis
    marks: list[Mark] = dataclasses.field(default_factory=list)

    def add(self, kind: str, series: Series, x: Any, y: Any) -> None:
        self.marks.append(Mark(kind, series, self.x.place(np.ravel(x)), self.y.place(np.ravel(y))))

    def band(self, series: Series, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.add("band", series, np.append(x, x[::-1]), np.append(low, high[::-1]))

    def layers(self) -> list[Mark]:
        """The marks from the back to the front."""
        return sorted(self.marks, key=lambda mark: {"band": 0, "bar": 0, "badge": 2}.get(mark.kind, 1))

    def legend(self) -> list[Series]:
        return sorted({mark.series for mark in self.marks if mark.series.number})

    def checksum(self) -> str:
        axes = [(axis.title, axis.ticks(), axis.low, axis.high) for axis in (self.x, self.y)]
        marks = [(*mark[:2], mark.x.tobytes(), mark.y.tobytes()) for mark in self.marks]
        return hashlib.sha256(ascii([self.title, axes, marks]).encode()).hexdigest()[:16]
