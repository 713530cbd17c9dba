"""How many evaluations runs needed to reach targets, as the BBOB workshops count them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_RUNS = 256


class Runtimes(NamedTuple):
    """`reached` has a row for each run and a column for each target. A miss is infinite."""

    spent: np.ndarray
    reached: np.ndarray

    @classmethod
    def of_improvements(
        cls, spent: np.ndarray, runs: Sequence[tuple[np.ndarray, np.ndarray]], targets: np.ndarray
    ) -> "Runtimes":
        """Each run has its evaluations and its falling errors."""
        rows = [np.append(nfev, np.inf)[np.searchsorted(-errors, -targets)] for nfev, errors in runs]
        return cls(spent, np.array(rows))

    @classmethod
    def of_ends(cls, spent: np.ndarray, errors: np.ndarray, targets: np.ndarray) -> "Runtimes":
        """Upper bounds, for runs of which only the end is known."""
        spent, errors = spent[:MOST_RUNS], errors[:MOST_RUNS]
        return cls(spent, np.where(errors[:, None] <= targets, spent[:, None], np.inf))

    def successes(self) -> np.ndarray:
        return np.isfinite(self.reached).sum(axis=0)

    def expected(self) -> np.ndarray:
        """For each target, the evaluations of all runs until they reached it or ended, per success."""
        with np.errstate(divide="ignore", invalid="ignore"):
            total = np.minimum(self.reached, self.spent[:, None]).sum(axis=0)
            return np.where(self.successes() > 0, total / self.successes(), np.inf)

    def distribution(self, budgets: np.ndarray) -> np.ndarray:
        """The share of all pairs of a run and a target that were reached within each budget.

        The last target is the tolerance, which is not one of the evenly spaced ones.
        """
        times = np.sort(self.reached[:, :-1], axis=None)
        return np.searchsorted(times, budgets, "right") / times.size
