"""results.csv and rules.csv, which pandas and spreadsheets read as they are."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxga.experiments.results.folder import RESULTS, RULES, Folder
from jaxga.experiments.results.outcomes import Outcome, read_outcomes
from jaxga.experiments.results.records import jsonable
from jaxga.files.sheets import as_text, sheet_writer

_NAMES = ("problem", "algorithm", "stop")
_RESULTS = (
    "run",
    "fun",
    "nfev",
    "status",
    "reason",
    "success",
    "error",
    "solved",
    "nit",
    "njev",
    "violation",
    "stderr",
    "x",
)
_RULES = ("rule", "run", "fired", "nit", "nfev", "fun", "error", "solved", "early", "wasted")
_LONGEST_CELL = 32_767  # Excel's limit


def write_tables(folder: Folder, index: dict[str, Any]) -> None:
    fits = any(entry.get("residuals") for entry in index["cells"])
    runs = (outcome.record.get("runs", {}) for outcome in read_outcomes(folder, index))
    failures = any(any(each.get("nfail", ())) for each in runs)
    _write(folder, index, RESULTS, (*_RESULTS, *["x_stderr"] * fits, *["nfail"] * failures), _results)
    if any(entry["watch"] for entry in index["cells"]):
        _write(folder, index, RULES, _RULES, _rules)


def _write(
    folder: Folder,
    index: dict[str, Any],
    name: str,
    header: tuple[str, ...],
    blocks: Callable[[Outcome], Iterator[dict[str, Any]]],
) -> None:
    runs = index["settings"]["runs"]
    labels = [label for entry in index["cells"] for label in (*map(entry.get, _NAMES), *entry["watch"])]
    with folder.writing(name) as file:
        writer = sheet_writer(file, labels)
        writer.writerow([*_NAMES, *header])
        for outcome in read_outcomes(folder, index):
            for block in blocks(outcome) if outcome.finished else ():
                block["run"] = range(runs)
                rows = zip(*(block.get(column, [None] * runs) for column in header), strict=True)
                writer.writerows([*map(as_text, outcome.names), *row] for row in rows)


def _results(outcome: Outcome) -> Iterator[dict[str, Any]]:
    runs = outcome.record["runs"]
    points = {name: list(map(_as_json, runs[name])) for name in ("x", "x_stderr") if name in runs}
    yield runs | _errors(outcome, outcome.final_costs()) | points


def _as_json(point: Any) -> str | None:
    # A semicolon can stand only within a label, where JSON has another way to write it.
    text = json.dumps(point).replace(";", "\\u003b")
    return text if len(text) <= _LONGEST_CELL else None


def _rules(outcome: Outcome) -> Iterator[dict[str, Any]]:
    for label, stops in zip(outcome.entry["watch"], outcome.record["watch"], strict=True):
        rule = [as_text(label)] * len(stops["fun"])
        yield stops | _errors(outcome, outcome.costs(stops["fun"])) | {"rule": rule}


def _errors(outcome: Outcome, costs: np.ndarray) -> dict[str, Any]:
    if outcome.entry["optimum"] is None:
        return {}
    best = outcome.sign * outcome.entry["optimum"]
    return jsonable({"error": costs - best, "solved": outcome.is_solved(costs, best)})
