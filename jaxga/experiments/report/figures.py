"""The charts of a report."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxga.experiments.comparison import wilson_interval
from jaxga.experiments.report import svg
from jaxga.experiments.report.charts import Chart, LinearAxis, LogAxis, Series
from jaxga.experiments.report.markup import Html, tag
from jaxga.experiments.report.watching import Standing
from jaxga.experiments.results.outcomes import Outcome
from jaxga.experiments.results.ranking import Ranking

_DOTS = 40  # stopping points drawn for each cell
_RESOLUTION = 1e-8  # errors below this share of the tolerance are drawn at it
_BUDGETS = 160  # points on a distribution's curve
_PAIRED_OBJECTIVES = 3
_SAME_BUDGET = 1.05  # runs whose evaluations differ by at most this factor are drawn as having one budget
Panel = list[tuple[Series, Outcome]]


class Figures:
    """Collects the charts that the page shows, under the names of their PDFs.

    Given the checksums of the `existing` PDFs, the page links only to those that are still up to date.
    """

    def __init__(self, existing: Mapping[str, str | None] | None = None) -> None:
        self.charts: dict[str, Chart | None] = {}  # None for a chart without a PDF
        self._existing = existing

    def row(self, subject: str, charts: Mapping[str, Chart]) -> Html:
        return tag(
            "div",
            *(self._figure(f"{subject[:60]} {kind}", each) for kind, each in charts.items()),
            class_="charts",
        )

    def _figure(self, words: str, chart: Chart) -> Html:
        stem = "-".join(re.findall(r"[a-z0-9]+", words.lower()))
        names = (f"figures/{stem}{f'-{number}' * (number > 1)}.pdf" for number in itertools.count(1))
        name = next(name for name in names if name not in self.charts)
        has_pdf = self._existing is None or self._existing.get(name) == chart.checksum()
        self.charts[name] = chart if has_pdf else None
        link = [" ", tag("a", "PDF", href=name)] if has_pdf else []
        return tag("figure", Html(svg.drawn(chart)), tag("figcaption", chart.caption, *link))


def runtimes(title: str, methods: Mapping[Series, list[Outcome]]) -> Chart:
    """Each problem has the same weight."""
    times = [outcome.runtimes for group in methods.values() for outcome in group]
    last = max(max(each.spent.max() for each in times), 2)
    first = np.clip(min(each.reached.min() for each in times) / 1.5, 1, last / 2)
    budgets = np.geomspace(first, last, _BUDGETS)
    chart = Chart(
        title,
        "Runtime distribution: the share of all runs' targets that were reached within a budget.",
        LogAxis("evaluations", budgets),
        LinearAxis.of_shares("targets reached"),
    )
    for series, group in methods.items():
        shares = np.mean([outcome.runtimes.distribution(budgets) for outcome in group], axis=0)
        chart.add("curve", series, budgets, shares)
    return chart


def ranks(ranking: Ranking, series: list[Series]) -> Chart:
    """Of the best methods, which `series` stands for."""
    means = ranking.mean_ranks[: len(series)]
    groups = [group for group in ranking.groups() if group.start < len(series) - 1]
    chart = Chart(
        f"Mean ranks on {ranking.problems:,} problem{'s' * (ranking.problems > 1)}",
        "Mean ranks. A grey bar joins methods among which the tests found no difference.",
        LinearAxis("mean rank, where 1 is best", [1, max(means[-1], len(series))]),
        LinearAxis("", [-0.3, len(series) + 0.5 * len(groups) - 0.7], []),
    )
    for row, group in enumerate(groups):
        ends = means[[group.start, min(group.stop, len(series)) - 1]] + [-0.02, 0.02]
        chart.add("bar", Series(0, "no difference found"), ends, [0.5 * row - 0.2] * 2)
    for row, (each, mean) in enumerate(zip(series[::-1], means[::-1], strict=True)):
        chart.add("line", each, [mean] * 2, [-1, row + 0.5 * len(groups)])
        chart.add("badge", each, mean, row + 0.5 * len(groups))
    return chart


def of_rules(title: str, ranked: list[Standing]) -> dict[str, Chart]:
    x = LogAxis("mean evaluations", [standing.nfev for standing in ranked])
    early = Chart(
        title, "Early stops against cost. Low and left is good.", x, LinearAxis.of_shares("stopped too early")
    )
    caption = "Problems solved at the stop against cost. High and left is good."
    solved = Chart(title, caption, x, LinearAxis.of_shares("solved"))
    for number, standing in enumerate(ranked, start=1):
        for chart, flags in ((early, standing.stops.early), (solved, standing.solved)):
            chart.add("line", Series(number, standing.rule), [standing.nfev] * 2, wilson_interval(flags))
            chart.add("badge", Series(number, standing.rule), standing.nfev, np.mean(flags))
    return {"early": early, "solved": solved}


def of_problem(panel: Panel) -> dict[str, Chart]:
    first = panel[0][1]
    yardstick, is_front = first.yardstick, first.hypervolumes is not None
    floor = max(_RESOLUTION * yardstick.reach, 1e-16 * max(yardstick.unit, abs(yardstick.best)))
    floor = yardstick.targets[-1] / 10 if is_front else floor

    def errors(costs: Any) -> np.ndarray:
        return np.maximum(yardstick.errors(costs), floor)

    curves = [(nfev, errors(costs)) for nfev, costs in (outcome.curve() for _, outcome in panel)]
    ends = [(np.array(outcome.record["runs"]["nfev"]), errors(outcome.final_costs())) for _, outcome in panel]
    course = Chart(
        first.problem,
        f"Convergence: the median and quartiles of the error, with a dot where each of up to {_DOTS} runs "
        f"stopped. Errors below {floor:.0e} are drawn at that level.",
        *_axes(curves + ends, "error"),
    )
    for (series, _), (grid, quartiles), (nfev, final) in zip(panel, curves, ends, strict=True):
        course.band(series, grid, quartiles[0], quartiles[2])
        course.add("curve", series, grid, quartiles[1])
        course.add("dots", series, nfev[:_DOTS], final[:_DOTS])
    cost = _final(panel, ends, "hypervolume short of the best" if is_front else "error")
    if is_front:
        return dict(_fronts(panel), cost=cost)
    distribution = runtimes(first.problem, {series: [outcome] for series, outcome in panel})
    return {"convergence": course, "runtimes": distribution, "cost": cost}


def _final(panel: Panel, ends: list[tuple[np.ndarray, np.ndarray]], title: str) -> Chart:
    spent = np.concatenate([nfev for nfev, _ in ends])
    caption = "Final error against cost: medians, with lines between the quartiles."
    chart = Chart(panel[0][1].problem, caption, *_axes(ends, title))
    if spent.max() <= _SAME_BUDGET * spent.min():  # the marks would hide one another
        chart.caption = (
            f"Final error: a dot for each of up to {_DOTS} runs, and the median of all runs with a line "
            "between the quartiles."
        )
        chart.x = LinearAxis(
            f"methods, after {np.median(spent):,.0f} evaluations", [-0.3, len(ends) - 0.7], []
        )
        ends = [(np.full(len(final), place), final) for place, (_, final) in enumerate(ends)]
        for (series, _), (places, final) in zip(panel, ends, strict=True):
            chart.add("dots", series, places[:_DOTS], final[:_DOTS])
    for (series, _), pair in zip(panel, ends, strict=True):
        across, up = (np.quantile(part, (0.25, 0.5, 0.75), method="inverted_cdf") for part in pair)
        chart.add("line", series, across, [up[1]] * 3)
        chart.add("line", series, [across[1]] * 3, up)
        chart.add("badge", series, across[1], up[1])
    return chart


def _axes(pairs: list[tuple[np.ndarray, np.ndarray]], title: str) -> tuple[LogAxis, LogAxis]:
    spent, left = (np.concatenate([np.ravel(pair[axis]) for pair in pairs]) for axis in (0, 1))
    return LogAxis("evaluations", spent), LogAxis(title, left)


def _fronts(panel: Panel) -> Iterator[tuple[str, Chart]]:
    first = panel[0][1]
    medians = [
        each.fronts()[np.argsort(each.final_costs())[len(each.final_costs()) // 2]] for _, each in panel
    ]
    for pair in itertools.combinations(range(min(len(first.objectives), _PAIRED_OBJECTIVES)), 2):
        x, y = (LinearAxis(first.objectives[at], np.concatenate(medians)[:, at]) for at in pair)
        chart = Chart(first.problem, "The front of each method's median run, by hypervolume.", x, y)
        for (series, _), front in zip(panel, medians, strict=True):
            chart.add("dots", series, *front[:, pair].T)
        yield f"front {pair[0] + 1} {pair[1] + 1}", chart
