"""report.html: one page that needs no other file, no network and no script."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxga.experiments.comparison import median
from jaxga.experiments.report import figures, methods
from jaxga.experiments.report.charts import Series
from jaxga.experiments.report.figures import Figures
from jaxga.experiments.report.markup import Html, key, percent, share, table, tag
from jaxga.experiments.report.watching import Standing, standings, verdict
from jaxga.experiments.results.outcomes import Outcome, grouped
from jaxga.experiments.results.ranking import Ranking


def sections(
    index: dict[str, Any], outcomes: list[Outcome], ranking: Ranking | None, drawn: Figures
) -> Iterator[Html]:
    settings, finished = index["settings"], [outcome for outcome in outcomes if outcome.finished]
    problems, series = grouped(finished, lambda outcome: outcome.problem), methods.numbered(finished)
    yield tag(
        "p",
        f"{len(finished):,} of {len(outcomes):,} cells are finished, with {settings['runs']:,} runs each, "
        f"from seed {settings['seed']} in {settings['precision']}. A run has solved its problem if it ends "
        "feasible and near enough to the optimum; each problem's section says how near. It has converged "
        "if a rule or a target ended it, not a budget. Rates come with 95% Wilson confidence intervals.",
    )
    yield tag("nav", *(tag("a", name, href=f"#problem-{number}") for number, name in enumerate(problems)))
    yield from _omissions(outcomes)
    if len(problems) > 1:
        yield tag("h2", "All problems")
        yield from methods.overview(finished, series, drawn)
    if ranking:
        yield tag("h2", "Ranking")
        yield from methods.ranked(ranking, series, drawn)
    for (algorithm, stop), group in grouped(finished, lambda outcome: outcome.method).items():
        if ranked := standings(group):
            yield tag("h2", title := f"Stopping rules watching {algorithm} until {stop}")
            yield from _comparison(ranked)
            yield drawn.row(f"rules {algorithm} {stop}", figures.of_rules(title, ranked))
    for number, (name, group) in enumerate(problems.items()):
        yield tag("h2", name, id=f"problem-{number}")
        yield from _problem(group, series, drawn)
    yield tag("h2", "How it was made")
    made = "jaxga {jaxga}, JAX {jax}, Python {python}, {devices} × {device} in {processes} process(es)"
    counts = collections.Counter(made.format_map(outcome.record["environment"]) for outcome in finished)
    yield from (tag("p", f"{count:,} cells: {makers}.") for makers, count in counts.items())
    if untraced := sum(not outcome.record["is_traced"] for outcome in finished):
        yield tag(
            "p",
            f"In {untraced:,} cells, only the end of each run is judged: they are noisy, have fronts, or "
            "come from an earlier release. Their running times are upper bounds.",
        )
    yield tag("pre", index["config"])


def _omissions(outcomes: list[Outcome]) -> Iterator[Html]:
    rows, unwatched = [], collections.defaultdict(list)
    for outcome in outcomes:
        if outcome.entry["skipped"]:
            rows.append([*outcome.names, "skipped", outcome.entry["skipped"]])
        elif "failure" in outcome.record:
            rows.append([*outcome.names, "failed", outcome.record["failure"]])
        elif not outcome.finished:
            rows.append([*outcome.names, "not run", "The same sweep command goes on with it."])
        for rule, reason in outcome.entry["unwatched"].items():
            unwatched[outcome.entry["algorithm"], rule, reason].append(outcome.entry["problem"])
    for (algorithm, rule, reason), problems in unwatched.items():
        where = problems[0] if len(set(problems)) == 1 else f"{len(set(problems))} problems"
        rows.append([where, algorithm, rule, "cannot watch", reason])
    if rows:
        yield tag("h2", "Without results")
        yield table(["Problem", "Algorithm", "Rule", "State", "Reason"], rows)


def _comparison(ranked: list[Standing]) -> Iterator[Html]:
    yield tag("p", verdict(ranked), class_="verdict")
    yield tag(
        "p",
        "The rules watched the same runs without ending them. A stop is too early if the run later gained "
        "more than the tolerance; where no optimum is known, that is a share of all that the run gained. "
        "Waste is what a rule spent after the last such gain. A rule that never fired is charged the whole "
        "run.",
    )
    yield _rule_table(ranked)


def _rule_table(ranked: list[Standing]) -> Html:
    header = (
        "Rule",
        "Mean evaluations",
        "Median error",
        "Solved",
        "Too early",
        "Median waste",
        "Never fired",
    )
    rows = (
        [
            key(Series(number, standing.rule)),
            standing.rule,
            f"{standing.nfev:,.0f}",
            _error(median(standing.errors)),
            share(standing.solved),
            share(standing.stops.early),
            f"{median(standing.stops.wasted):,.0f}",
            share(~standing.stops.fired),
        ]
        for number, standing in enumerate(ranked, start=1)
    )
    return table(["", *header], rows, range(2, 8))


def _problem(group: list[Outcome], series: dict[tuple[str, str], Series], drawn: Figures) -> Iterator[Html]:
    is_front = group[0].hypervolumes is not None
    if any(np.isfinite(outcome.final_costs()).any() for outcome in group) or group[0].yardstick.is_known:
        yield tag("p", _how_fronts_are_judged(group[0]) if is_front else _how_values_are_judged(group[0]))
    header = [
        "",
        "Algorithm",
        "Rule",
        "Solved",
        "Converged",
        "Median " + ("hypervolume" if is_front else "error"),
    ]
    header += ["Median evaluations", "Expected running time", "Ended by"]
    for panel in methods.panels([(series[outcome.method], outcome) for outcome in group]):
        yield table(header, (_cell_row(*pair) for pair in panel), range(3, 8))
        yield drawn.row(group[0].problem, figures.of_problem(panel))
    for outcome in group:
        if ranked := standings([outcome]):
            title = "Rules watching {} until {}".format(*outcome.method)
            yield tag("details", tag("summary", title), _rule_table(ranked))


def _how_values_are_judged(outcome: Outcome) -> str:
    yardstick, aim = outcome.yardstick, "maximum" if outcome.entry["maximize"] else "minimum"
    best = f"{outcome.sign * yardstick.best + 0:.10g}"
    if yardstick.is_known:
        return f"The known {aim} is {best}. A run within {yardstick.reach:.2g} of it has solved the problem."
    return (
        f"The {aim} is not known, so the sweep's best, {best}, stands in for it. The problem's own scale is "
        f"{yardstick.unit:.3g}: the way from the best value of a typical first generation to that best. "
        f"A run within {yardstick.tolerance:g} of that scale, or {yardstick.reach:.2g}, has solved it."
    )


def _how_fronts_are_judged(outcome: Outcome) -> str:
    yardstick = outcome.yardstick
    if yardstick.corners is None:
        frame = f"in their own units. Its reference point is {_point(yardstick.reference)}."
    else:
        front = "the true front" if outcome.record["corners"] else "the joint front of all runs"
        low, high = map(_point, yardstick.corners)
        frame = f"scaled so that {front} goes from 0 at {low} to 1 at {high}. "
        frame += f"Its reference point is {yardstick.reference[0]:g} in each."
        frame += " The config's reference has another length, and is ignored." * (
            "reference" in outcome.entry
        )
    return (
        f"The hypervolume is that of {', '.join(outcome.objectives)}, {frame} A run within "
        f"{yardstick.tolerance:.1%} of the sweep's largest hypervolume has solved the problem."
    )


def _point(values: Sequence[float]) -> str:
    return f"({', '.join(f'{value:.4g}' for value in values)})"


def _cell_row(series: Series, outcome: Outcome) -> list[Any]:
    runs, expected = outcome.record["runs"], outcome.runtimes.expected()[-1]
    reasons = collections.Counter(runs["reason"]).most_common()
    return [
        key(series),
        *outcome.method,
        share(outcome.solved()),
        share(runs["success"]),
        _error(median(outcome.errors()))
        if outcome.hypervolumes is None
        else f"{median(outcome.hypervolumes):.5g}",
        f"{median(runs['nfev']):,.0f}",
        f"{expected:,.0f}" if np.isfinite(expected) else "never",
        ", ".join(f"{reason} {percent(count / len(runs['reason']))}" for reason, count in reasons),
    ]


def _error(value: float) -> str:
    return "no value" if not np.isfinite(value) else f"{value:.1e}" if value else "0"
