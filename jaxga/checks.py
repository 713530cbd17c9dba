"""Checks on arguments. Each names the argument, the value and the remedy, and lets tracers pass."""

import difflib
import inspect
import math
import os
import re
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

MAX_WORKERS = 4_096
MAX_COUNT = 2**31 - 1  # counters are int32 in either precision


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    """Whether a leaf is a typed JAX key, which NumPy cannot hold."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    """Require a number, or an array of them for `vmap`, within [low, high]."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not np.all((array >= low) & (array <= high)):
        raise ValueError(f"{name} must be a number{_describe_range(low, high)}, got {value!r}")


def check_risk(risk: Any) -> None:
    if risk is None:
        return
    check_number("risk", risk)
    if not is_traced(risk) and not np.all((np.asarray(risk) > 0) & (np.asarray(risk) < 1)):
        raise ValueError(f"risk must be a chance between 0 and 1, such as 0.01 for 1%, got {risk!r}")


def check_count(name: str, value: Any, low: int = 1, high: int = MAX_COUNT) -> None:
    """Require a whole number within [low, high]. `1e5` counts as one."""
    if is_traced(value):
        return
    array = np.asarray(value, float if type(value) is int else None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not np.all(array == np.floor(array)) or np.any(array < low):
        raise ValueError(f"{name} must be a whole number of at least {low}, got {value!r}")
    if np.any(array > high):
        raise ValueError(f"{name} must be at most {high:,}, got {value!r}")


def check_size(name: str, value: Any, low: int = 1, high: int = MAX_COUNT) -> None:
    """Require a Python integer within [low, high], for an argument that sets a shape."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced; pass a Python integer")
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    check_count(name, value, low, high)


def check_seconds(name: str, value: Any) -> None:
    """Require one positive number."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a number of seconds, got {value!r}")
    if not value > 0:
        raise ValueError(f"{name} must be more than 0 seconds, got {value!r}; leave it out for no limit")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Require one of a few words."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_instance(name: str, value: Any, kind: type, example: str) -> None:
    """Require an instance of `kind`, with a hint for the common slip of passing the class."""
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{name} must be an instance, got the class itself; write {value.__name__}(...)")
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance of {kind.__name__}, such as {example}, got {value!r}")


def plain(name: str) -> str:
    """A name without letter case, spaces, - and _."""
    return re.sub(r"[-_\s]", "", name).lower()


def nearest(name: str, known: Iterable[str]) -> str:
    """The known name most like a mistyped one."""
    return difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0)[0]


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _describe_range(low: float, high: float) -> str:
    if math.isinf(high):
        return "" if math.isinf(low) else f" of at least {low:g}"
    return f" between {low:g} and {high:g}"
