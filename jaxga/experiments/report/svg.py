"""A chart as inline SVG, which costs a report of thousands of cells next to nothing."""

import html
from typing import Any

from jaxga.experiments.report.charts import Chart, Mark

_WIDTH, _HEIGHT = 540, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 524, 14, 274
_STROKES = {"curve": 2, "line": 1, "bar": 5}


def drawn(chart: Chart) -> str:
    frame = []
    for value, text in chart.x.ticks():
        a = _across(chart.x.place(value))
        frame.append(
            f'<path d="M{a:.0f} {_TOP}V{_BOTTOM}"/><text x="{a:.0f}" y="{_BOTTOM + 17}">{text}</text>'
        )
    for value, text in chart.y.ticks():
        b = _down(chart.y.place(value))
        frame.append(f'<path d="M{_LEFT} {b:.0f}H{_RIGHT}"/>')
        frame.append(f'<text class="end" x="{_LEFT - 6}" y="{b + 4:.0f}">{text}</text>')
    across, up = html.escape(chart.x.title), html.escape(chart.y.title)
    frame += [
        f'<rect x="{_LEFT}" y="{_TOP}" width="{_RIGHT - _LEFT}" height="{_BOTTOM - _TOP}"/>',
        f'<text x="{(_LEFT + _RIGHT) // 2}" y="{_HEIGHT - 8}">{across}</text>',
        f'<text transform="translate(12 {(_TOP + _BOTTOM) // 2}) rotate(-90)">{up}</text>',
    ]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{html.escape(chart.caption)}">'
        f'<g class="frame">{"".join(frame)}</g>{"".join(map(_mark, chart.layers()))}</svg>'
    )


def _mark(mark: Mark) -> str:
    pixels = list(zip(_across(mark.x), _down(mark.y), strict=True))
    path, colour = " ".join(f"{a:.1f},{b:.1f}" for a, b in pixels), mark.series.colour
    tip = f"<title>{html.escape(mark.series.name)}</title>"
    if mark.kind == "band":
        return f'<polygon points="{path}" fill="{colour}" opacity="0.1"/>'
    if mark.kind == "dots":
        circles = "".join(f'<circle cx="{a:.0f}" cy="{b:.0f}" r="2.5"/>' for a, b in pixels)
        return f'<g fill="{colour}" opacity="0.55">{tip}{circles}</g>'
    if mark.kind == "badge":
        ((a, b),) = pixels
        return (
            f'<g class="badge">{tip}<circle cx="{a:.0f}" cy="{b:.0f}" r="9" fill="{colour}"/>'
            f'<text x="{a:.0f}" y="{b + 4:.0f}">{mark.series.number}</text></g>'
        )
    dashes = ' stroke-dasharray="6 3"' * (mark.kind == "curve" and mark.series.is_dashed)
    stroke = f'stroke="{colour}" stroke-width="{_STROKES[mark.kind]}"{dashes}'
    return f'<polyline points="{path}" fill="none" {stroke}>{tip}</polyline>'


def _across(places: Any) -> Any:
    return _LEFT + places * (_RIGHT - _LEFT)


def _down(places: Any) -> Any:
    return _BOTTOM - places * (_BOTTOM - _TOP)
