"""Finding the part of a problem that float32 spoils. Each `in_` function names it, or gives None."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxga import rounding
from jaxga.callee import Callee
from jaxga.checks import is_traced
from jaxga.objectives.fit_options import nan_where_masked
from jaxga.spaces import Categorical, Integer, Real
from jaxga.spaces.bounds import variables_of
from jaxga.tracing.arguments import named_leaves


def in_bounds(bounds: Any) -> str | None:
    for name, variable in variables_of(bounds).items():
        loss = None
        if isinstance(variable, Real) and not is_traced(variable):
            if not variable.low.dtype == variable.high.dtype == np.float32:  # those ask for float32
                low, high = np.broadcast_arrays(variable.low, variable.high)
                finite = np.isfinite(low) & np.isfinite(high)
                loss = rounding.loss_in_interval(low[finite], high[finite], variable.log)
            if variable.step and np.any(
                np.maximum(-variable.low, variable.high) * rounding.EPS > variable.step / 8
            ):
                loss = f"have steps of {variable.step} that float32 cannot tell apart"
        elif isinstance(variable, Integer) and not is_traced(variable):
            low, high = variable.low.astype(float), variable.high.astype(float)
            most = (0.02 if variable.log else 0.5) / rounding.EPS  # an exponential multiplies the error
            if np.any(variable.level_count() > most) or np.any(np.maximum(-low, high) > 2 / rounding.EPS):
                loss = f"({variable.low}, {variable.high}) have whole numbers that float32 cannot tell apart"
        elif isinstance(variable, Categorical) and not variable.labelled:
            choices = [choice for choice in variable.choices if isinstance(choice, float)]
            loss = next(
                (f"has a choice that {each}" for each in map(rounding.loss_in_data, choices) if each), None
            )
        if loss:
            return f"{name} {loss}"
    return None


def check_holds_a_point(bounds: Any) -> None:
    for name, variable in variables_of(bounds).items():
        if isinstance(variable, Real) and not is_traced(variable):
            rounded = variable.in_dtype(np.float32)
            outside = (rounded.low < variable.low) | (rounded.high > variable.high)
            if np.any(outside & (variable.low < variable.high)):
                raise ValueError(
                    f"{name} ({variable.low}, {variable.high}) are too close together for float32 to hold "
                    f"them apart. For float64, {rounding.REMEDY}; or subtract an offset."
                )


def _first_loss(named: Any, loss_in: Callable[[Any], str | None]) -> str | None:
    return next((f"{name} {loss}" for name, value in named if (loss := loss_in(value))), None)


def _named_args(args: Any) -> Iterator[tuple[str, Any]]:
    for name, leaf in named_leaves("args", args if isinstance(args, tuple) else (args,)):
        is_column = hasattr(leaf, "to_numpy") and getattr(leaf, "ndim", None) == 1  # of pandas, say
        yield name, leaf.to_numpy() if is_column else nan_where_masked(leaf)


def _named_constants(called: list[Callee]) -> Iterator[tuple[str, Any]]:
    for callee in called:
        for array in callee.arrays():
            yield f"an array of shape {array.shape} that {callee.role} reads", array


def in_args(args: Any) -> str | None:
    return _first_loss(_named_args(args), rounding.loss_in_data)


def in_constants(called: list[Callee]) -> str | None:
    return _first_loss(_named_constants(called), rounding.loss_in_data)


def in_rounded_data(called: list[Callee], args: Any) -> str | None:
    return _first_loss([*_named_args(args), *_named_constants(called)], rounding.loss_in_rounded_data)


def in_literals(called: list[Callee]) -> str | None:
    """Digits matter in an offset and range in a factor. Guards and penalties, such as 1e100, are neither."""
    checks = dict.fromkeys(("add", "sub"), rounding.loss_of_digits) | dict.fromkeys(
        ("mul", "div"), rounding.loss_of_size
    )
    for callee in called:
        for operation, number in callee.literals:
            if operation in checks and (loss := checks[operation](number)):
                return f"a number in {callee.role} {loss}"
    return None


def in_rounded_offsets(called: list[Callee]) -> str | None:
    """Of a trace in float32, which no longer shows the digits that the user wrote."""
    for callee in called:
        for operation, number in callee.literals:
            if operation in ("add", "sub") and rounding.looks_like_a_date(number):
                return (
                    f"{callee.role} adds or subtracts about {number:.9g}, of which float32 keeps seven digits"
                )
    return None


def numbers_look_rounded(called: list[Callee]) -> bool:
    """Whether `in_constants` or `in_literals` might object to the float64 numbers behind these."""
    if any(rounding.data_looks_rounded(array) for callee in called for array in callee.arrays()):
        return True
    sizes = [(name, abs(number)) for callee in called for name, number in callee.literals]
    large = any(size > rounding.LARGE for name, size in sizes if name in ("add", "sub"))
    return large or any(not rounding.TINY < size < np.inf for name, size in sizes if name in ("mul", "div"))


def in_values(narrow: np.ndarray, wide: np.ndarray | None) -> str | None:
    for rounded, exact in zip(narrow, () if wide is None else wide, strict=False):
        if loss := rounding.loss_in_values(exact):
            return f"the objective {loss}"
        finite = np.isfinite(exact)
        # Some step within the function has overflowed, underflowed or cancelled.
        if finite.any() and not np.allclose(rounded[finite], exact[finite], 1e-3, np.ptp(exact[finite]) / 10):
            return "the objective has other values in float32 than in float64"
    return None


def in_rounded_values(values: np.ndarray | None) -> str | None:
    """Of doubtful values in float32, where none in float64 can be had. A constant objective loses nothing."""
    if values is None or not np.any(values[:, 1:] > values[:, :-1]):
        return None
    return "the objective's values are too close together, too small or too large for float32"


def has_rounded_data(called: list[Callee], args: Any) -> bool:
    """Whether float64 might give the functions other data."""
    arrays = [np.asarray(leaf) for _, leaf in _named_args(args) if isinstance(leaf, np.ndarray)]
    closed_over = (each for callee in called for each in callee.arrays() if isinstance(each, np.ndarray))
    return any(each.dtype == np.float64 for each in arrays) or any(each.size > 1 for each in closed_over)
