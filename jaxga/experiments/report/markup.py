"""The page and tables of a report. Text is escaped unless it is marked as `Html`."""

import html
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxga.experiments.comparison import wilson_interval
from jaxga.experiments.report.charts import Series

_LONG_WORD = re.compile(r"\S{26}")
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2329; background: #fff; max-width: 1140px;
       margin: 0 auto; padding: 8px 20px 60px; overflow-wrap: break-word }
h2 { margin-top: 2em; padding-top: .6em; border-top: 1px solid #c9d0d6 }
a { color: #0b5c94 } nav a { margin-right: 1em; display: inline-block }
.scroll, pre { overflow-x: auto } pre { background: #f4f6f8; padding: 12px }
table { border-collapse: collapse; width: 100%; margin: 8px 0; font-size: 14px;
        font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 5px 14px 5px 0; border-bottom: 1px solid #e4e8eb }
th { vertical-align: bottom } .number { text-align: right; white-space: nowrap }
th.number { white-space: normal } .long { overflow-wrap: anywhere; min-width: 14em }
small, figcaption { color: #59646e; font-size: 13px }
.verdict { background: #eef5fa; border-left: 4px solid #0072b2; padding: 10px 14px }
.key { display: inline-block; min-width: 20px; border-radius: 10px; color: #fff; text-align: center;
       font-size: 12px; line-height: 20px }
.charts { display: flex; flex-wrap: wrap; gap: 20px }
figure { flex: 1 1 440px; max-width: 560px; margin: 8px 0 }
svg { width: 100% } svg text { font-size: 12px; text-anchor: middle; fill: #3d464e }
svg .end { text-anchor: end }
.frame path { stroke: #e9ecef } .frame rect { fill: none; stroke: #aab3bb }
.badge circle { stroke: #fff } .badge text { fill: #fff; font-size: 11px }
summary { cursor: pointer; margin: 8px 0 }
"""


class Html(str):
    """Markup of our own."""


def text(value: Any) -> Html:
    return value if isinstance(value, Html) else Html(html.escape(str(value)))


def tag(name: str, *parts: Any, **attributes: str) -> Html:
    listed = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>{''.join(map(text, parts))}</{name}>\n")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], numbers: range = range(0)) -> Html:
    """`numbers` are the columns to align on the right."""

    def row(kind: str, cells: Sequence[Any]) -> Html:
        styles = [
            {"class_": "long"} if type(cell) is str and _LONG_WORD.search(cell) else {} for cell in cells
        ]
        styles = [{"class_": "number"} if column in numbers else each for column, each in enumerate(styles)]
        return tag("tr", *(tag(kind, cell, **style) for cell, style in zip(cells, styles, strict=True)))

    return tag("div", tag("table", row("th", header), *(row("td", cells) for cells in rows)), class_="scroll")


def share(flags: Any) -> Html:
    """A rate with its 95% confidence interval."""
    low, high = wilson_interval(flags)
    return Html(f"{text(percent(np.mean(flags)))} <small>({100 * low:.0f}–{100 * high:.0f})</small>")


def percent(rate: Any) -> str:
    return "<1%" if 0 < rate < 0.005 else ">99%" if 0.995 <= rate < 1 else f"{rate:.0%}"


def key(series: Series) -> Html:
    return tag("span", series.number, class_="key", style=f"background: {series.colour}", title=series.name)


def page(title: str, parts: Iterable[Html]) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}{tag('style', Html(_STYLE))}{tag('body', tag('h1', title), *parts)}</html>\n"
    )
