"""Functions that return `(value, aux)`, as with `has_aux` of `jax.grad`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga.objectives.data_sets import DataSets
from jaxga.objectives.dispatch import Dispatcher
from jaxga.objectives.host import Host


def as_pair(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"with has_aux=True, fun must return a pair (value, aux), got {output!r}")
    return output[0], output[1]


@dataclasses.dataclass(frozen=True, eq=False)
class WithoutAux:
    """A host function as the search calls it. A class, so that it can be sent to a worker."""

    fun: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return as_pair(self.fun(*args))[0]


def aux_on_host(
    host: Host, x: Any, runs: tuple[int, ...], args: tuple[Any, ...], data: DataSets | None, noisy: bool
) -> Any:
    """Call the function once more at each run's x. The first of the leading axes `runs` is that of `data`."""
    count = int(np.prod(runs))
    inputs: Any = (jax.tree.map(lambda leaf: np.reshape(leaf, (count, *np.shape(leaf)[len(runs) :])), x),)
    if noisy:
        inputs += (np.array([np.random.default_rng(run) for run in range(count)]),)
    shared = [args] if data is None else [data.filled(data.rows(number)) for number in range(len(data))]
    found: list[Any] = [None] * count

    def receive(rows: Any, output: Any) -> None:
        if isinstance(output, float):  # the call has timed out, or lost its worker
            return
        for place, row in enumerate(np.ravel(rows)):
            aux = as_pair(output)[1]
            found[row] = jax.tree.map(lambda each, at=place: each[at], aux) if host.vectorized else aux

    dispatcher = Dispatcher(host)
    try:
        dispatcher.evaluate(
            inputs, list(zip(np.arange(count).reshape(len(shared), -1), shared, strict=True)), receive, False
        )
    finally:
        dispatcher.close()
    if not runs:
        return found[0]
    try:
        return jax.tree.map(lambda *each: np.reshape(each, runs + np.shape(each[0])), *found)
    except ValueError:  # the runs' aux differ in structure or shape
        return np.fromiter(found, object, count).reshape(runs)
