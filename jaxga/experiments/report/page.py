"""report.html: one page that needs no other file, no network and no script."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxga.experiments.comparison import median, wilson_interval
from jaxga.experiments.report import markup
from jaxga.experiments.report.charts import COLOURS, Chart, LogAxis, ShareAxis
from jaxga.experiments.report.markup import Html, key, percent, share, table, tag
from jaxga.experiments.report.ranking import Standing, best_costs, standings, verdict
from jaxga.experiments.results.folder import INDEX, REPORT, Folder
from jaxga.experiments.results.outcomes import Outcome, read_outcomes
from jaxga.experiments.results.tables import write_tables

_DOTS = 40  # stopping points drawn for each cell
_RESOLUTION = 1e-8  # errors below this share of the tolerance are drawn at it


def rebuild(folder: Folder) -> None:
    """Write the tables and the page again from the stored cells."""
    if folder.index() is None:
        raise ValueError(f"{folder.path} has no {INDEX}; name the folder that a sweep wrote, its --out")
    with folder.locked():
        write_outputs(folder)


def write_outputs(folder: Folder) -> None:
    index = folder.index()
    assert index is not None
    write_tables(folder, index)
    outcomes = [_without_points(outcome) for outcome in read_outcomes(folder, index)]
    page = markup.page(f"Sweep of {index['name']}", _sections(index, outcomes))
    with folder.writing(REPORT) as file:
        file.write(page.encode("utf-8", "backslashreplace"))


def _without_points(outcome: Outcome) -> Outcome:
    """Only the tables need `x`, which can be most of a record."""
    if not outcome.finished:
        return outcome
    return dataclasses.replace(
        outcome, record=outcome.record | {"runs": outcome.record["runs"] | {"x": None}}
    )


def _sections(index: dict[str, Any], outcomes: list[Outcome]) -> Iterator[Html]:
    settings, finished = index["settings"], [outcome for outcome in outcomes if outcome.finished]
    best, problems = best_costs(finished), _grouped(finished, lambda outcome: outcome.entry["problem"])
    methods = _grouped(finished, lambda outcome: tuple(outcome.names[1:]))
    yield tag(
        "p",
        f"{len(finished):,} of {len(outcomes):,} cells are finished, with {settings['runs']:,} runs each, "
        f"from seed {settings['seed']} in {settings['precision']}. A run has solved its problem if it ends "
        f"feasible and within {settings['tolerance']:g} × max(1, |optimum|) of the optimum. It has converged "
        "if a rule or a target ended it, not a budget. Rates come with 95% Wilson confidence intervals.",
    )
    yield tag("nav", *(tag("a", name, href=f"#problem-{number}") for number, name in enumerate(problems)))
    yield from _omissions(outcomes)
    if len(problems) > 1:
        yield tag("h2", "All problems")
        yield _overview(methods, best)
    for (algorithm, stop), group in methods.items():
        if ranked := standings(group, best):
            yield tag("h2", f"Stopping rules watching {algorithm} until {stop}")
            yield from _comparison(ranked)
    for number, (name, group) in enumerate(problems.items()):
        yield tag("h2", name, id=f"problem-{number}")
        yield from _problem(group, best)
    yield tag("h2", "How it was made")
    made = "jaxga {jaxga}, JAX {jax}, Python {python}, {devices} × {device} in {processes} process(es)"
    counts = collections.Counter(made.format_map(outcome.record["environment"]) for outcome in finished)
    yield from (tag("p", f"{count:,} cells: {makers}.") for makers, count in counts.items())
    yield tag("pre", index["config"])


def _grouped(outcomes: Iterable[Outcome], by: Callable[[Outcome], Any]) -> dict[Any, list[Outcome]]:
    groups = collections.defaultdict(list)
    for outcome in outcomes:
        groups[by(outcome)].append(outcome)
    return groups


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


def _overview(methods: dict[Any, list[Outcome]], best: dict[str, float]) -> Html:
    rows = []
    for names, group in methods.items():
        solved = np.concatenate([o.is_solved(o.final_costs(), best[o.entry["problem"]]) for o in group])
        success, nfev = (np.concatenate([o.record["runs"][k] for o in group]) for k in ("success", "nfev"))
        rows.append([*names, len(group), share(solved), share(success), f"{nfev.mean():,.0f}"])
    return table(
        ["Algorithm", "Rule", "Problems", "Solved", "Converged", "Mean evaluations"], rows, range(2, 6)
    )


def _comparison(ranked: list[Standing]) -> Iterator[Html]:
    yield tag("p", verdict(ranked), class_="verdict")
    yield tag(
        "p",
        "The rules watched the same runs without ending them. A stop is too early if the run later gained "
        "more than the tolerance. Waste is what a rule spent after the last such gain. A rule that never "
        "fired is charged the whole run.",
    )
    yield _rule_table(ranked)
    x = LogAxis("mean evaluations", [standing.nfev for standing in ranked])
    early = Chart("Early stops against cost. Low and left is good.", x, ShareAxis("stopped too early"))
    solved = Chart("Problems solved at the stop against cost. High and left is good.", x, ShareAxis("solved"))
    for number, standing in enumerate(ranked, start=1):
        for chart, flags in ((early, standing.stops.early), (solved, standing.solved)):
            chart.line([standing.nfev] * 2, wilson_interval(flags), _colour(number), standing.rule, width=1)
            chart.badge(standing.nfev, float(np.mean(flags)), number, _colour(number), standing.rule)
    yield tag("div", Html(early.figure()), Html(solved.figure()), class_="charts")


def _rule_table(ranked: list[Standing]) -> Html:
    header = [
        "",
        "Rule",
        "Mean evaluations",
        "Median error",
        "Solved",
        "Too early",
        "Median waste",
        "Never fired",
    ]
    rows = (
        [
            key(number, _colour(number)),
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
    return table(header, rows, range(2, 8))


def _problem(group: list[Outcome], best_of: dict[str, float]) -> Iterator[Html]:
    first = group[0]
    best, aim = best_of[first.entry["problem"]], "maximum" if first.entry["maximize"] else "minimum"
    if first.entry["optimum"] is not None:
        yield tag("p", f"The known {aim} is {first.sign * best:.10g}.")
    elif any(np.isfinite(outcome.final_costs()).any() for outcome in group):
        yield tag(
            "p", f"The {aim} is not known, so the sweep's best, {first.sign * best:.10g}, stands in for it."
        )
    header = [
        "",
        "Algorithm",
        "Rule",
        "Solved",
        "Converged",
        "Median error",
        "Median evaluations",
        "Ended by",
    ]
    for start in range(0, len(group), len(COLOURS)):
        panel = list(enumerate(group[start : start + len(COLOURS)], start=start + 1))
        yield table(header, (_cell_row(number, outcome, best) for number, outcome in panel), range(3, 7))
        yield _cell_charts(panel, best)
    for outcome in group:
        if ranked := standings([outcome], best_of):
            title = "Rules watching {1} until {2}".format(*outcome.names)
            yield tag("details", tag("summary", title), _rule_table(ranked))


def _cell_row(number: int, outcome: Outcome, best: float) -> list[Any]:
    runs, costs = outcome.record["runs"], outcome.final_costs()
    reasons = collections.Counter(runs["reason"]).most_common()
    return [
        key(number, _colour(number)),
        *outcome.names[1:],
        share(outcome.is_solved(costs, best)),
        share(runs["success"]),
        _error(max(median(costs) - best, 0)),
        f"{median(runs['nfev']):,.0f}",
        ", ".join(f"{reason} {percent(count / len(costs))}" for reason, count in reasons),
    ]


def _cell_charts(panel: list[tuple[int, Outcome]], best: float) -> Html:
    def errors(costs: Any) -> np.ndarray:
        return np.maximum(np.nan_to_num(np.array(costs, float), nan=np.inf, posinf=np.inf) - best, floor)

    floor = max(_RESOLUTION * panel[0][1].tolerance, 1e-16) * max(1, abs(best))
    curves = [(np.array(o.record["curve"]["nfev"]), errors(o.record["curve"]["cost"])) for _, o in panel]
    ends = [(np.array(o.record["runs"]["nfev"]), errors(o.final_costs())) for _, o in panel]
    spent, left = (np.concatenate([np.ravel(pair[axis]) for pair in curves + ends]) for axis in (0, 1))
    x, y = LogAxis("evaluations", spent), LogAxis("error", left)
    course = Chart(
        f"Convergence: the median and quartiles of the error, with a dot where each of up to {_DOTS} runs "
        f"stopped. Errors below {floor:.0e} are drawn at that level.",
        x,
        y,
    )
    cost = Chart("Final error against cost: medians, with lines between the quartiles.", x, y)
    for (number, outcome), (grid, quartiles), (nfev, final) in zip(panel, curves, ends, strict=True):
        colour, tip = _colour(number), " / ".join(outcome.names[1:])
        course.band(grid, quartiles[0], quartiles[2], colour)
        course.line(grid, quartiles[1], colour, tip)
        course.dots(nfev[:_DOTS], final[:_DOTS], colour, tip)
        across, up = (np.quantile(part, (0.25, 0.5, 0.75), method="inverted_cdf") for part in (nfev, final))
        cost.line(across, [up[1]] * 3, colour, tip, width=1)
        cost.line([across[1]] * 3, up, colour, tip, width=1)
        cost.badge(across[1], up[1], number, colour, tip)
    return tag("div", Html(course.figure()), Html(cost.figure()), class_="charts")


def _colour(number: int) -> str:
    return COLOURS[(number - 1) % len(COLOURS)]


def _error(value: float) -> str:
    return "no value" if not np.isfinite(value) else f"{value:.1e}" if value else "0"
