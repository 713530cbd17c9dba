"""Lists of constraints, and SciPy's, as the one function that a search takes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import is_traced
from jaxga.objectives.host import Host
from jaxga.objectives.noise import Noisy

# SciPy states no tolerance for an equality. These are for float32 and float64.
_TOLERANCES, _ROUNDINGS = {4: 1e-4, 8: 1e-8}, 4
# The upper end of each. SciPy's "ineq" holds where its function is ≥ 0, the opposite of our own functions.
_DICT_TYPES = {"eq": 0.0, "ineq": np.inf}


def as_one_function(constraints: Any) -> Any:
    """None if there are none. They all run on the host if one does."""
    if constraints is None or constraints is False or callable(constraints):
        return None if constraints is False else constraints
    parts = tuple(map(_as_function, constraints if isinstance(constraints, list | tuple) else [constraints]))
    if len(parts) < 2:
        return parts[0] if parts else None
    hosts = [part for part in parts if isinstance(part, Host)]
    joined = _Joined(tuple(_plain(part) if isinstance(part, Host) else part for part in parts))
    if not hosts:
        return joined
    executors = (host.executor for host in hosts if host.executor is not None)
    timeouts = [host.timeout for host in hosts if host.timeout is not None]
    return Host(joined, False, next(executors, None), sum(timeouts) or None)


def _as_function(part: Any) -> Any:
    if isinstance(part, Noisy):
        raise TypeError("constraints cannot be noisy; only the objective can")
    if callable(part):
        return part
    if isinstance(part, dict) and str(part.get("type")).lower() in _DICT_TYPES and callable(part.get("fun")):
        high = np.array(_DICT_TYPES[part["type"].lower()])
        return _bounded(part["fun"], np.zeros(()), high, tuple(part.get("args", ())))
    if not (hasattr(part, "lb") and hasattr(part, "ub")):
        raise TypeError(
            "constraints must be a function, SciPy's LinearConstraint or NonlinearConstraint, a dict with a "
            f"'fun' and the 'type' 'eq' or 'ineq' (fun(x) ≥ 0), or a list of those, got {part!r}"
        )
    low, high = np.broadcast_arrays(np.asarray(part.lb, float), np.asarray(part.ub, float))
    if not np.all(low <= high):
        raise ValueError(f"constraints must have lb ≤ ub, got lb={part.lb} and ub={part.ub}")
    if hasattr(part, "A"):
        matrix = np.atleast_2d(np.asarray(part.A.toarray() if hasattr(part.A, "toarray") else part.A, float))
        return _Between(_Linear(matrix), low, high, np.abs(matrix).max(axis=1))
    return _bounded(getattr(part, "fun", _flat), low, high)  # SciPy's Bounds have no function


def _bounded(fun: Any, low: np.ndarray, high: np.ndarray, args: tuple[Any, ...] = ()) -> Any:
    if isinstance(fun, Host):
        return Host(_Between(_plain(fun), low, high, args=args), False, fun.executor, fun.timeout)
    return _Between(fun, low, high, args=args)


def _flat(tree: Any) -> Any:
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np
    leaves = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate([leaf if leaf.dtype.kind == "f" else leaf.astype(float) for leaf in leaves])


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    matrix: np.ndarray

    def __call__(self, x: Any) -> Any:
        x = _flat(x)
        if len(x) != self.matrix.shape[1]:
            raise ValueError(
                f"constraints has a LinearConstraint with {self.matrix.shape[1]} columns, "
                f"but bounds has {len(x)} variables"
            )
        return self.matrix.astype(x.dtype) @ x


@dataclasses.dataclass(frozen=True, eq=False)
class _Between:
    """low ≤ fun(x) ≤ high, with an entry for each finite bound. As in SciPy, `fun` gets only its own args."""

    fun: Callable[..., Any]
    low: np.ndarray
    high: np.ndarray
    unit: Any = 1.0  # of an equality's tolerance
    args: tuple[Any, ...] = ()

    def __call__(self, x: Any, *args: Any) -> Any:
        values = _flat(self.fun(x, *self.args))
        if self.low.size not in (1, len(values)):
            raise ValueError(f"constraints has {self.low.size} pairs of lb and ub for {len(values)} values")
        low, high = (np.broadcast_to(end.ravel(), values.shape) for end in (self.low, self.high))
        rounding = _ROUNDINGS * np.finfo(values.dtype).eps * np.abs(low)
        slack = np.where(low == high, _TOLERANCES.get(values.dtype.itemsize, 1e-2) * self.unit + rounding, 0)
        limits = np.stack([slack - low, high + slack], axis=1)
        rows, sides = np.nonzero(np.isfinite(limits))
        signs, limits = (numbers.astype(values.dtype) for numbers in (2 * sides - 1, limits[rows, sides]))
        return signs * values[rows] - limits


@dataclasses.dataclass(frozen=True, eq=False)
class _Joined:
    parts: tuple[Callable[..., Any], ...]

    def __call__(self, x: Any, *args: Any) -> list[Any]:
        # A function may change its argument, which the next must not see.
        outputs = [part(x if is_traced(x) else jax.tree.map(_copy, x), *args) for part in self.parts]
        if any(output is None for output in outputs):
            raise TypeError("constraints must return numbers that are ≤ 0 where feasible, got None")
        return outputs


def _copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _plain(host: Host) -> Callable[..., Any]:
    """Its function, for one point."""
    return _OnePoint(host.fun) if host.vectorized else host.fun


@dataclasses.dataclass(frozen=True, eq=False)
class _OnePoint:
    vectorized: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.vectorized(jax.tree.map(lambda leaf: np.asarray(leaf)[None], x), *args)
