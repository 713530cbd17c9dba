"""A chart as a PDF with a legend and embedded fonts, which stays legible at the width of a paper's column."""

import re
import textwrap
import warnings
from typing import IO, Any

import numpy as np

from jaxga.experiments.report.charts import Chart, Mark

_WIDTH, _PLOT_HEIGHT = 4.6, 2.6  # in inches, like the margins
_LEFT, _RIGHT, _TOP, _BOTTOM, _LEGEND_ROW = 0.78, 0.14, 0.3, 0.52, 0.165
_LETTERS = 66  # across the page
_MOST_IN_ONE_COLUMN = 4
_STROKES = {"curve": 1.3, "line": 0.7, "bar": 3.5}
# Publishers refuse Type 3 fonts. A label is the user's text, so it is neither TeX nor mathematics.
_STYLE = {"pdf.fonttype": 42, "font.size": 8.5, "text.usetex": False, "text.parse_math": False}


def write(chart: Chart, file: IO[bytes]) -> None:
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _figure(chart).savefig(file, format="pdf", metadata={"CreationDate": None})


def _figure(chart: Chart) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    legend, kinds = chart.legend(), {mark.kind for mark in chart.marks}
    width = _LETTERS // 2 if len(legend) > _MOST_IN_ONE_COLUMN else _LETTERS
    labels = [textwrap.fill(f"{each.number}: " * ("badge" in kinds) + each.name, width) for each in legend]
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    columns = min(max((_LETTERS + 12) // (longest + 6), 1), 4)
    lines = np.array_split([label.count("\n") + 1 for label in labels], columns)
    below = _LEGEND_ROW * max(map(sum, lines)) + 0.06
    height = _TOP + _PLOT_HEIGHT + _BOTTOM + below
    figure = Figure(figsize=(_WIDTH, height))
    axes = figure.add_axes(
        (_LEFT / _WIDTH, (_BOTTOM + below) / height, 1 - (_LEFT + _RIGHT) / _WIDTH, _PLOT_HEIGHT / height)
    )
    for axis, own in ((chart.x, axes.xaxis), (chart.y, axes.yaxis)):
        own.set_ticks(
            [axis.place(value) for value, _ in axis.ticks()], [_typeset(text) for _, text in axis.ticks()]
        )
        own.set_label_text(axis.title)
    for mark in chart.layers():
        _draw(axes, mark)
    axes.set(xlim=(0, 1), ylim=(0, 1), axisbelow=True)
    axes.set_title(
        chart.title if len(chart.title) < _LETTERS - 10 else f"{chart.title[: _LETTERS - 11]}…", size=9
    )
    axes.grid(color="#e9ecef")
    styles: list[Any] = [
        {"ls": "--" if each.is_dashed else "-"} if "curve" in kinds else {"ls": "", "marker": "o"}
        for each in legend
    ]
    handles = [Line2D([], [], color=each.colour, **style) for each, style in zip(legend, styles, strict=True)]
    shown = figure.legend(
        handles,
        ["."] * len(labels),
        loc="lower center",
        ncols=columns,
        frameon=False,
        fontsize=7.5,
        columnspacing=1.2,
    )
    for text, label in zip(shown.get_texts(), labels, strict=True):  # given at once, one like "_a" is dropped
        text.set_text(label)
    return figure


def _draw(axes: Any, mark: Mark) -> None:
    colour = mark.series.colour
    if mark.kind == "band":
        axes.fill(mark.x, mark.y, color=colour, alpha=0.1, lw=0)
    elif mark.kind == "dots":
        axes.plot(mark.x, mark.y, "o", color=colour, alpha=0.55, ms=2.8, mew=0)
    elif mark.kind == "badge":
        axes.plot(mark.x, mark.y, "o", color=colour, ms=10.5, mec="white", mew=0.5, zorder=3, clip_on=False)
        place = {"ha": "center", "va": "center_baseline", "zorder": 3}
        axes.text(mark.x[0], mark.y[0], str(mark.series.number), color="white", size=6.5, **place)
    else:
        dashes = "--" if mark.kind == "curve" and mark.series.is_dashed else "-"
        axes.plot(mark.x, mark.y, dashes, color=colour, lw=_STROKES[mark.kind])


def _typeset(number: str) -> str:
    """1e-08 as 10⁻⁸."""
    if (found := re.fullmatch(r"(.+)e([+-]\d+)", number)) is None:
        return number
    power = str(int(found[2])).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{found[1]}×" * (found[1] != "1") + f"10{power}"
