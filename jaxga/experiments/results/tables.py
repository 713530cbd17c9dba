"""The tables of a sweep's folder, which pandas and spreadsheets read as they are."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from jaxga.experiments.results.folder import RESULTS, RULES, Folder
from jaxga.experiments.results.outcomes import Outcome
from jaxga.experiments.results.ranking import Ranking
from jaxga.experiments.results.records import jsonable
from jaxga.files.sheets import as_text, sheet_writer

Writer = Callable[[IO[bytes]], None]
_Block = dict[str, Sequence[Any]]  # some rows of one cell, by their columns
_NAMES = ("problem", "algorithm", "stop")
_RESULTS = (
    *("run", "fun", "nfev", "status", "reason", "success", "error", "solved"),
    *("nit", "njev", "violation", "stderr", "x"),
)
_RULES = ("rule", "run", "fired", "nit", "nfev", "fun", "error", "solved", "early", "wasted")
_QUARTILES = ("q25", "median", "q75")
_CURVES = ("nfev", *_QUARTILES, *(f"error_{name}" for name in _QUARTILES), "targets_reached")
_LONGEST_CELL = 32_767  # Excel's limit


def writers(folder: Folder, outcomes: list[Outcome], ranking: Ranking | None) -> dict[str, Writer]:
    """For each table that has something to say, by its file's name."""
    finished = [outcome for outcome in outcomes if outcome.finished]
    fronts = [outcome for outcome in finished if outcome.hypervolumes is not None]
    objectives = list(dict.fromkeys(_column(name) for outcome in fronts for name in outcome.objectives))
    labels = [label for outcome in outcomes for label in (*outcome.names, *outcome.entry["watch"])]

    def table(
        header: Sequence[str], blocks: Callable[[Outcome], Iterable[_Block]], cells: Any = finished
    ) -> Writer:
        return lambda file: _write(sheet_writer(file, [*labels, *header]), header, cells, blocks)

    def with_points(outcome: Outcome) -> dict[str, Any]:
        return (folder.record(outcome.entry["key"]) or {})["runs"]

    header = [*_RESULTS, *["x_stderr"] * any(outcome.entry.get("residuals") for outcome in outcomes)]
    header += ["nfail"] * any(any(outcome.record["runs"].get("nfail", ())) for outcome in finished)
    header += ["hypervolume", "points"] * any(outcome.entry.get("pareto") for outcome in outcomes)
    found = {
        RESULTS: table(header, lambda outcome: [_results(outcome, with_points(outcome))]),
        "curves.csv": table(_CURVES, _curves),
        "runtimes.csv": table(("target", "runs", "reached", "ert"), _runtimes),
    }
    if any(outcome.entry["watch"] for outcome in outcomes):
        found[RULES] = table(_RULES, _rules)
    if fronts:
        header = ["run", *objectives, "violation", "x"]
        found["fronts.csv"] = table(header, lambda outcome: _fronts(outcome, with_points(outcome)), fronts)
    if ranking:
        found["comparisons.csv"] = lambda file: sheet_writer(file, labels).writerows(_comparisons(ranking))
    return found


def _write(
    writer: Any, header: Sequence[str], outcomes: list[Outcome], blocks: Callable[[Outcome], Iterable[_Block]]
) -> None:
    writer.writerow([*_NAMES, *map(as_text, header)])
    for outcome in outcomes:
        for block in blocks(outcome):
            blank = [None] * len(next(iter(block.values())))
            rows = zip(*(block.get(column, blank) for column in header), strict=True)
            writer.writerows([*map(as_text, outcome.names), *row] for row in rows)


def _results(outcome: Outcome, runs: dict[str, Any]) -> _Block:
    block = {"run": range(len(runs["nfev"]))} | runs | _errors(outcome, outcome.final_costs())
    if outcome.hypervolumes is None:
        return block | {name: list(map(_as_json, runs[name])) for name in ("x", "x_stderr") if name in runs}
    del block["x"]
    return block | {"hypervolume": outcome.hypervolumes.tolist(), "points": list(map(len, outcome.fronts()))}


def _as_json(point: Any) -> str | None:
    # A semicolon can stand only within a label, where JSON has another way to write it.
    text = json.dumps(point).replace(";", "\\u003b")
    return text if len(text) <= _LONGEST_CELL else None


def _rules(outcome: Outcome) -> Iterator[_Block]:
    for label, stops in zip(outcome.entry["watch"], outcome.record["watch"], strict=True):
        names = {"rule": [as_text(label)] * len(stops["fun"]), "run": range(len(stops["fun"]))}
        yield names | stops | _errors(outcome, outcome.costs(stops["fun"]))


def _errors(outcome: Outcome, costs: np.ndarray) -> _Block:
    """Only from a known optimum, so that a row does not change when a sweep gains cells."""
    if not outcome.yardstick.is_known:
        return {}
    return jsonable({"error": costs - outcome.yardstick.best, "solved": outcome.yardstick.is_solved(costs)})


def _curves(outcome: Outcome) -> Iterator[_Block]:
    nfev, costs = outcome.curve()
    block = {"nfev": nfev, "targets_reached": outcome.runtimes.distribution(nfev)}
    block |= zip(_QUARTILES, (outcome.sign * costs)[:: outcome.sign], strict=True)
    block |= zip(_CURVES[4:7], outcome.yardstick.errors(costs), strict=True)
    yield jsonable(block)


def _runtimes(outcome: Outcome) -> Iterator[_Block]:
    runtimes, targets = outcome.runtimes, outcome.yardstick.targets
    block = {
        "target": [float(f"{each:.6g}") for each in targets],
        "runs": [len(runtimes.spent)] * len(targets),
    }
    yield block | jsonable({"reached": runtimes.successes()[:-1], "ert": runtimes.expected()[:-1]})


def _column(objective: str) -> str:
    return f"{objective} (objective)" if objective in (*_NAMES, "run", "violation", "x") else objective


def _fronts(outcome: Outcome, runs: dict[str, Any]) -> Iterator[_Block]:
    for run, (values, points) in enumerate(zip(outcome.record["fronts"], runs["x"], strict=True)):
        block: _Block = {"run": [run] * len(points), "violation": [runs["violation"][run]] * len(points)}
        block |= {_column(name): [row[at] for row in values] for at, name in enumerate(outcome.objectives)}
        yield block | {"x": list(map(_as_json, points))}


def _comparisons(ranking: Ranking) -> Iterator[list[Any]]:
    sides = [f"{side}{name}" for side in ("", "other_") for name in ("algorithm", "stop", "mean_rank")]
    yield [*sides, "blocks", "wins", "losses", "p", "p_holm", "significant"]
    for pair in ranking.pairs:
        both = [
            cell for at in pair[:2] for cell in (*map(as_text, ranking.methods[at]), ranking.mean_ranks[at])
        ]
        yield [*both, ranking.blocks, pair.wins, pair.losses, pair.p, pair.corrected, ranking.differs(pair)]
