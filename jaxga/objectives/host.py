"""Objectives that run in Python: how they are declared, and how a block of points is handed to one."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

from jaxga.settings import Settings


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """A function that is called with NumPy arrays. Build one with `jaxga.host`."""

    fun: Callable[..., Any]
    vectorized: bool = False
    executor: Executor | None = None

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)

    def evaluate(
        self,
        inputs: tuple[Any, ...],
        groups: list[tuple[np.ndarray, tuple[Any, ...]]],
        receive: Callable[[Any, Any], None],
        guarded: bool,
    ) -> None:
        """Call `receive(rows, output)` as calls end. Each of `inputs` is a pytree with a row for each point.

        Args:
            groups: Rows, with the args that they share.
            guarded: An error is an output, as `Raised`, so that the other groups go on.
        """
        leaves, structure = jax.tree.flatten(inputs)
        calls = (
            (rows, (*jax.tree.unflatten(structure, [leaf[rows] for leaf in leaves]), *args))
            for group, args in groups
            for rows in self._parts(group, len(groups))
        )
        fun = functools.partial(_guarded, self.fun) if guarded else self.fun
        if self.executor is None:
            for rows, arguments in calls:
                receive(rows, fun(*arguments))
            return
        # A thread does not inherit the settings that JAX's context managers have made.
        if isinstance(self.executor, ThreadPoolExecutor):
            fun = functools.partial(Settings.current().call, fun)
        tasks = _Tasks(receive)
        try:
            for rows, arguments in calls:
                tasks.waiting[self.executor.submit(fun, *arguments)] = rows
            tasks.collect()
        except Exception:
            tasks.salvage(wait=True)
            raise
        except BaseException:  # Ctrl-C does not wait
            tasks.salvage(wait=False)
            raise

    def _parts(self, rows: np.ndarray, groups: int) -> list[Any]:
        """The rows of each call."""
        if not self.vectorized:
            return rows.tolist()
        workers = getattr(self.executor, "_max_workers", os.cpu_count()) if self.executor else 1
        return np.array_split(rows, min(len(rows), -(-(workers or 1) // groups)))


@dataclasses.dataclass(frozen=True)
class Raised:
    error: Exception


def _guarded(fun: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return fun(*arguments)
    except Exception as error:
        return Raised(error)


class _Tasks:
    """The calls of one block that an executor has not yet answered."""

    def __init__(self, receive: Callable[[Any, Any], None]) -> None:
        self._receive = receive
        self.waiting: dict[Future[Any], Any] = {}

    def collect(self) -> None:
        for future in as_completed(self.waiting):
            self._take(future)

    def salvage(self, wait: bool) -> None:
        """After a failure, start no more calls, and keep the answers of those that have been paid for."""
        started = [future for future in self.waiting if not future.cancel()]
        for future in as_completed(started) if wait else [each for each in started if each.done()]:
            with contextlib.suppress(Exception):  # the first failure is the one to report
                self._take(future)

    def _take(self, future: Future[Any]) -> None:
        self._receive(self.waiting.pop(future), future.result())


def host(fun: Callable[..., Any], vectorized: bool = False, executor: Executor | None = None) -> Host:
    """Wrap a Python or NumPy function, so that a search calls it on the host.

    Outside `jit`, the search is then in float64 and the function runs on the calling thread.

    Args:
        fun: Takes one point and returns a number.
        vectorized: `fun` takes an (n, d) array instead, and returns n numbers. n varies, and can be 1.
        executor: A `concurrent.futures` executor, which evaluates the points of a block side by side.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), got {executor!r}"
        )
    return Host(fun.fun if isinstance(fun, Host) else fun, bool(vectorized), executor)


def read_values(output: Any, rows: Any) -> Any:
    """The objective's values, from what it returned for one row or for an array of rows."""
    if isinstance(output, float) and isinstance(rows, int):
        return output
    values = _as_array(output)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"fun must return real numbers, got {output!r}")
    if isinstance(rows, int):
        if values.size != 1:
            raise ValueError(f"fun must return one scalar, got shape {values.shape}; reduce it, say with sum")
        return values.item()
    if values.shape != rows.shape:
        raise ValueError(
            f"a vectorized fun must return shape {rows.shape} for {len(rows)} points, got shape "
            f"{values.shape}; return one number for each row"
        )
    return values


def read_constraints(output: Any, rows: Any) -> np.ndarray:
    """The constraints' values along a last axis, likewise."""
    return _read_terms(output, rows, "constraints", "numbers that are ≤ 0 where feasible")


def read_residuals(output: Any, rows: Any) -> np.ndarray:
    residuals = _read_terms(output, rows, "residuals", "an array of real numbers")
    if residuals.size == 0:
        raise ValueError("residuals must return at least one number, got an empty array")
    return residuals


def _read_terms(output: Any, rows: Any, role: str, wanted: str) -> np.ndarray:
    # One point's terms may be any pytree, as they may on the device.
    parts = [_as_array(part) for part in (jax.tree.leaves(output) if isinstance(rows, int) else [output])]
    if output is None or any(part.dtype.kind not in "iuf" for part in parts):
        raise TypeError(f"{role} must return {wanted}, got {output!r}")
    if isinstance(rows, int):
        return np.concatenate([np.zeros(0), *map(np.ravel, parts)])
    values = parts[0]
    if values.shape[:1] != rows.shape:
        raise ValueError(
            f"vectorized {role} must return a row for each of {len(rows)} points, got {values.shape}"
        )
    return values.reshape(len(rows), -1).astype(float)


def _as_array(output: Any) -> np.ndarray:
    """A masked entry becomes NaN: `np.asarray` would give whatever lies under the mask, often 0."""
    return np.where(output.mask, np.nan, output.data) if np.ma.is_masked(output) else np.asarray(output)
