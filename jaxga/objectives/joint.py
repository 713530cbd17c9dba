"""Functions that return their constraints too, with `constraints=True`."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.objectives.memo import Memo
from jaxga.objectives.timeouts import Lost


def parts_of(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """What the function would return without its constraints, and those."""
    if not isinstance(output, tuple | list) or len(output) != 2 + has_aux:
        wanted = "(value, constraints, aux)" if has_aux else "a pair (value, constraints)"
        raise TypeError(f"with constraints=True, fun must return {wanted}, got {output!r}")
    return (output[0], output[2]) if has_aux else output[0], output[1]


def is_failure(output: Any) -> bool:
    """A call that has failed as a whole may give a lone NaN."""
    return isinstance(output, float | np.floating) and bool(np.isnan(output))


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """The function or one of its parts, on the host. A class, so that it can be sent to a worker."""

    fun: Callable[..., Any]
    has_aux: bool
    wanted: str  # "both" without the aux, "value" with it, or "constraints"
    is_noisy: bool = False  # the function takes a generator, which constraints are not given

    def __call__(self, x: Any, *args: Any) -> Any:
        output = self.fun(x, *[np.random.default_rng(0)] * self.is_noisy, *args)
        if is_failure(output):
            return {"both": (output, output), "value": (output, None), "constraints": output}[self.wanted]
        value, constraints = parts_of(output, self.has_aux)
        if self.wanted == "both":
            return value[0] if self.has_aux else value, constraints
        return value if self.wanted == "value" else constraints


class Handover:
    """Keeps the constraints from the objective's calls until the search asks for them, which it does next."""

    def __init__(self) -> None:
        self._waiting = collections.defaultdict[bytes, list[tuple[np.ndarray, int]]](list)

    @staticmethod
    def names(points: Any, data_sets: np.ndarray | None, salt: bytes) -> list[bytes]:
        return Memo.names((points, data_sets), salt)

    def put(self, name: bytes, values: np.ndarray, flag: int) -> None:
        self._waiting[name].append((values, flag))

    def take(self, name: bytes) -> tuple[np.ndarray, int] | None:
        if not (found := self._waiting.pop(name, None)):
            return None
        if len(found) > 1:
            self._waiting[name] = found[1:]
        return found[0]


def split(output: Any) -> tuple[Any, Any]:
    """What a `Part` that gives both has returned, or the mark of a lost call for both."""
    return (output, output) if isinstance(output, Lost) else output
