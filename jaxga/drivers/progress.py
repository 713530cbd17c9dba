"""The progress bar."""

import dataclasses
import math
import sys
from typing import Any

import numpy as np

from jaxga.engine import status
from jaxga.engine.search import State


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """How far some runs have come. Snapshots of different runs add up."""

    ended: int = 0
    evaluations: int = 0
    best: tuple[float, float] = (math.inf, math.nan)  # cost and value

    @classmethod
    def of(cls, state: State, lanes: Any = True) -> "Snapshot":
        best = state.tally.best
        codes, spent, costs, values = (
            np.asarray(rows)[lanes].ravel() for rows in (state.status, state.nfev, best.cost, best.value)
        )
        if len(costs) == 0:
            return cls()
        index = np.argmin(costs)
        return cls(int(np.sum(codes != status.RUNNING)), int(spent.sum()), (costs[index], values[index]))

    def __add__(self, other: "Snapshot") -> "Snapshot":
        return Snapshot(
            self.ended + other.ended, self.evaluations + other.evaluations, min(self.best, other.best)
        )


class Progress:
    """Counts finished runs for a batch, and evaluations for one run, whose end nobody knows beforehand."""

    def __init__(self, runs: int | None, shown: bool) -> None:
        self._batch, self._bar = runs is not None, None
        if shown:
            from tqdm.auto import tqdm

            unit = " runs" if self._batch else " evaluations"
            pause = 0.1 if sys.stderr.isatty() else 2.0  # a log file keeps every redraw
            self._bar = tqdm(total=runs, unit=unit, miniters=0, mininterval=pause, dynamic_ncols=True)

    def show(self, snapshot: Snapshot) -> None:
        if self._bar is None:
            return
        if snapshot.evaluations:
            spent = f", {snapshot.evaluations:,} evaluations" if self._batch else ""
            self._bar.set_postfix_str(f"best {snapshot.best[1]:.6g}{spent}", refresh=False)
        self._bar.update((snapshot.ended if self._batch else snapshot.evaluations) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def print_progress(generation: Any, evaluations: Any, value: Any) -> None:
    """A line in place of the bar, from inside the user's `jit`, where no bar could be closed."""
    print(
        f"generation {int(generation):,}: best {value:.6g}, {int(evaluations):,} evaluations", file=sys.stderr
    )
