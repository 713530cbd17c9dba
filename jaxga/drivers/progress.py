"""The progress bar, and the notice of a long compilation."""

import contextlib
import contextvars
import dataclasses
import io
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxga.engine import status
from jaxga.engine.result import Result
from jaxga.engine.search import State
from jaxga.tracing.compiling import Compiling

# Seconds. Between these, each line in a log comes twice as late as the one before.
_FIRST_LINE, _LONGEST_SILENCE = 30.0, 3600.0
_LONG_COMPILATION = 3.0  # seconds, after which a search without a bar says what it is waiting for
_COMPILING = "jaxga is compiling this search. Later calls with the same shapes start at once."
_is_quiet = contextvars.ContextVar("nothing is to be shown", default=False)


@contextlib.contextmanager
def quiet(wanted: bool = True) -> Iterator[None]:
    """For the command line, which has bars of its own and a flag to hide them."""
    token = _is_quiet.set(wanted)
    try:
        yield
    finally:
        _is_quiet.reset(token)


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

    @classmethod
    def of_results(cls, results: Result) -> "Snapshot":
        best = (math.inf, math.nan)
        if np.ndim(results.fun) == 1:  # a front has no best value
            run = results.best
            cost = -run.fun if run.maximize else run.fun
            best = (math.inf if run.violation > 0 else float(cost), float(run.fun))
        return cls(len(results.status), int(np.sum(results.nfev)), best)

    def __add__(self, other: "Snapshot") -> "Snapshot":
        return Snapshot(
            self.ended + other.ended, self.evaluations + other.evaluations, min(self.best, other.best)
        )


class Progress:
    """Counts finished runs for a batch, and evaluations for one run, whose end nobody knows beforehand."""

    def __init__(self, runs: int | None, shown: bool, has_best: bool, compiling: Compiling) -> None:
        self._batch, self._bar, self._has_best = runs is not None, None, has_best
        self._announces = not shown and sys.stderr is not None and sys.stderr.isatty() and not _is_quiet.get()
        self._next_line, self._has_compiled, self._compiling = _FIRST_LINE, False, compiling
        if shown:
            from tqdm.auto import tqdm

            # A log would keep every redraw, so there the bar is drawn unseen, and now and then copied.
            self._logged = not sys.stderr.isatty() and "ipykernel" not in sys.modules
            place: Any = {"file": _Unseen(), "ncols": 0} if self._logged else {"dynamic_ncols": True}
            self._bar = tqdm(total=runs, unit=" runs" if self._batch else " evaluations", miniters=0, **place)

    def show(self, snapshot: Snapshot) -> None:
        if self._announces and self._compiling.threads and self._compiling.seconds() > _LONG_COMPILATION:
            self._announces = False
            print(_COMPILING, file=sys.stderr, flush=True)
        if self._bar is None:
            return
        notes = ["compiling"] * (waiting := bool(self._compiling.threads))
        if snapshot.evaluations:
            notes += [f"best {snapshot.best[1]:.6g}"] * self._has_best
            notes += [f"{snapshot.evaluations:,} evaluations"] * self._batch
        self._bar.set_postfix_str(", ".join(notes), refresh=False)
        self._bar.update((snapshot.ended if self._batch else snapshot.evaluations) - self._bar.n)
        if not self._logged:
            return
        if waiting and not self._has_compiled:
            self._has_compiled = True
            print("compiling", file=sys.stderr, flush=True)
        elif (elapsed := self._bar.format_dict["elapsed"]) >= self._next_line:
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE)
            print(self._bar, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            if self._logged:
                print(self._bar, file=sys.stderr, flush=True)
            self._bar.close()


class _Unseen(io.TextIOBase):
    def write(self, text: str) -> int:
        return len(text)


def print_progress(generation: Any, evaluations: Any, value: Any) -> None:
    """A line in place of the bar, from inside the user's `jit`, where no bar could be closed."""
    best = "" if value is None else f"best {value:.6g}, "
    print(f"generation {int(generation):,}: {best}{int(evaluations):,} evaluations", file=sys.stderr)
