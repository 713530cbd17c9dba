"""The sections that compare the methods over all problems. A method is an algorithm with a rule."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxga.experiments.report import figures
from jaxga.experiments.report.charts import Series
from jaxga.experiments.report.figures import Figures
from jaxga.experiments.report.markup import Html, key, percent, share, table, tag
from jaxga.experiments.results.outcomes import Outcome, grouped
from jaxga.experiments.results.ranking import LEVEL, MOST_FOR_ALL_PAIRS, SMALLEST, Pair, Ranking
from jaxga.views.palette import COLOURS

Numbers = dict[tuple[str, str], Series]


def numbered(outcomes: list[Outcome]) -> Numbers:
    """A method keeps its number and its colour throughout. Its name leaves out what all of them share."""
    methods = list(dict.fromkeys(outcome.method for outcome in outcomes))
    varied = [part for part in (0, 1) if len({method[part] for method in methods}) > 1] or [0]
    return {
        method: Series(number, " / ".join(method[part] for part in varied))
        for number, method in enumerate(methods, start=1)
    }


def panels(items: list[Any]) -> list[list[Any]]:
    """As many at a time as there are colours."""
    return [items[start : start + len(COLOURS)] for start in range(0, len(items), len(COLOURS))]


def overview(outcomes: list[Outcome], series: Numbers, drawn: Figures) -> Iterator[Html]:
    yield tag(
        "p",
        "The targets are errors, five for each power of ten, down to 1e-8 of a problem's scale. They "
        "begin at 100 times that scale where the optimum is known, and just below it elsewhere. An "
        "expected running time is what all runs spent until they solved a problem or ended, divided by the "
        "number that solved it.",
    )
    header = [
        "",
        "Algorithm",
        "Rule",
        "Problems",
        "Solved",
        "Converged",
        "Targets reached",
        "Mean evaluations",
    ]
    for panel in panels(list(grouped(outcomes, lambda outcome: outcome.method).items())):
        yield table(header, (_overview_row(series[method], group) for method, group in panel), range(3, 8))
        counts = {len(group) for _, group in panel}
        title = (
            f"All {max(counts):,} problems" if len(counts) == 1 else "The problems that each method has run"
        )
        chart = figures.runtimes(title, {series[method]: group for method, group in panel})
        yield drawn.row("", {"runtimes": chart})


def _overview_row(series: Series, group: list[Outcome]) -> list[Any]:
    success, nfev = (np.concatenate([each.record["runs"][k] for each in group]) for k in ("success", "nfev"))
    reached = np.mean([outcome.runtimes.distribution(nfev.max()) for outcome in group])
    solved = np.concatenate([outcome.solved() for outcome in group])
    return [
        key(series),
        *group[0].method,
        len(group),
        share(solved),
        share(success),
        percent(reached),
        f"{nfev.mean():,.0f}",
    ]


def ranked(ranking: Ranking, series: Numbers, drawn: Figures) -> Iterator[Html]:
    order = [series[method] for method in ranking.methods]
    yield tag("p", _verdict(ranking, order), class_="verdict")
    yield tag("p", _method(ranking, len(series) - len(order)))
    better: dict[Series, list[Any]] = {each: [] for each in order}
    for pair in filter(ranking.differs, ranking.pairs):
        winner, loser = (order[place] for place in _winner_first(pair))
        better[winner] += [key(loser), " "]
    against = {pair.second: f"{pair.corrected:.2g}" for pair in ranking.pairs if pair.first == 0}
    rows = (
        [key(each), *method, f"{mean:.2f}", against.get(place, ""), tag("span", *better[each])]
        for place, (each, method, mean) in enumerate(
            zip(order, ranking.methods, ranking.mean_ranks, strict=True)
        )
    )
    header = [
        "",
        "Algorithm",
        "Rule",
        "Mean rank",
        "Corrected p against the first",
        "Significantly better than",
    ]
    yield table(header, rows, range(3, 5))
    yield drawn.row("", {"ranking": figures.ranks(ranking, panels(order)[0])})


def _winner_first(pair: Pair) -> tuple[int, int]:
    return (pair.first, pair.second) if pair.favours_first else (pair.second, pair.first)


def _verdict(ranking: Ranking, order: list[Series]) -> str:
    beaten = sum(ranking.differs(pair) and _winner_first(pair)[0] == 0 for pair in ranking.pairs)
    if not any(map(ranking.differs, ranking.pairs)):
        return "The tests found no significant difference between any two methods."
    if not beaten:
        return f"{order[0].name} has the best mean rank, but is not significantly better than another method."
    others = "the other method" if len(order) == 2 else f"{beaten:,} of the {len(order) - 1:,} others"
    return f"{order[0].name} has the best mean rank, and is significantly better than {others}."


def _method(ranking: Ranking, left_out: int) -> str:
    count = len(ranking.methods)
    blocks = (
        f"each of {ranking.problems:,} problems, by the mean logarithm of their final errors"
        if ranking.blocks == ranking.problems
        else f"each of {ranking.blocks:,} runs with the same problem and seed, by their final errors, so the "
        "findings hold for these problems alone"
    )
    tested = "Each pair is compared" if count <= MOST_FOR_ALL_PAIRS else "Each is compared with the first"
    return (
        f"The methods are ranked on {blocks}. Errors below {SMALLEST:g} of a problem's scale are ties, "
        "and the cost of a run does not count. "
        + f"Friedman's test of any difference gives p = {ranking.friedman:.2g}. " * (count > 2)
        + f"{tested} by Wilcoxon's signed-rank test, with Holm's correction, at a level of {LEVEL}."
        + f" Methods without a rank, as they lack results on too many problems: {left_out:,}."
        * bool(left_out)
    )
