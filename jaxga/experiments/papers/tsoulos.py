"""Tsoulos (2008): Tables 1 and 2, both readings of the mutation, and its bias towards the origin."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxga import problems
from jaxga.algorithms.papers.tsoulos import VARIANTS, Tsoulos
from jaxga.experiments.papers.study import Study
from jaxga.experiments.papers.tables import Row, Table, claim, compare
from jaxga.experiments.papers.tsoulos_runs import Outcome, Suite

Column = dict[str, Outcome]  # one variant's outcome on each problem
Columns = dict[str, Column]

_WITH_NEW_MUTATION = VARIANTS[2:]
_AS_WRITTEN: dict[str, Any] = {"spread": "absolute", "elitist": False, "gain": 0.0}
_COUNTS = dict.fromkeys(("printed", "ours", "true calls", "gradients", "additive", "shifted"), ",.0f")
_FORMATS = _COUNTS | dict.fromkeys(("printed success", "success", "additive success"), ".2f")
_CHARGED = "Ours is true calls plus one more for each child, since the printed counts fit no other way."
_LEAST_ERROR = 1e-10  # the floor of the logarithmic plots


def reproduce(study: Study) -> Iterator[Table]:
    known = {problem.label: problem for problem in map(problems.get, problems.names("tsoulos"))}
    suite = Suite([known[label] for label in study.printed["table1"]], study.settings)

    def column(model: Tsoulos, labels: Iterable[str] = suite.problems, shift: float = 0.0) -> Column:
        return {label: suite.run(label, model, shift) for label in study.progress(labels, model.variant)}

    literal: Columns = {}
    additive: Columns = {}
    for variant in VARIANTS:
        literal[variant] = column(Tsoulos(variant, "literal"))
        if variant in _WITH_NEW_MUTATION:
            additive[variant] = column(Tsoulos(variant, "additive"))
        yield _table1(study, variant, literal[variant], additive.get(variant))
    yield _totals(study, "Table 1, totals", literal, "The mutation is read literally. " + _CHARGED)
    yield _totals(study, "Table 1, totals with the additive mutation", additive)

    written = {variant: column(Tsoulos(variant, "literal", **_AS_WRITTEN)) for variant in VARIANTS}
    note = "The absolute spread test, children that always replace the worst, and every gain counted."
    yield _totals(study, "Table 1, totals with the text followed to the letter", written, note)

    by_period = [
        column(Tsoulos("GEN_S_M_LS", "literal", period=period), study.printed["table2"])
        for period in study.printed["periods"]
    ]
    yield _table2(study, by_period)

    centred = [label for label, problem in suite.problems.items() if not problem.solution.any()]
    readings = {"literal": literal["GEN_S_M"], "additive": additive["GEN_S_M"]}
    shifted = {name: column(Tsoulos("GEN_S_M", name), centred, study.settings["shift"]) for name in readings}
    yield _origin_bias(study, literal["GEN_S"], readings, shifted)
    yield _claims(study, literal, written, by_period, shifted["literal"])
    _draw_stops(study, suite, literal)
    _draw_agreement(study, literal)


def _total(column: Column, labels: Iterable[str] | None = None, figure: str = "charged") -> float:
    return sum(getattr(column[label], figure) for label in labels or column)


def _success(column: Column) -> float:
    return _total(column, figure="success") / len(column)


def _cell(study: Study, label: str, printed: dict[str, Any], index: int, ours: Outcome, **more: Any) -> Row:
    figures = {"true calls": ours.calls, "gradients": ours.gradients}
    figures |= {"printed success": printed["success"][index], "success": ours.success}
    tolerance = study.settings["tolerance"]["cell"]
    return compare(label, printed["calls"][index], ours.charged, relative=tolerance, more=figures | more)


def _cells(study: Study, variant: str, column: Column, additive: Column | None = None) -> list[Row]:
    rows = []
    for label, printed in study.printed["table1"].items():
        more = {}
        if additive is not None:
            more = {"additive": additive[label].charged, "additive success": additive[label].success}
        rows.append(_cell(study, label, printed, VARIANTS.index(variant), column[label], **more))
    return rows


def _table1(study: Study, variant: str, literal: Column, additive: Column | None) -> Table:
    runs, tolerance = study.settings["runs"], study.settings["tolerance"]["cell"]
    note = f"Means of {runs} runs. A cell agrees within {tolerance:.0%}."
    return Table(
        f"Table 1, {variant}", _cells(study, variant, literal, additive), f"{note} {_CHARGED}", _FORMATS
    )


def _totals(study: Study, title: str, columns: Columns, note: str = "") -> Table:
    rows, tolerance = [], study.settings["tolerance"]["total"]
    for variant, column in columns.items():
        index = VARIANTS.index(variant)
        more = {
            "true calls": _total(column, figure="calls"),
            "gradients": _total(column, figure="gradients"),
            "printed success": study.printed["success"][index],
            "success": _success(column),
            "cells that agree": sum(row.verdict == "agrees" for row in _cells(study, variant, column)),
        }
        rows.append(
            compare(variant, study.printed["totals"][index], _total(column), relative=tolerance, more=more)
        )
    return Table(
        title, rows, f"{note} Totals agree within {tolerance:.0%}.".strip(), _FORMATS | {"success": ".3f"}
    )


def _table2(study: Study, by_period: list[Column]) -> Table:
    rows = [
        _cell(study, f"{label}, K = {period}", printed, index, by_period[index][label])
        for label, printed in study.printed["table2"].items()
        for index, period in enumerate(study.printed["periods"])
    ]
    return Table("Table 2, the period K of the local search", rows, formats=_FORMATS)


def _origin_bias(study: Study, plain: Column, readings: Columns, shifted: Columns) -> Table:
    tolerance, centred = study.settings["tolerance"], list(shifted["literal"])
    groups = {"at the origin": centred, "elsewhere": [label for label in plain if label not in centred]}
    rows = []
    for place, labels in groups.items():
        for name, column in {"": plain, **readings}.items():
            variant, more = "GEN_S_M" if name else "GEN_S", {}
            printed = sum(
                study.printed["table1"][label]["calls"][VARIANTS.index(variant)] for label in labels
            )
            ours = _total(column, labels)
            if name and labels is centred:
                moved = _total(shifted[name])
                more = {
                    "shifted": moved,
                    "biased": "yes" if moved > (1 + tolerance["shift"]) * ours else "no",
                }
            label = f"{len(labels)} problems {place}, {variant} {name}".strip()
            rows.append(compare(label, printed, ours, relative=tolerance["total"], more=more))
    note = (
        f"Problems are grouped by where their minimum is. Shifted moves function and box together by "
        f"{study.settings['shift']:.0%} of the box's width, which an unbiased search cannot notice."
    )
    return Table("Bias towards the origin", rows, note, _FORMATS)


def _claims(
    study: Study, literal: Columns, written: Columns, by_period: list[Column], shifted: Column
) -> Table:
    printed, tolerance = study.printed, study.settings["tolerance"]
    totals = dict(zip(VARIANTS, printed["totals"], strict=True))

    def saving(label: str, base: str, variant: str, columns: Columns) -> Row:
        claimed = 1 - totals[variant] / totals[base]
        ours = 1 - _total(columns[variant]) / _total(columns[base])
        return claim(label, f"{claimed:.0%}", f"{ours:.0%}", ours >= (1 - tolerance["effect"]) * claimed)

    moved = literal | {"GEN_S_M": literal["GEN_S_M"] | shifted}
    first, last = _success(literal["GEN"]), _success(literal["GEN_S_M_LS"])
    printed_costs = np.sum([row["calls"] for row in printed["table2"].values()], axis=0)
    printed_rises = printed_costs[1:] / printed_costs[0] - 1
    rises = np.array([_total(column) for column in by_period[1:]]) / _total(by_period[0]) - 1
    rows = [
        saving("the variance rule saves calls", "GEN", "GEN_S", literal),
        saving("the same, with the text followed to the letter", "GEN", "GEN_S", written),
        saving("the new mutation saves more", "GEN_S", "GEN_S_M", literal),
        saving("the same, with no minimum at the origin", "GEN_S", "GEN_S_M", moved),
        saving("rule and mutation together save", "GEN", "GEN_S_M", literal),
        saving("all three changes together save", "GEN", "GEN_S_M_LS", literal),
        claim(
            "success is unharmed, from GEN to GEN_S_M_LS",
            f"{printed['success'][0]:.2f} to {printed['success'][-1]:.2f}",
            f"{first:.3f} to {last:.3f}",
            last >= first - tolerance["success"],
        ),
        claim(
            "cost rises with the period K",
            " ".join(f"{rise:+.0%}" for rise in printed_rises),
            " ".join(f"{rise:+.0%}" for rise in rises),
            np.all(rises >= (1 - tolerance["effect"]) * printed_rises),
        ),
    ]
    note = (
        f"A saving or a rise holds if ours is at least {1 - tolerance['effect']:.0%} of the printed one. "
        "The last row sums Table 2's problems and compares each longer period with the first."
    )
    return Table("The paper's claims", rows, note)


def _draw_stops(study: Study, suite: Suite, columns: Columns, runs: int = 3) -> None:
    figure, labels = study.figure(9, 5.5), study.settings["plotted"]
    for axes, label in zip(figure.subplots(2, -(-len(labels) // 2)).flat, labels, strict=False):
        for colour, (variant, column) in enumerate(columns.items()):
            history = column[label].history
            for nit, calls, values in zip(history.nit[:runs], history.nfev, history.fun, strict=False):
                end = np.argmax(nit == nit[-1]) + 1  # what follows is the polish
                errors = np.maximum(values[:end] - suite.problems[label].optimum, _LEAST_ERROR)
                style = {"color": f"C{colour}", "linewidth": 1, "markeredgecolor": "white", "markersize": 7}
                (line,) = axes.loglog(calls[:end], errors, "o-", markevery=[-1], **style)
            if label == labels[0]:
                line.set_label(variant)
        axes.set(title=label, xlabel="true calls", ylabel="error of the best value")
    figure.legend(loc="outside lower center", ncols=len(columns))
    figure.suptitle(f"Where each variant stops, before its polish ({runs} runs each)")
    study.save(figure, "stops")


def _draw_agreement(study: Study, columns: Columns) -> None:
    figure, tolerance = study.figure(5, 4.5), study.settings["tolerance"]["cell"]
    axes, calls = figure.subplots(), np.array([row["calls"] for row in study.printed["table1"].values()])
    span = np.array([0.8 * calls.min(), 1.2 * calls.max()])
    axes.fill_between(
        span, (1 - tolerance) * span, (1 + tolerance) * span, color="0.9", label=f"±{tolerance:.0%}"
    )
    for printed, (variant, column) in zip(calls.T, columns.items(), strict=True):
        axes.loglog(printed, [column[label].charged for label in study.printed["table1"]], ".", label=variant)
    axes.set(title="Table 1, cell by cell", xlabel="printed calls", ylabel="our charged calls")
    axes.legend()
    study.save(figure, "table1")
