"""A search whose points are evaluated elsewhere.

`ask` gives the algorithm's proposal. `tell` is handed only the state, so it proposes again before it updates.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random, rounding
from jaxga.checks import is_traced
from jaxga.core.method import has_stages
from jaxga.engine import status
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State, result_after
from jaxga.engine.told import Told
from jaxga.engine.trials import Trials, exchange, follow_up_so_far
from jaxga.objectives.constraints import fill_slots
from jaxga.objectives.reported import Reports
from jaxga.pytree import Module, select, static
from jaxga.settings import own_arithmetic
from jaxga.spaces.skeleton import Skeleton
from jaxga.tracing.programs import Program, program


class NoisyState(State):
    """After its last generation, the run of a noisy objective asks for the draws of its final estimate."""

    draws: Reports
    estimated: Array

    @property
    def running(self) -> Array:
        return (self.status == status.RUNNING) | ~self.estimated


class CachingState(State):
    """Of the default algorithm without noise."""

    told: Told


class AskTell(Module):
    """Pure `init`, `ask`, `tell` and `result`. Build one with `jaxga.ask_tell`."""

    search: Search
    width: int = static()
    runs: int | None = static(default=None)
    skeleton: Skeleton | None = static(default=None)

    @classmethod
    def of(cls, search: Search, runs: int | None) -> "AskTell":
        width = search.algorithm.block_size(search.evaluator.space)
        if width is None:
            raise ValueError(
                f"algorithm cannot serve ask/tell: this {type(search.algorithm).__name__} needs values "
                "within a generation or for a polish; use the default algorithm, or GA without polish"
            )
        if search.stop.samples:
            raise ValueError(
                "stop cannot serve ask/tell, because a rule in it samples the objective by itself, "
                f"got {search.stop!r}; choose another rule, such as jaxga.stop.Stall()"
            )
        return cls(search, width, runs)

    def for_state(self, state: State) -> "AskTell":
        """See `Search.for_state`."""
        if not _checked(state).tally.is_former or self.search.former is None:
            return self.replace(skeleton=None)
        return AskTell.of(self.search.for_state(state), self.runs)

    def init(self, key: Any) -> State:
        """The state before any evaluation. With `runs`, every array has a leading axis."""
        return _init(self.replace(skeleton=None), random.seed_words(key))

    def ask(self, state: State) -> Trials:
        """The points to evaluate next. The same state always gives the same points."""
        trials = self.for_state(state)._ask(state)
        if self.skeleton is None:
            return trials
        return trials.replace(x=self.skeleton.for_rows(trials.x, trials.valid.shape))

    def _ask(self, state: State) -> Trials:
        runs = np.shape(state.steps)
        dtype = self.search.evaluator.space.dtype
        blank, slots = np.zeros((*runs, self.width), dtype), np.zeros((*runs, self.width, self._slots), dtype)
        terms = np.zeros((*blank.shape, self._objectives), dtype) if self._objectives else None
        reports = Reports(blank, blank, np.zeros(runs, np.int32), slots, terms)
        _, trials = each_run(_exchange, self, state, reports)
        return trials if is_traced(trials) else self._labelled(jax.device_get(trials))

    @own_arithmetic()
    def tell(self, state: State, values: Any, constraints: Any = None) -> State:
        """The next state. A run that has ended stays as it is.

        Args:
            state: The state whose trials were evaluated.
            values: A number for each trial, or for each row of `trials.x`. NaN marks a failure, and is worst.
                With several objectives, a row of numbers for each.
            constraints: For a constrained search, the constraints' values in the same order.
        """
        return self.for_state(state)._tell(state, values, constraints)

    def _tell(self, state: State, values: Any, constraints: Any) -> State:
        values, terms = self._split(_as_numbers("values", values, "biuf"))
        constraints = self._constraints(constraints, values)
        block, dtype = (*np.shape(_checked(state).steps), self.width), self.search.evaluator.space.dtype
        if dtype == np.float32 and not is_traced((state, values)) and not np.any(np.asarray(state.steps)):
            _check_first_values(values[..., None] if terms is None else terms)
        if values.shape != block:
            valid = self.ask(state).valid
            if is_traced(valid) or values.shape != (np.sum(valid),):
                listed = "" if is_traced(valid) else f"{np.sum(valid)} numbers, one for each trial, or "
                raise ValueError(
                    f"values must be {listed}an array of shape {block} like trials.valid, "
                    f"got shape {values.shape}" + ", the objectives aside" * (terms is not None)
                )
            values, terms, constraints = jax.tree.map(
                lambda told: _spread(told, np.asarray(valid)), (values, terms, constraints)
            )
        violations = constraints.clip(min=0).sum(axis=-1)
        with np.errstate(over="ignore"):
            values, terms, constraints = jax.tree.map(
                lambda told: told.astype(dtype), (values, terms, constraints)
            )
            # However slight a violation is, it must not round to zero.
            violations = violations.astype(dtype).clip(min=(violations > 0) * np.finfo(dtype).tiny)
        slots = fill_slots(constraints, self._slots) if self._slots else constraints
        told = np.full(block[:-1], self.width, np.int32)
        reports = Reports(values, violations.astype(dtype), told, slots, terms)
        return each_run(_exchange, self, state, reports)[0]

    def result(self, state: State) -> Result:
        """The outcome so far."""
        result = each_run(_result, self.for_state(state), state)
        result = result if is_traced(result) else self._labelled(result.without_spare_room())
        return result.completed(self.skeleton)

    def without_estimate(self, state: State) -> State:
        """The state with its final estimate, if it has one, still to be made."""
        if not isinstance(state, NoisyState):
            return state
        draws, estimated = jax.tree.map(jnp.zeros_like, (state.draws, state.estimated))
        return state.replace(draws=draws, estimated=estimated)

    def _labelled(self, holder: Any) -> Any:
        space = self.search.evaluator.space
        if not space.is_labelled:
            return holder
        if isinstance(holder, Result):
            return holder.with_points(lambda x, _: space.label(jax.device_get(x)))
        return holder.replace(x=space.label(holder.x))

    @property
    def _slots(self) -> int:
        return self.search.evaluator.constraint_count

    @property
    def _objectives(self) -> int:
        return self.search.evaluator.objectives

    def _split(self, values: Any) -> tuple[Any, Any]:
        """One value for each point, and any several objectives of which that is the sum."""
        if not self._objectives:
            return values, None
        terms = values.reshape(0, self._objectives) if values.size == 0 else values
        if terms.ndim < 2 or terms.shape[-1] != self._objectives:
            raise ValueError(
                f"values must have a row of {self._objectives} objectives for each trial, "
                f"got shape {terms.shape}"
            )
        with np.errstate(invalid="ignore", over="ignore"):
            return terms.astype(self.search.evaluator.space.dtype).sum(axis=-1), terms

    def _constraints(self, constraints: Any, values: Any) -> Any:
        """A row of them for each value."""
        if self.search.evaluator.constraints is None:
            if constraints is not None:
                raise ValueError(
                    "constraints were told to a search without any; pass constrained=True to ask_tell"
                )
            return np.zeros((*values.shape, 0))
        if constraints is None:
            raise ValueError("this search is constrained, so tell needs constraints, ≤ 0 where feasible")
        constraints = _as_numbers("constraints", constraints, "iuf")
        if constraints.shape[: values.ndim] != values.shape:
            raise ValueError(
                f"constraints must have a row for each of the values, whose shape is {values.shape}, "
                f"got shape {constraints.shape}"
            )
        return constraints.reshape(*values.shape, math.prod(constraints.shape[values.ndim :]))


def each_run(function: Callable[..., Any], search: Any, state: State, *rows: Any) -> Any:
    """`function(search, state, *rows)`, mapped over the leading axes of a batch."""
    return _mapped(function, np.ndim(state.steps), len(rows))(search, state, *rows)


@functools.cache
def _mapped(function: Callable[..., Any], axes: int, rows: int) -> Callable[..., Any]:
    for _ in range(axes):
        function = jax.vmap(function, (None, 0, *[0] * rows))
    return Program(function)


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from init, tell or jaxga.load, got {type(state).__name__}")
    return state


def _as_numbers(name: str, told: Any, kinds: str) -> Any:
    remedy = "write nan where an evaluation failed"
    try:
        array = jnp.asarray(told) if is_traced(told) else np.asarray(told)
    except ValueError as error:
        raise ValueError(f"{name} must have the same shape for every trial; {remedy}") from error
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must be real numbers, got {told!r}; {remedy}")
    return np.where(told.mask, np.nan, array) if np.ma.isMaskedArray(told) else array


def _check_first_values(rows: np.ndarray) -> None:
    """The first trials lie all over the box, so their values show whether float32 can tell points apart."""
    for column in rows.reshape(-1, rows.shape[-1]).T:
        if loss := rounding.loss_in_values(column.astype(float)):
            return rounding.warn_of(f"values {loss}", "the state of ask_tell keeps JAX's precision")


def _spread(told: Any, valid: np.ndarray) -> Any:
    """Put the trials' numbers in their rows of the block."""
    rows = np.cumsum(valid).reshape(valid.shape) - 1
    return told[rows] if len(told) else np.zeros(valid.shape + told.shape[1:])


def _plain(state: State) -> State:
    return State(**{name: getattr(state, name) for name in State.__annotations__})


@program()
def _init(asking: AskTell, words: Array) -> State:
    def one(run: Any) -> State:
        state = asking.search.init(words, run)
        if not asking.search.evaluator.noisy:
            caches = has_stages(asking.search.algorithm)
            return CachingState(**vars(state), told=Told.empty(asking.search.evaluator)) if caches else state
        draws = Reports.empty(asking.search.reserve, asking.search.evaluator)
        return NoisyState(**vars(state), draws=draws, estimated=jnp.bool_(False))

    return one(0) if asking.runs is None else jax.vmap(one)(jnp.arange(asking.runs))


@jax.custom_jvp
def _underived(told: Any) -> Any:
    return told


@_underived.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "told values cannot be differentiated through; use jaxga.minimize, or jax.lax.stop_gradient on them"
    )


def _exchange(asking: AskTell, state: State, reports: Reports) -> tuple[State, Trials]:
    """One compiled program serves `ask` and `tell`, so that the points handed out are those that are kept."""
    search, width = asking.search, asking.width
    reports = _underived(reports.replace(told=None)).replace(told=reports.told)
    told = state.told if isinstance(state, CachingState) else None
    stepped, trials, told = exchange(search, _plain(state), reports, width, told)
    if told is not None:
        return CachingState(**vars(stepped), told=told), trials
    if not isinstance(state, NoisyState):
        return stepped, trials
    searching, final = (
        state.status == status.RUNNING,
        follow_up_so_far(search, _plain(state), state.draws, width)[2],
    )
    draws = state.draws.extend(reports, jnp.sum(final.valid, dtype=np.int32))
    draws = select(searching, jax.tree.map(jnp.zeros_like, draws), draws)
    estimated = ~stepped.running & ~jnp.any(follow_up_so_far(search, stepped, draws, width)[2].valid)
    stepped = select(state.running, NoisyState(**vars(stepped), draws=draws, estimated=estimated), state)
    return stepped, select(searching, trials, final)


def _result(asking: AskTell, state: State) -> Result:
    if not isinstance(state, NoisyState):
        return asking.search.result(_plain(state))
    plain = _plain(state).replace(status=jnp.where(state.running, status.RUNNING, state.status))
    follow_up, tally, _ = follow_up_so_far(asking.search, plain, state.draws, asking.width)
    result = result_after(asking.search, plain, follow_up, tally)
    return result.replace(nfev=jnp.where(state.running, state.nfev + state.draws.told, result.nfev))
