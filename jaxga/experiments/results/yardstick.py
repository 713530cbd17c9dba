"""What the runs on one problem are measured against, so that no judgement depends on its units."""

import dataclasses
from typing import Any

import numpy as np

# Targets are errors in a problem's unit, with five to a power of ten, as in the BBOB workshops.
_EXPONENTS = np.arange(10, -41, -1) / 5
_FINEST_FOR_FRONTS = 1e-4  # a front of finitely many points comes no closer


@dataclasses.dataclass(frozen=True)
class Yardstick:
    """`best` is the cost that errors are measured from, and `unit` the error that counts as 1."""

    best: float = 0.0
    unit: float = 1.0
    tolerance: float = 0.0  # as a share of the unit
    is_known: bool = False  # `best` is the optimum, and not just the best that the sweep found
    corners: Any = None  # of the box that is the unit cube to a front's hypervolume
    reference: Any = None  # of a front's hypervolume

    @classmethod
    def of_optimum(cls, best: float, unit: float | None, tolerance: float) -> "Yardstick":
        return cls(best, unit or max(1, abs(best)), tolerance, is_known=True)

    @classmethod
    def of_runs(cls, starts: np.ndarray, ends: np.ndarray, tolerance: float) -> "Yardstick":
        """The unit is the way from a typical start to the best end, as in Moré and Wild's data profiles."""
        starts, ends = starts[np.isfinite(starts)], ends[np.isfinite(ends)]
        if ends.size == 0:
            return cls(tolerance=tolerance)
        best = float(ends.min())
        # The first generation may hold the optimum already. If no run is worse than it, any unit serves.
        ways = [np.median(starts) - best if starts.size else 0, np.max([*starts, ends.max()]) - best]
        return cls(best, float(next((way for way in ways if way > 0), abs(best) or 1)), tolerance)

    @property
    def reach(self) -> float:
        """The largest error of a run that has solved the problem."""
        return self.tolerance * self.unit

    @property
    def targets(self) -> np.ndarray:
        """Errors, from the largest down."""
        shares = 10.0**_EXPONENTS
        shares = shares if self.is_known else shares[shares < 1]
        return self.unit * (shares if self.reference is None else shares[shares > 0.99 * _FINEST_FOR_FRONTS])

    def errors(self, costs: np.ndarray) -> np.ndarray:
        return np.maximum(costs - self.best, 0)

    def is_solved(self, costs: np.ndarray) -> np.ndarray:
        return costs - self.best <= self.reach
