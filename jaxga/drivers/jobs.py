"""What a batch is made of."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga.checks import warn
from jaxga.core.function import DataSet
from jaxga.engine import status
from jaxga.engine.result import Result
from jaxga.engine.search import Search
from jaxga.objectives.binding import Binding
from jaxga.objectives.callback import HostFunction
from jaxga.objectives.data_sets import DataSets


class Seat(NamedTuple):
    """What one lane works on."""

    run: Any
    data_set: DataSet | None

    def of(self, search: Search) -> Search:
        if self.data_set is None:
            return search
        return search.replace(evaluator=search.evaluator.reading(self.data_set))


@dataclasses.dataclass(frozen=True)
class Batch:
    """So many runs on each data set. They are numbered through as jobs, data set by data set."""

    runs: int | None
    data: DataSets | None = None

    def __len__(self) -> int:
        return (self.runs or 1) * (1 if self.data is None else len(self.data))

    def seats(self, jobs: np.ndarray, search: Search) -> Seat:
        numbers, runs = np.divmod(np.maximum(jobs, 0), self.runs or 1)
        traced = search.evaluator.objective.on_device
        return Seat(runs, None if self.data is None else self.data.for_device(numbers, traced))

    def with_raised(self, result: Result, jobs: range, hosted: list[HostFunction]) -> Result:
        """With their own reason for those of the jobs whose data sets have made a function raise."""
        numbers = [number for function in hosted for number in function.binding.failures]
        raised = np.isin(np.asarray(jobs) // (self.runs or 1), numbers)
        stopped = np.isin(result.status, (status.INTERRUPTED, status.TIMED_OUT, status.CALLED_OFF))
        return result.replace(status=np.where(raised & stopped, np.int32(status.RAISED), result.status))

    def arranged(self, result: Result) -> Result:
        """The jobs' results with an axis for the data sets."""
        if self.data is None or len(result.fun) < len(self):
            return result
        shape = (len(self.data),) if self.runs is None else (len(self.data), self.runs)
        return jax.tree.map(lambda rows: rows.reshape(*shape, *rows.shape[1:]), result)

    def failure(self, bindings: list[Binding]) -> Exception | None:
        """If a function raised for every data set, the fault is its own. Else the errors are only told of."""
        for binding in bindings:
            if not binding.failures:
                continue
            number, error = next(iter(binding.failures.items()))
            if self.data is not None and len(binding.failures) == len(self.data):
                return error
            warn(
                f"{binding.role} raised an error for {len(binding.failures):,} of the data sets, whose "
                f"searches have ended with the reason 'raised'. First was number {number:,}: {error!r}"
            )
        return None
