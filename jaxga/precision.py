"""Searching a JAX objective in float64 where float32 would spoil the answer, or else saying so."""

import contextlib
import contextvars
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import rounding
from jaxga.assembly import Callee
from jaxga.checks import is_traced
from jaxga.drivers.placement import Placement
from jaxga.objectives.on_device import JaxFunction
from jaxga.rounding import warn_of
from jaxga.spaces import Categorical, Integer, Real, Space
from jaxga.spaces.bounds import variables_of
from jaxga.tracing.arguments import named_leaves
from jaxga.tracing.programs import program

_PROBES = 8
_is_chosen = contextvars.ContextVar("the user has chosen the precision", default=False)


class Problem(NamedTuple):
    """The space and the functions, in one precision."""

    space: Space
    called: list[Callee]
    widened: bool = False  # it is in float64, though JAX's setting is float32

    @property
    def on_host(self) -> bool:
        return self.called[0].on_device is None

    def placement(self, devices: Any) -> Placement:
        return Placement.of([callee.on_device for callee in self.called], devices, self.widened)


Prepare = Callable[[Any], Problem]  # traces the functions, for genes of a dtype or of the default one


@contextlib.contextmanager
def chosen(float64: bool) -> Iterator[None]:
    """For the command line and configs. Whoever asks for float32 there gets it, with a warning if need be."""
    token = _is_chosen.set(True)
    try:
        with jax.enable_x64(float64):
            yield
    finally:
        _is_chosen.reset(token)


def may_widen() -> bool:
    return _is_float32() and not _is_chosen.get()


def _is_float32() -> bool:
    return not jax.config.jax_enable_x64  # type: ignore[attr-defined]


def settle(
    prepare: Prepare, bounds: Any, args: Any, devices: Any, obstacle: Callable[[], str | None]
) -> Problem:
    """The problem of a call from plain Python. `obstacle` tells whether something else demands float32."""
    if not _is_float32():
        return prepare(None)
    loss = _loss_in_bounds(bounds) or _loss_in_args(args)
    try:
        narrow = prepare(None)
    except ValueError:
        if loss is None or _is_chosen.get() or obstacle():
            raise
        with jax.enable_x64(True):  # float32 cannot even hold the bounds
            return prepare(np.float64)._replace(widened=True)
    if narrow.on_host and loss is None:
        return narrow
    values = None if loss or _is_chosen.get() else _probe(narrow, devices)
    doubtful_values = values is not None and any(map(rounding.values_look_rounded, values))
    doubtful_data = any(
        rounding.data_looks_rounded(each) for callee in narrow.called for each in callee.arrays()
    )
    already_lost = _loss_in_rounded_data(narrow.called, args)
    if not (
        loss or already_lost or doubtful_values or doubtful_data or _literals_look_rounded(narrow.called)
    ):
        return narrow

    wide = widen(prepare, narrow)
    if isinstance(wide, Problem):
        loss = loss or _loss_in_constants(wide.called) or _loss_in_literals(wide.called)
        if loss is None and values is not None and doubtful_values:
            loss = _loss_in_values(values, _probe(wide, devices))
        if loss and not (hindrance := obstacle() or ("float32 was asked for" if _is_chosen.get() else None)):
            return wide
    else:
        hindrance, loss = wide, loss or _coarse_offset(narrow.called)
        if loss is None and values is not None and doubtful_values and np.any(values[:, 1:] > values[:, :-1]):
            loss = "the objective's values are too close together, too small or too large for float32"
    if narrow.on_host:  # it runs in float64 anyway
        return narrow
    if loss:
        _check_holds_a_point(bounds)
        warn_of(loss, hindrance)
    elif already_lost:
        warn_of(already_lost, "it is in float32 already")
    return narrow


def check(bounds: Any, args: Any, called: list[Callee], hindrance: str) -> None:
    """For a search that must keep JAX's precision."""
    if not _is_float32():
        return
    _check_holds_a_point(bounds)
    loss = _loss_in_bounds(bounds)
    if any(callee.on_device is not None for callee in called) or not called:
        loss = loss or _loss_in_args(args) or _loss_in_rounded_data(called, args) or _coarse_offset(called)
    if loss:
        warn_of(loss, hindrance)


def widen(prepare: Prepare, narrow: Problem, may_clear_caches: bool = True) -> Problem | str:
    """The problem in float64, or why it cannot be had.

    JAX remembers what it has converted a NumPy array to, whatever the precision, for as long as any trace
    holds the converted array. So one that the function closes over must be let go before each switch.
    """
    if jax.default_backend().lower() in ("tpu", "metal"):
        return "this device has no float64"

    def traced() -> Problem:
        with jax.enable_x64(True):
            return prepare(np.float64)._replace(widened=True)

    wide = traced()
    if shared := _shared_conversions(narrow, wide):
        for callee in narrow.called:
            callee.constants = []
        del wide
        if is_cached := not _are_freed(shared):  # by JAX's own trace of a jitted function or a loop's body
            if not may_clear_caches:
                return "JAX holds its NumPy data in float32"
            jax.clear_caches()
            if not _are_freed(shared):
                return "JAX holds its NumPy data in float32; pass the data through args"
        wide = traced()
        if is_cached:  # or the user's own next call would get the float64 arrays
            jax.clear_caches()
    if wide.on_host:
        return f"{wide.called[0].role} cannot be traced in float64 ({wide.called[0].obstacle})"
    if any(callee.draws_in_64_bits and not callee.samples for callee in wide.called):
        return "in float64 the function would draw other random numbers"
    return wide


def _shared_conversions(narrow: Problem, wide: Problem) -> list[weakref.ref[Any]]:
    known = {id(each) for callee in narrow.called for each in callee.constants}
    arrays = (each for callee in wide.called for each in callee.constants if isinstance(each, np.ndarray))
    return [weakref.ref(each) for each in arrays if id(each) in known and each.dtype != bool and each.ndim]


def _are_freed(references: list[weakref.ref[Any]]) -> bool:
    if any(reference() is not None for reference in references):
        gc.collect()
    return all(reference() is None for reference in references)


def _loss_in_bounds(bounds: Any) -> str | None:
    for name, variable in variables_of(bounds).items():
        loss = None
        if isinstance(variable, Real) and not is_traced(variable):
            if not variable.low.dtype == variable.high.dtype == np.float32:  # those ask for float32
                loss = rounding.loss_in_interval(variable.low, variable.high, variable.log)
        elif isinstance(variable, Integer) and not is_traced(variable):
            low, high = variable.low.astype(float), variable.high.astype(float)
            if np.any(high - low >= 0.5 / rounding.EPS) or np.any(np.maximum(-low, high) > 2 / rounding.EPS):
                loss = f"({variable.low}, {variable.high}) have whole numbers that float32 cannot tell apart"
        elif isinstance(variable, Categorical) and not variable.labelled:
            choices = [choice for choice in variable.choices if isinstance(choice, float)]
            loss = next(
                (f"has a choice that {each}" for each in map(rounding.loss_in_data, choices) if each), None
            )
        if loss:
            return f"{name} {loss}"
    return None


def _check_holds_a_point(bounds: Any) -> None:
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
        yield name, leaf.to_numpy() if is_column else leaf


def _named_constants(called: list[Callee]) -> Iterator[tuple[str, Any]]:
    for callee in called:
        for array in callee.arrays():
            yield f"an array of shape {array.shape} that {callee.role} reads", array


def _loss_in_args(args: Any) -> str | None:
    return _first_loss(_named_args(args), rounding.loss_in_data)


def _loss_in_constants(called: list[Callee]) -> str | None:
    return _first_loss(_named_constants(called), rounding.loss_in_data)


def _loss_in_rounded_data(called: list[Callee], args: Any) -> str | None:
    return _first_loss([*_named_args(args), *_named_constants(called)], rounding.loss_in_rounded_data)


def _loss_in_literals(called: list[Callee]) -> str | None:
    """Digits matter in an offset and range in a factor. Guards and penalties, such as 1e100, are neither."""
    checks = dict.fromkeys(("add", "sub"), rounding.loss_of_digits) | dict.fromkeys(
        ("mul", "div"), rounding.loss_of_size
    )
    for callee in called:
        for operation, number in callee.literals:
            if operation in checks and (loss := checks[operation](number)):
                return f"a number in {callee.role} {loss}"
    return None


def _coarse_offset(called: list[Callee]) -> str | None:
    """Of a trace in float32, which no longer shows the digits that the user wrote."""
    for callee in called:
        for operation, number in callee.literals:
            if operation in ("add", "sub") and rounding.looks_like_a_date(number):
                return (
                    f"{callee.role} adds or subtracts about {number:.9g}, of which float32 keeps seven digits"
                )
    return None


def _literals_look_rounded(called: list[Callee]) -> bool:
    sizes = [(name, abs(number)) for callee in called for name, number in callee.literals]
    large = any(size > rounding.LARGE for name, size in sizes if name in ("add", "sub"))
    return large or any(not rounding.TINY < size < np.inf for name, size in sizes if name in ("mul", "div"))


def _loss_in_values(narrow: np.ndarray, wide: np.ndarray | None) -> str | None:
    for rounded, exact in zip(narrow, () if wide is None else wide, strict=False):
        if loss := rounding.loss_in_values(exact):
            return f"the objective {loss}"
        finite = np.isfinite(exact)
        # Some step within the function has overflowed, underflowed or cancelled.
        if finite.any() and not np.allclose(rounded[finite], exact[finite], 1e-3, np.ptp(exact[finite]) / 10):
            return "the objective has other values in float32 than in float64"
    return None


def _probe(problem: Problem, devices: Any) -> np.ndarray | None:
    """Each objective's values at a few points, unless the user could notice the calls."""
    callee, space = problem.called[0], problem.space
    if callee.on_device is None or callee.has_side_effects or callee.on_device.mesh_use.needs_mesh:
        return None
    # The powers spread the points' means too, which many uniform genes would leave all near the centre.
    genomes = (
        np.random.default_rng(0).random((_PROBES, space.size)) ** np.geomspace(1 / 4, 4, _PROBES)[:, None]
    )
    seeds = np.arange(2 * _PROBES, dtype=np.uint32).reshape(-1, 2) if callee.samples else None
    placement = problem.placement(devices)
    with placement.applied():
        inputs = jax.device_put(
            (callee.on_device, space, genomes.astype(space.dtype), seeds), placement.local
        )
        return np.asarray(_values(*inputs)).T


@program()
def _values(function: JaxFunction, space: Space, genomes: Array, seeds: Array | None) -> Array:
    answer = function(jax.vmap(space.decode)(genomes), jnp.ones(len(genomes), bool), seeds, space.dtype, True)
    return answer.terms if function.objectives and answer.terms is not None else answer.values[:, None]


def has_rounded_data(narrow: Problem, args: Any) -> bool:
    """Whether float64 might give the functions other data."""
    arrays = [np.asarray(leaf) for _, leaf in _named_args(args) if isinstance(leaf, np.ndarray)]
    closed_over = (
        each for callee in narrow.called for each in callee.arrays() if isinstance(each, np.ndarray)
    )
    return any(each.dtype == np.float64 for each in arrays) or any(each.size > 1 for each in closed_over)
