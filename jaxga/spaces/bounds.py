"""From the user's `bounds` and `x0` to a space."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import is_traced
from jaxga.settings import own_arithmetic
from jaxga.spaces.discrete import Categorical
from jaxga.spaces.real import Real
from jaxga.spaces.space import Space
from jaxga.spaces.variable import Variable, as_array

_FORMS = "(low, high) pairs such as [(0, 1), (-5, 5)], or a pytree of jaxga.Real, Integer and the like"


@own_arithmetic()
def as_space(bounds: Any, x0: Any = None, dtype: Any = None) -> Space:
    """Check `bounds` and `x0`. Genes have `dtype`, by default JAX's float, or float32 if the bounds are."""
    variables, structure = jax.tree.flatten(_as_variables(bounds), is_leaf=_is_variable)
    if dtype is None:
        ends = [end.dtype for end in jax.tree.leaves(variables) if end.dtype.kind == "f"]
        single = ends and all(end == np.float32 for end in ends)
        dtype = np.float32 if single else jax.dtypes.canonicalize_dtype(float)
    space = Space(tuple(variable.in_dtype(dtype) for variable in variables), structure, np.dtype(dtype))
    return space if x0 is None else _with_start(space, variables, x0)


def _is_variable(node: Any) -> bool:
    return isinstance(node, Variable)


def _as_variables(bounds: Any) -> Any:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return Real(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
    if isinstance(bounds, zip):
        bounds = list(bounds)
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
        raise ValueError(f"bounds must be {_FORMS}, got {bounds!r}")
    if pairs.dtype.kind not in "iuf":
        raise ValueError(f"bounds must be finite numbers, got {bounds!r}")
    return Real(pairs[:, 0], pairs[:, 1])


def _with_start(space: Space, variables: list[Variable], x0: Any) -> Space:
    try:
        values = space.structure.flatten_up_to(x0)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must have the structure of bounds, {space.structure}, got {x0!r}") from error
    xp = jnp if is_traced((variables, values)) else np
    genes, exact = [], []
    for written, variable, value in zip(variables, space.variables, values, strict=True):
        if not (isinstance(variable, Categorical) and variable.labelled):
            value = as_array(value)
            if value.shape != variable.gene_shape or value.dtype.kind not in "biuf":
                raise ValueError(f"x0 must be numbers of shape {variable.gene_shape} like bounds, got {x0!r}")
        if not is_traced((written, value)) and not written.contains(value):
            raise ValueError(f"x0 lies outside bounds: {value} is not in {written}; move it or widen them")
        if isinstance(variable, Real):
            value = xp.clip(value.astype(space.dtype), variable.low, variable.high)
        genes.append(xp.ravel(variable.encode(value)))
        exact.append(value if isinstance(variable, Real) else None)
    start = xp.clip(xp.concatenate(genes), 0, 1).astype(space.dtype)
    return space.replace(start=start, start_values=tuple(exact))
