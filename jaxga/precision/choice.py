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
from jaxga.callee import Callee
from jaxga.drivers.placement import Placement
from jaxga.objectives.on_device import JaxFunction
from jaxga.precision import losses
from jaxga.rounding import warn_of
from jaxga.spaces import Space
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

    def without_constants(self) -> "Problem":
        """Let go of the arrays that JAX has converted; see `widen`."""
        for callee in self.called:
            callee.constants = []
        return self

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
    loss = losses.in_bounds(bounds) or losses.in_args(args)
    try:
        narrow = prepare(None)
    except ValueError:
        if loss is None or _is_chosen.get() or obstacle():
            raise
        with jax.enable_x64(True):  # float32 cannot even hold the bounds
            return prepare(np.float64)._replace(widened=True).without_constants()
    if narrow.on_host and loss is None:
        return narrow
    values = None if loss or _is_chosen.get() else _probe(narrow, devices)
    if values is not None and not any(map(rounding.values_look_rounded, values)):
        values = None  # they raise no doubt
    already_lost = losses.in_rounded_data(narrow.called, args)
    if not (loss or already_lost or values is not None or losses.numbers_look_rounded(narrow.called)):
        return narrow

    # A trace in float32 has only the rounded numbers, so one in float64 must show whether the doubt is right.
    wide = widen(prepare, narrow)
    if isinstance(wide, str):
        hindrance: str | None = wide
        loss = loss or losses.in_rounded_offsets(narrow.called) or losses.in_rounded_values(values)
    else:
        loss = loss or _loss_beside(wide, values, devices)
        hindrance = loss and (obstacle() or ("float32 was asked for" if _is_chosen.get() else None))
        if loss and not hindrance:
            return wide.without_constants()
    if narrow.on_host:  # it runs in float64 anyway
        return narrow
    if loss:
        losses.check_holds_a_point(bounds)
        warn_of(loss, hindrance)
    elif already_lost:
        warn_of(already_lost, "it is in float32 already")
    return narrow


def _loss_beside(wide: Problem, values: np.ndarray | None, devices: Any) -> str | None:
    """What the problem in float64 shows that float32 loses. `values` are doubtful ones from float32."""
    loss = losses.in_constants(wide.called) or losses.in_literals(wide.called)
    return loss if loss or values is None else losses.in_values(values, _probe(wide, devices))


def check(bounds: Any, args: Any, called: list[Callee], hindrance: str) -> None:
    """For a search that must keep JAX's precision."""
    if not _is_float32():
        return
    losses.check_holds_a_point(bounds)
    loss = losses.in_bounds(bounds)
    if any(callee.on_device is not None for callee in called) or not called:
        loss = (
            loss
            or losses.in_args(args)
            or losses.in_rounded_data(called, args)
            or losses.in_rounded_offsets(called)
        )
    if loss:
        warn_of(loss, hindrance)


def widen(
    prepare: Prepare, narrow: Problem, may_clear_caches: Callable[[], bool] = lambda: True
) -> Problem | str:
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
        narrow.without_constants()
        del wide
        if is_cached := not _are_freed(shared):  # by JAX's own trace of a jitted function or a loop's body
            if not may_clear_caches():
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


def _probe(problem: Problem, devices: Any) -> np.ndarray | None:
    """Each objective's values at a few points, unless the user could notice the calls."""
    callee, space = problem.called[0], problem.space
    if callee.on_device is None or callee.has_side_effects or callee.on_device.mesh_use.needs_mesh:
        return None
    # The powers spread the points' means too, which many uniform genes would leave all near the centre.
    genomes = (
        np.random.default_rng(0).random((_PROBES, space.size)) ** np.geomspace(1 / 4, 4, _PROBES)[:, None]
    )
    if space.first_steps is not None:  # most of an infinite range lies where the search will never go
        genomes = np.clip(np.asarray(space.start) + np.asarray(space.first_steps) * (4 * genomes - 2), 0, 1)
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
