"""A cell's stored record, read back as arrays."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxga.experiments.comparison import Stops
from jaxga.experiments.results.folder import Folder


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A cell's entry in the index, with its record, which is empty if the cell has not run."""

    entry: dict[str, Any]
    record: dict[str, Any]
    tolerance: float

    @property
    def names(self) -> list[str]:
        return [self.entry[key] for key in ("problem", "algorithm", "stop")]

    @property
    def finished(self) -> bool:
        return "runs" in self.record

    @property
    def sign(self) -> int:
        return -1 if self.entry["maximize"] else 1

    def costs(self, values: Any) -> np.ndarray:
        """Stored values such that lower is better, and one that was not finite is worst."""
        return np.nan_to_num(self.sign * np.array(values, float), nan=np.inf, posinf=np.inf)

    def final_costs(self) -> np.ndarray:
        runs = self.record["runs"]
        feasible = np.array(runs["violation"], float) == 0
        return np.where(feasible, self.costs(runs.get("noise_free", runs["fun"])), np.inf)

    def is_solved(self, costs: np.ndarray, best: float) -> np.ndarray:
        return costs - best <= self.tolerance * max(1, abs(best))

    def watchers(self) -> dict[str, Stops]:
        """Each watching rule's stops, with costs as their `fun`."""
        stored = (Stops(**{k: np.array(v) for k, v in rule.items()}) for rule in self.record["watch"])
        pairs = zip(self.entry["watch"], stored, strict=True)
        return {label: stops._replace(fun=self.costs(stops.fun)) for label, stops in pairs}


def read_outcomes(folder: Folder, index: dict[str, Any]) -> Iterator[Outcome]:
    for entry in index["cells"]:
        record = None if entry["skipped"] else folder.record(entry["key"])
        yield Outcome(entry, record or {}, index["settings"]["tolerance"])
