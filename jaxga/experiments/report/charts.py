"""Small charts as inline SVG, which costs a report of thousands of cells next to nothing."""

import html
import math
from typing import Any

import numpy as np

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333", "#8c6d31")
_WIDTH, _HEIGHT = 540, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 524, 14, 274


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

    def ticks(self) -> list[tuple[float, str]]:
        span = self.high - self.low
        powers = range(math.floor(self.low), math.ceil(self.high) + 1)
        steps = (1, 2, 5) if span < 2.2 else (1,)
        values = [float(f"{step}e{p}") for p in powers if p % math.ceil(span / 7) == 0 for step in steps]
        inside = (value for value in values if value > 0 and self.low <= math.log10(value) <= self.high)
        return [(value, f"{value:,.0f}" if 1 <= value < 1e6 else f"{value:.0e}") for value in inside]


class ShareAxis:
    """From 0 to 100%."""

    def __init__(self, title: str) -> None:
        self.title = title

    def place(self, values: Any) -> np.ndarray:
        return 0.04 + 0.92 * np.asarray(values, float)

    def ticks(self) -> list[tuple[float, str]]:
        return [(quarter / 4, f"{quarter / 4:.0%}") for quarter in range(5)]


class Chart:
    def __init__(self, caption: str, x: LogAxis, y: LogAxis | ShareAxis) -> None:
        self._caption, self._x, self._y = html.escape(caption), x, y
        self._marks: list[str] = []

    def line(self, x: Any, y: Any, colour: str, tip: str, width: float = 2) -> None:
        self._marks.append(
            f'<polyline points="{self._path(x, y)}" fill="none" stroke="{colour}" stroke-width="{width}">'
            f"<title>{html.escape(tip)}</title></polyline>"
        )

    def band(self, x: Any, low: Any, high: Any, colour: str) -> None:
        outline = f"{self._path(x, low)} {self._path(x[::-1], high[::-1])}"
        self._marks.insert(0, f'<polygon points="{outline}" fill="{colour}" opacity="0.13"/>')

    def dots(self, x: Any, y: Any, colour: str, tip: str) -> None:
        circles = (f'<circle cx="{a:.0f}" cy="{b:.0f}" r="2.5"/>' for a, b in self._pixels(x, y))
        self._marks.append(
            f'<g fill="{colour}" opacity="0.55"><title>{html.escape(tip)}</title>{"".join(circles)}</g>'
        )

    def badge(self, x: float, y: float, number: int, colour: str, tip: str) -> None:
        """A numbered mark, which a table explains."""
        ((a, b),) = self._pixels([x], [y])
        self._marks.append(
            f'<g class="badge"><title>{html.escape(tip)}</title><circle cx="{a:.0f}" cy="{b:.0f}" r="9" '
            f'fill="{colour}"/><text x="{a:.0f}" y="{b + 4:.0f}">{number}</text></g>'
        )

    def figure(self) -> str:
        frame = []
        for value, text in self._x.ticks():
            a = self._across(value)
            frame.append(
                f'<path d="M{a:.0f} {_TOP}V{_BOTTOM}"/><text x="{a:.0f}" y="{_BOTTOM + 17}">{text}</text>'
            )
        for value, text in self._y.ticks():
            b = self._down(value)
            frame.append(f'<path d="M{_LEFT} {b:.0f}H{_RIGHT}"/>')
            frame.append(f'<text class="end" x="{_LEFT - 6}" y="{b + 4:.0f}">{text}</text>')
        frame += [
            f'<rect x="{_LEFT}" y="{_TOP}" width="{_RIGHT - _LEFT}" height="{_BOTTOM - _TOP}"/>',
            f'<text x="{(_LEFT + _RIGHT) // 2}" y="{_HEIGHT - 8}">{self._x.title}</text>',
            f'<text transform="translate(12 {(_TOP + _BOTTOM) // 2}) rotate(-90)">{self._y.title}</text>',
        ]
        return (
            f'<figure><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{self._caption}">'
            f'<g class="frame">{"".join(frame)}</g>{"".join(self._marks)}</svg>'
            f"<figcaption>{self._caption}</figcaption></figure>"
        )

    def _across(self, x: Any) -> Any:
        return _LEFT + self._x.place(x) * (_RIGHT - _LEFT)

    def _down(self, y: Any) -> Any:
        return _BOTTOM - self._y.place(y) * (_BOTTOM - _TOP)

    def _pixels(self, x: Any, y: Any) -> list[tuple[float, float]]:
        return list(zip(self._across(x), self._down(y), strict=True))

    def _path(self, x: Any, y: Any) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in self._pixels(x, y))
