"""Hedar's GAGLM on its 13 functions. The paper prints no figures, so its statements are tested."""

from collections.abc import Iterator

import numpy as np

from jaxga import problems
from jaxga.experiments.papers.gaglm_runs import VARIANTS, Outcome, Suite
from jaxga.experiments.papers.study import Study
from jaxga.experiments.papers.tables import Row, Table, claim

Column = dict[str, Outcome]  # one variant's outcome on each function
Columns = dict[str, Column]

_POLISHED = ("GM", "GM+LS")  # the variants shown after the final stage too
_LEAST_ERROR = 1e-12  # the floor of tables and plots, below which f8 has only rounding


def reproduce(study: Study) -> Iterator[Table]:
    for case in study.settings["cases"]:
        dim = case["dim"]
        functions = [problems.get(name, dim) for name in problems.names("gaglm")]
        suite = Suite(functions, case["runs"], study.settings["seed"])
        columns = {
            variant: {
                functions[index].label: suite.run(index, VARIANTS[variant])
                for index in study.progress(range(len(functions)), f"{variant}, n = {dim}")
            }
            for variant in case["variants"]
        }
        yield _stops(dim, columns)
        yield _errors(dim, case["runs"], columns)
        exact = [function.label for function in functions if not function.noisy]
        yield _claims(study, dim, {name: {f: column[f] for f in exact} for name, column in columns.items()})
        _draw_stops(study, dim, columns)


def _gather(column: Column, figure: str) -> np.ndarray:
    """One figure of every run, with a row for each function."""
    return np.array([getattr(outcome, figure) for outcome in column.values()])


def _stops(dim: int, columns: Columns) -> Table:
    rows = []
    for variant, column in columns.items():
        triggers = _gather(column, "trigger")
        figures = {"earliest trigger": triggers.min(), "latest trigger": triggers.max()}
        figures["calls"] = round(np.median(_gather(column, "calls")))
        figures["final stage"] = round(np.median(_gather(column, "polish_calls")))
        rows.append(Row(variant, None, None, more=figures))
    note = (
        "The generation in which the matrix is complete, over all functions and runs, and median calls. "
        "GM and LM stop by the gene and the landmark matrix, adv. needs three visits to a cell, LS has "
        "Nelder-Mead in each generation, and no mut. has no mutagenesis."
    )
    return Table(f"When the search stops, n = {dim}", rows, note)


def _errors(dim: int, runs: int, columns: Columns) -> Table:
    errors = {variant: _gather(column, "error") for variant, column in columns.items()}
    errors |= {f"{variant}+final": _gather(columns[variant], "polished") for variant in _POLISHED}
    medians = {name: np.median(values, axis=1) for name, values in errors.items()}
    rows = [
        Row(
            label,
            None,
            None,
            more={name: v[index] if v[index] > _LEAST_ERROR else 0.0 for name, v in medians.items()},
        )
        for index, label in enumerate(columns["GM"])
    ]
    note = f"Medians of {runs} runs; f7 is without its noise, and 0 means below {_LEAST_ERROR:g}."
    return Table(f"Error at the stop, n = {dim}", rows, note, dict.fromkeys(medians, ".3g"))


def _claims(study: Study, dim: int, columns: Columns) -> Table:
    settings = study.settings

    def counted(label: str, printed: str, marked: np.ndarray, holds: bool | np.bool) -> Row:
        return claim(label, printed, f"{marked.sum()} of {marked.size} runs", holds)

    def among(*variants: str) -> list[str]:
        return [variant for variant in variants if variant in columns]

    rows = []
    for variant in among("GM", "adv. GM", "LM"):
        complete = _gather(columns[variant], "complete")
        rows.append(counted(f"{variant}: the matrix is completed", "always", complete, complete.all()))
    for variant in among("GM", "adv. GM", "LM", "GM+LS", "LM+LS"):
        error, later = (_gather(columns[variant], figure) for figure in ("error", "later"))
        halved = (later < error / 2) & (error - later > settings["negligible"])
        label = f"{variant}: running twice as long halves the error"
        rows.append(counted(label, "rarely", halved, halved.mean() <= settings["rare"]))
    for variant in _POLISHED:
        for suffix, figure in (("", "error"), ("+final", "polished")):
            near = _gather(columns[variant], figure) < settings["near"]
            rows.append(
                counted(
                    f"{variant}{suffix}: the result is near the optimum", "mostly", near, near.mean() > 0.5
                )
            )
    for variant in (name for name in _POLISHED if f"{name} no mut." in columns):
        ratio, low, high = _error_ratio(
            columns[variant], columns[f"{variant} no mut."], settings["negligible"]
        )
        ours = f"error x {ratio:.2f} ({low:.2f} to {high:.2f})"
        rows.append(claim(f"{variant}: mutagenesis lowers the error", "yes", ours, high < 1))
    if "LM" in columns:
        ratio = _error_ratio(columns["LM"], columns["GM"], settings["negligible"])[0]
        cost = _gather(columns["LM"], "calls").sum() / _gather(columns["GM"], "calls").sum()
        rows.append(Row("LM against GM", None, f"error x {ratio:.2f}, calls x {cost:.2f}"))
    note = (
        f"The noisy f7 is left out. Near means within {settings['near']:g}, rarely at most "
        f"{settings['rare']:.0%}, and mostly over half. Ratios of errors are geometric means, with two "
        "standard errors either way."
    )
    return Table(f"The paper's claims, n = {dim}", rows, note)


def _error_ratio(column: Column, base: Column, floor: float) -> np.ndarray:
    """The geometric mean of the ratio between runs that start alike, and its interval."""
    logs = np.log(np.maximum(_gather(column, "error"), floor) / np.maximum(_gather(base, "error"), floor))
    standard_error = np.sqrt(logs.var(axis=1, ddof=1).mean() / logs.size)
    return np.exp(logs.mean() + np.array([0, -2, 2]) * standard_error)


def _draw_stops(study: Study, dim: int, columns: Columns, runs: int = 3) -> None:
    figure, labels = study.figure(9, 5.5), study.settings["plotted"]
    shown = [variant for variant in ("GM", "LM", "GM+LS") if variant in columns]
    for axes, label in zip(figure.subplots(2, -(-len(labels) // 2)).flat, labels, strict=False):
        for colour, variant in enumerate(shown):
            outcome = columns[variant][label]
            for (generations, errors), stop in zip(outcome.curves[:runs], outcome.stop, strict=False):
                style = {"color": f"C{colour}", "linewidth": 1, "markeredgecolor": "white", "markersize": 7}
                mark = [np.searchsorted(generations, stop)]
                (line,) = axes.semilogy(
                    generations, np.maximum(errors, _LEAST_ERROR), "o-", markevery=mark, **style
                )
            if label == labels[0]:
                line.set_label(variant)
        axes.set(title=label, xlabel="generation", ylabel="error of the best value")
    figure.legend(loc="outside lower center", ncols=len(shown))
    figure.suptitle(
        f"Where the search stops, and what running twice as long gains (n = {dim}, {runs} runs each)"
    )
    study.save(figure, f"stops-{dim}")
