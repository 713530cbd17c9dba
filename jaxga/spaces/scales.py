"""The size of the first steps from x0: the user's `scale`, or one that suits the numbers in x0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import is_traced
from jaxga.spaces.variable import Variable, as_array

_FEW = 32  # variables; so few are taken for parameters with units of their own, and more for weights
_SHARE_OF_PARAMETER, _SHARE_OF_WEIGHTS = 0.5, 0.6
_ZERO_WEIGHTS = 0.4  # the size that is assumed for weights that are all zero
_OTHER_UNITS = 100  # an array that differs from the typical size by this factor keeps its own


def given_scales(scale: Any, structure: Any, variables: list[Variable]) -> list[Any]:
    """An array for each variable, from a number or a prefix of the point."""
    if structure.num_nodes == 1 and isinstance(scale, list | tuple):
        scale = as_array(scale)
    try:
        whole = jax.tree.broadcast(scale, structure.unflatten(range(len(variables))))
        parts = [as_array(part) for part in structure.flatten_up_to(whole)]
        for part, variable in zip(parts, variables, strict=True):
            np.broadcast_to(np.zeros(part.shape, bool), variable.gene_shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"scale must be a number, or a pytree of them that is a prefix of x0, got {scale!r}"
        ) from error
    for part in parts:
        if part.dtype.kind not in "iuf" or not (is_traced(part) or np.all((part > 0) & np.isfinite(part))):
            raise ValueError(f"scale must be positive and finite, got {scale!r}")
    return [part * 1.0 for part in parts]


def default_scales(starts: list[Any]) -> list[Any]:
    """A scale for each array of x0. A search adapts its steps, so only the order of magnitude matters."""
    xp = jnp if is_traced(starts) else np
    if sum(start.size for start in starts) <= _FEW:
        return [_SHARE_OF_PARAMETER * xp.where(start == 0, 1, xp.abs(start)) for start in starts]
    # One size for all layers lets biases and a last layer that start near zero move as fast as the rest.
    sizes = xp.stack([_root_mean_square(start, xp) for start in starts])
    counts = np.array([start.size for start in starts], sizes.dtype) * (sizes > 0)
    logs = xp.log(xp.where(sizes > 0, sizes, 1))
    typical = xp.where(
        counts.any(), xp.exp(xp.sum(counts * logs) / xp.maximum(counts.sum(), 1)), _ZERO_WEIGHTS
    )
    is_apart = (sizes > 0) & (xp.abs(logs - xp.log(typical)) > np.log(_OTHER_UNITS))
    return [xp.asarray(_SHARE_OF_WEIGHTS * size) for size in xp.where(is_apart, sizes, typical)]


def _root_mean_square(values: Any, xp: Any) -> Any:
    largest = xp.max(xp.abs(values))
    return largest * xp.sqrt(xp.mean((values / xp.where(largest > 0, largest, 1)) ** 2))
