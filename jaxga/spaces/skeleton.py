"""From an x0 without bounds, such as a network, to the arrays that are searched, and back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import is_traced
from jaxga.spaces.real import Real
from jaxga.spaces.variable import as_array


@dataclasses.dataclass(frozen=True, eq=False)
class Skeleton:
    """What x0 has beside float32 and float64 arrays. Within a search, a point has None in those places."""

    structure: Any
    fixed: dict[int, Any]  # the leaves that are not searched, by their places
    narrow: dict[int, Any]  # the types of those with 16 bits or fewer, which are searched in 32

    def completed(self, point: Any) -> Any:
        """The point as the user knows it. It may have leading axes."""
        searched = iter(jax.tree.leaves(point))
        leaves = [
            self.fixed[place] if place in self.fixed else next(searched)
            for place in range(self.structure.num_leaves)
        ]
        for place, dtype in self.narrow.items():
            leaves[place] = leaves[place].astype(dtype)
        return self.structure.unflatten(leaves)

    def for_rows(self, point: Any, rows: tuple[int, ...]) -> Any:
        """Likewise, with the fixed arrays repeated so that every array has these leading axes."""

        def repeated(leaf: Any) -> Any:
            xp = jnp if isinstance(leaf, jax.Array) else np
            return xp.broadcast_to(leaf, rows + leaf.shape) if rows and _is_array(leaf) else leaf

        fixed = {place: repeated(leaf) for place, leaf in self.fixed.items()}
        return dataclasses.replace(self, fixed=fixed).completed(point)


@dataclasses.dataclass(frozen=True, eq=False)
class Completing:
    """A user's function that gets completed points. A class, so that it can be sent to a worker."""

    fun: Callable[..., Any]
    skeleton: Skeleton

    def __call__(self, point: Any, *args: Any) -> Any:
        return self.fun(self.skeleton.completed(point), *args)


def without_bounds(x0: Any) -> tuple[Any, Any, Skeleton | None]:
    """Infinite bounds for x0, the part of it that is searched, and the rest if there is any."""
    if x0 is None:
        raise TypeError("give bounds, or an x0 around which to search without them")
    x0 = jax.tree.map(
        lambda node: as_array(node) * 1.0 if _is_vector(node) else node,
        x0,
        is_leaf=lambda node: _is_vector(node) or _is_model(node),
    )
    leaves, structure = jax.tree.flatten(x0)
    # A model's plain numbers are settings, such as a rate of dropout. Elsewhere they are variables.
    in_model = [_is_model(part) for part in jax.tree.leaves(x0, _is_model) for _ in jax.tree.leaves(part)]
    has_floats = any(_is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
    starts, fixed, narrow = list[Any](), {}, {}
    for place, (leaf, is_setting) in enumerate(zip(leaves, in_model, strict=True)):
        if not _is_searched(leaf, is_setting, has_floats):
            fixed[place] = leaf
            starts.append(None)
            continue
        start = as_array(leaf)
        if jnp.issubdtype(start.dtype, jnp.floating) and start.dtype.itemsize < 4:
            narrow[place], start = start.dtype, start.astype(np.float32)
        start = start * 1.0 if start.dtype.kind != "f" else start
        if not is_traced(start) and not np.isfinite(start).all():
            raise ValueError(f"x0 must be finite, got {leaf!r}")
        starts.append(start)
    if len(fixed) == len(leaves):
        raise ValueError(f"x0 must hold real numbers to be searched without bounds, got {x0!r}")
    searched = jax.tree.unflatten(structure, starts)
    bounds = jax.tree.map(_endless, searched)
    return bounds, searched, Skeleton(structure, fixed, narrow) if fixed or narrow else None


def _endless(start: Any) -> Real:
    infinity = np.array(np.inf, start.dtype)
    return Real(-infinity, infinity, start.shape)


def _is_searched(leaf: Any, is_setting: bool, has_floats: bool) -> bool:
    if not _is_array(leaf):
        return type(leaf) in (int, float) and not is_setting
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        raise TypeError(f"x0 must be real, got {leaf.dtype}; search its real and imaginary parts")
    is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf.size > 0 and (is_real or (jnp.issubdtype(leaf.dtype, jnp.integer) and not has_floats))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_vector(node: Any) -> bool:
    """A list of numbers, or of such lists of one length, is one array, as it is for SciPy."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(entry, int | float | np.number) and not isinstance(entry, bool) for entry in node):
        return True
    return all(map(_is_vector, node)) and len(set(map(np.shape, node))) == 1


def _is_model(node: Any) -> bool:
    return any(base.__module__.partition(".")[0] == "equinox" for base in type(node).__mro__)
