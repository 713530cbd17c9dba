"""From the user's `bounds` and `x0` to a space."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import is_traced, warn
from jaxga.settings import own_arithmetic
from jaxga.spaces.discrete import Categorical
from jaxga.spaces.real import Real
from jaxga.spaces.scales import default_scales, given_scales
from jaxga.spaces.space import Space
from jaxga.spaces.unbounded import Unbounded, has_infinite_bound
from jaxga.spaces.variable import Variable, as_array

MAX_GUESSES = 1_000
_LONGEST_FIRST_STEP = 0.25  # of the box
_FORMS = "(low, high) pairs such as [(0, 1), (-5, 5)], or a pytree of jaxga.Real, Integer and the like"
_FROM_SCIPY = "for SciPy's order, (lows, highs), write list(zip(lows, highs))"


@own_arithmetic()
def as_space(bounds: Any, x0: Any = None, dtype: Any = None, scale: Any = None) -> Space:
    """Check `bounds` and `x0`. Genes have `dtype`, by default JAX's float, or float32 if the bounds are."""
    bounds = list(bounds) if isinstance(bounds, zip) else bounds  # it is read more than once
    variables, structure = jax.tree.flatten(_as_variables(bounds), is_leaf=_is_variable)
    if dtype is None:
        ends = [end.dtype for end in jax.tree.leaves(variables) if end.dtype.kind == "f"]
        single = ends and all(end == np.float32 for end in ends)
        dtype = np.float32 if single else jax.dtypes.canonicalize_dtype(float)
    space = Space(tuple(variable.in_dtype(dtype) for variable in variables), structure, np.dtype(dtype))
    if x0 is None:
        _check_without_start(bounds, scale)
        return space
    guesses = _guesses(space, x0)
    if len(guesses) > MAX_GUESSES:
        raise ValueError(f"x0 may hold up to {MAX_GUESSES:,} guesses, and holds more; pass the best of them")
    guesses = [_checked(space, variables, guess) for guess in guesses]
    if scale is not None or any(map(has_infinite_bound, variables)):
        space = _with_scales(space, guesses[0], scale)
    xp = jnp if is_traced((space, guesses)) else np
    starts = xp.stack([_genome(space, guess, xp) for guess in guesses])
    reals = (isinstance(variable, Real) for variable in space.variables)
    columns = zip(reals, zip(*guesses, strict=True), strict=True)
    return space.with_starts(starts, tuple(xp.stack(rows) if is_real else None for is_real, rows in columns))


def variables_of(bounds: Any) -> dict[str, Variable]:
    """As the user wrote them, before any rounding, and by their names."""
    pairs = jax.tree.leaves_with_path(_as_variables(bounds), is_leaf=_is_variable)
    return {f"bounds{jax.tree_util.keystr(path)}": variable for path, variable in pairs}


def _is_variable(node: Any) -> bool:
    return isinstance(node, Variable)


def _is_all_variables(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree, _is_variable)
    return bool(leaves) and all(map(_is_variable, leaves))


def _as_variables(bounds: Any) -> Any:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return Real(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
    if isinstance(bounds, zip):
        bounds = list(bounds)
    if isinstance(bounds, Mapping) and bounds and not _is_all_variables(bounds):
        bounds = _with_named_pairs(bounds)
    leaves = jax.tree.leaves(bounds, is_leaf=_is_variable)
    if any(map(_is_variable, leaves)):
        if not all(map(_is_variable, leaves)):
            stray = next(leaf for leaf in leaves if not _is_variable(leaf))
            raise TypeError(f"bounds mixes variables with {stray!r}; write jaxga.Real(low, high) for it")
        return bounds
    try:
        pairs = as_array(bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds must be {_FORMS}, got {bounds!r}") from error
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.shape[0] == 0:
        remedy = f"; {_FROM_SCIPY}" * (pairs.ndim == 2 and len(pairs) == 2)
        raise ValueError(f"bounds must be {_FORMS}, got {bounds!r}{remedy}")
    if pairs.dtype.kind not in "iuf":
        raise ValueError(f"bounds must be finite numbers, got {bounds!r}")
    return Real(pairs[:, 0], pairs[:, 1])


def _with_named_pairs(named: Any) -> Any:
    """In a dict, a pair is one real variable, and a list of pairs is a vector of them."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list | tuple) and not any(
            map(_is_variable, jax.tree.leaves(node, _is_variable))
        )

    def variable(path: Any, node: Any) -> Any:
        if _is_variable(node):
            return node
        try:
            pairs = as_array(node)
            if pairs.shape[-1:] != (2,):
                raise ValueError(f"expected a (low, high) pair or a variable, got {node!r}")
            return Real(pairs[..., 0], pairs[..., 1])
        except (TypeError, ValueError) as error:
            raise type(error)(f"bounds of x{jax.tree_util.keystr(path)}: {error}") from None

    return jax.tree.map_with_path(
        variable, named, is_leaf=lambda node: _is_variable(node) or is_numbers(node)
    )


def warn_if_transposed(bounds: Any) -> None:
    """SciPy's fits take (lows, highs), which for two parameters also reads as two (low, high) pairs."""
    if not isinstance(bounds, list | tuple | np.ndarray) or is_traced(bounds) or len(bounds) != 2:
        return
    if not all(isinstance(row, list | tuple | np.ndarray) and len(row) == 2 for row in bounds):
        return
    rows = np.asarray(bounds, object)
    if rows.shape != (2, 2) or not all(isinstance(end, numbers.Real) for end in rows.flat):
        return
    as_scipy_writes = isinstance(bounds, tuple) and not any(isinstance(row, tuple) for row in bounds)
    if np.all(rows[0] < rows[1]) and (as_scipy_writes or np.all(rows[:, 0] == rows[:, 1])):
        first, second = map(tuple, rows.tolist())
        warn(f"bounds is read as the (low, high) pairs {first} and {second}; {_FROM_SCIPY}")


def _check_without_start(bounds: Any, scale: Any) -> None:
    for name, variable in variables_of(bounds).items():
        if isinstance(variable, Real) and has_infinite_bound(variable):
            low, high = (ends.ravel() for ends in np.broadcast_arrays(variable.low, variable.high))
            first = np.argmax(np.isinf(low) | np.isinf(high))
            raise ValueError(
                f"{name} must be finite, got ({low[first]}, {high[first]}), unless x0 says where to start; "
                "give a box that holds the optimum, or x0"
            )
    if scale is not None:
        raise ValueError(f"scale is the size of the first steps from x0, got scale={scale!r} and no x0")


def _with_scales(space: Space, start: list[Any], scale: Any) -> Space:
    """With the size of the first steps, and with each infinite range laid out around the start."""
    variables: list[Any] = list(space.variables)
    if scale is None:
        places = [place for place, variable in enumerate(variables) if has_infinite_bound(variable)]
        scales = dict(zip(places, default_scales([start[place] for place in places]), strict=True))
    else:
        scales = dict(enumerate(given_scales(scale, space.structure, variables)))
    xp, steps = jnp if is_traced((space, start, scales)) else np, []
    for place, (variable, value) in enumerate(zip(space.variables, start, strict=True)):
        if has_infinite_bound(variable):
            variables[place] = Unbounded.of(variables[place], value, scales[place]).in_dtype(space.dtype)
        step = _LONGEST_FIRST_STEP
        if place in scales and isinstance(variable, Real):
            step = variables[place].encode(value + scales[place]) - variables[place].encode(value)
        steps.append(xp.broadcast_to(step, variable.gene_shape).ravel())
    first = xp.clip(xp.concatenate(steps), 16 * np.finfo(space.dtype).eps, _LONGEST_FIRST_STEP)
    return space.replace(variables=tuple(variables), first_steps=first.astype(space.dtype))


def _guesses(space: Space, x0: Any) -> Any:
    """x0 is one point, or a list of them, or a point whose every part has a leading axis."""
    if _rows(space, x0) == {()}:
        return [x0]
    if isinstance(x0, list | tuple) and x0 and _rows(space, x0[0]) == {()}:
        return x0
    rows = _rows(space, x0)
    if len(rows) != 1 or len(shape := rows.pop()) != 1 or shape[0] < 1:
        return [x0]  # it is refused with the reason
    parts = [
        part if hasattr(part, "shape") else np.array(part, object).tolist()
        for part in space.structure.flatten_up_to(x0)
    ]
    parts = [part if isinstance(part, jax.Array | list) else np.asarray(part) for part in parts]
    return [
        space.structure.unflatten([part[row] for part in parts])
        for row in range(min(shape[0], MAX_GUESSES + 1))
    ]


def _rows(space: Space, x0: Any) -> set[tuple[int, ...]]:
    """The leading axes that the parts of x0 have beyond their variables'; none at all if it does not fit."""
    found: set[tuple[int, ...]] = set()
    try:
        for variable, value in zip(space.variables, space.structure.flatten_up_to(x0), strict=True):
            if isinstance(variable, Categorical) and variable.labelled and variable.contains(value):
                found.add(())
                continue
            shape = as_array(value).shape
            extra = len(shape) - len(variable.gene_shape)
            if extra < 0 or shape[extra:] != variable.gene_shape:
                return set()
            found.add(shape[:extra])
    except (TypeError, ValueError):
        return set()
    return found


def _checked(space: Space, variables: list[Variable], x0: Any) -> list[Any]:
    """One guess's value for each variable."""
    try:
        values = space.structure.flatten_up_to(x0)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must have the structure of bounds, {space.structure}, got {x0!r}") from error
    checked = []
    for written, variable, value in zip(variables, space.variables, values, strict=True):
        if not (isinstance(variable, Categorical) and variable.labelled):
            value = as_array(value)
            if jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize < 4:
                value = value.astype(np.float32)
            if value.shape != variable.gene_shape or value.dtype.kind not in "biuf":
                raise ValueError(f"x0 must be numbers of shape {variable.gene_shape} like bounds, got {x0!r}")
        if not is_traced((written, value)) and not written.contains(value):
            raise ValueError(f"x0 lies outside bounds: {value} is not in {written}; move it or widen them")
        if isinstance(variable, Real):
            xp = jnp if is_traced((variable, value)) else np
            value = xp.asarray(xp.clip(value.astype(space.dtype), variable.low, variable.high))
        checked.append(value)
    return checked


def _genome(space: Space, values: list[Any], xp: Any) -> Any:
    genes = [
        xp.ravel(variable.encode(value)) for variable, value in zip(space.variables, values, strict=True)
    ]
    return xp.clip(xp.concatenate(genes), 0, 1).astype(space.dtype)
