"""A cell's stored record, read back as arrays and judged beside the other cells of its problem."""

import collections
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxga.experiments.comparison import Stops
from jaxga.experiments.results.folder import Folder
from jaxga.experiments.results.hypervolume import corners, hypervolume
from jaxga.experiments.results.runtimes import Runtimes
from jaxga.experiments.results.yardstick import Yardstick

_REFERENCE = 1.1  # beyond the worst values on the front, so that its ends count too


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A cell's entry in the index, with its record, which is empty if the cell has not run.

    The record is without its points and its improvements, which can be too large to hold for every cell.
    """

    entry: dict[str, Any]
    record: dict[str, Any]
    yardstick: Yardstick = dataclasses.field(default_factory=Yardstick)
    hypervolumes: np.ndarray | None = None
    runtimes: Any = None  # the `Runtimes` of the yardstick's targets, and then of the tolerance

    @property
    def names(self) -> list[str]:
        return [self.entry[key] for key in ("problem", "algorithm", "stop")]

    @property
    def problem(self) -> str:
        return self.entry["problem"]

    @property
    def method(self) -> tuple[str, str]:
        return self.entry["algorithm"], self.entry["stop"]

    @property
    def finished(self) -> bool:
        return "runs" in self.record

    @property
    def sign(self) -> int:
        return -1 if self.entry["maximize"] else 1

    @property
    def objectives(self) -> list[str]:
        """The names of a front's."""
        given, own = self.entry.get("names", ()), self.record["names"]
        return list(given) if len(given) == len(own) else own

    def costs(self, values: Any) -> np.ndarray:
        """Stored values such that lower is better, and one that was not finite is worst."""
        return _finite_or_worst(self.sign * np.array(values, float))

    def final_costs(self) -> np.ndarray:
        if self.hypervolumes is not None:
            return -self.hypervolumes
        runs = self.record["runs"]
        feasible = np.array(runs["violation"], float) == 0
        return np.where(feasible, self.costs(runs.get("noise_free", runs["fun"])), np.inf)

    def errors(self) -> np.ndarray:
        return self.yardstick.errors(self.final_costs())

    def solved(self) -> np.ndarray:
        return self.yardstick.is_solved(self.final_costs())

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Some numbers of evaluations, and the three quartiles of the cost at each."""
        curve = self.record.get("curve", {"nfev": [], "cost": [[]] * 3})
        return np.array(curve["nfev"], int), _finite_or_worst(np.array(curve["cost"], float))

    def fronts(self) -> list[np.ndarray]:
        """Each run's finite and feasible values."""
        fronts = (
            np.reshape(each, (-1, len(self.objectives))).astype(float) for each in self.record["fronts"]
        )
        pairs = zip(fronts, self.record["runs"]["violation"], strict=True)
        return [front[np.isfinite(front).all(axis=1) & (violation == 0)] for front, violation in pairs]

    def watchers(self) -> dict[str, Stops]:
        """Each watching rule's stops, with costs as their `fun`."""
        stored = (Stops(**{k: np.array(v) for k, v in rule.items()}) for rule in self.record["watch"])
        pairs = zip(self.entry["watch"], stored, strict=True)
        return {label: stops._replace(fun=self.costs(stops.fun)) for label, stops in pairs}


def _finite_or_worst(costs: np.ndarray) -> np.ndarray:
    return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)


def grouped(outcomes: Iterable[Outcome], by: Callable[[Outcome], Any]) -> dict[Any, list[Outcome]]:
    groups = collections.defaultdict(list)
    for outcome in outcomes:
        groups[by(outcome)].append(outcome)
    return dict(groups)


def read_outcomes(folder: Folder, index: dict[str, Any]) -> list[Outcome]:
    outcomes = [Outcome(entry, _light_record(folder, entry)) for entry in index["cells"]]
    judged = {}
    for group in grouped((each for each in outcomes if each.finished), lambda each: each.problem).values():
        judge = _judged_fronts if "fronts" in group[0].record else _judged_values
        for outcome in judge(group, index["settings"]["tolerance"]):
            judged[tuple(outcome.names)] = dataclasses.replace(outcome, runtimes=_runtimes(folder, outcome))
    return [judged.get(tuple(outcome.names), outcome) for outcome in outcomes]


def _light_record(folder: Folder, entry: dict[str, Any]) -> dict[str, Any]:
    record = {} if entry["skipped"] else folder.record(entry["key"]) or {}
    if "runs" in record:
        record["runs"]["x"] = None
        record["is_traced"] = record.pop("improvements", None) is not None
    return record


def _judged_values(group: list[Outcome], tolerance: float) -> list[Outcome]:
    first = group[0]
    if first.entry["optimum"] is not None:
        yardstick = Yardstick.of_optimum(
            first.sign * first.entry["optimum"], first.entry.get("unit"), tolerance
        )
    else:
        medians = (outcome.curve()[1][1] for outcome in group)
        starts = np.concatenate([median[np.isfinite(median)][:1] for median in medians])
        yardstick = Yardstick.of_runs(
            starts, np.concatenate([each.final_costs() for each in group]), tolerance
        )
    return [dataclasses.replace(outcome, yardstick=yardstick) for outcome in group]


def _judged_fronts(group: list[Outcome], tolerance: float) -> list[Outcome]:
    fronts, first = [outcome.fronts() for outcome in group], group[0]
    count, box = len(first.objectives), None
    low, size, reference = np.zeros(count), np.ones(count), np.array(first.entry.get("reference", ()), float)
    if len(reference) != count:
        found = np.concatenate([front for each in fronts for front in each])
        box = np.array(first.record["corners"] or (corners(found) if len(found) else [low, size]))
        low, reference = box[0], np.full(count, _REFERENCE)
        size = np.where(box[1] > low, box[1] - low, np.where(low == 0, 1, np.abs(low)))
    volumes = [np.array([hypervolume((front - low) / size, reference) for front in each]) for each in fronts]
    best = max(each.max() for each in volumes) or 1.0  # with no volume at all, no run has solved it
    # The volume between a front and the best one shrinks only with the spacing of its points.
    yardstick = Yardstick(-best, best, tolerance ** (1 / count), corners=box, reference=reference)
    return [
        dataclasses.replace(outcome, yardstick=yardstick, hypervolumes=each)
        for outcome, each in zip(group, volumes, strict=True)
    ]


def _runtimes(folder: Folder, outcome: Outcome) -> Runtimes:
    yardstick, spent = outcome.yardstick, np.array(outcome.record["runs"]["nfev"])
    targets = np.append(yardstick.targets, yardstick.reach)
    if not outcome.record["is_traced"]:
        return Runtimes.of_ends(spent, outcome.errors(), targets)
    stored = (folder.record(outcome.entry["key"]) or {})["improvements"]
    steps = [
        (np.array(run["nfev"]), yardstick.errors(_finite_or_worst(np.array(run["cost"], float))))
        for run in stored
    ]
    return Runtimes.of_improvements(spent[: len(steps)], steps, targets)
