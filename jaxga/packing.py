"""A pytree's small arrays, laid end to end in a few vectors.

Each array that a program takes, returns or carries has a fixed price, which is paid at every
step. Most arrays of a search's state are single numbers, for which that price exceeds their arithmetic.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxga.checks import is_key
from jaxga.pytree import Module, static


class Location(NamedTuple):
    array: int
    start: int | None  # None for a leaf that is kept as it is
    shape: tuple[int, ...]
    dtype: str


class Packed(Module):
    """`arrays` may gain leading axes, as under `vmap`, which the unpacked leaves then have too."""

    arrays: tuple[Any, ...]
    structure: Any = static()
    places: tuple[Location, ...] = static()

    @classmethod
    def of(cls, tree: Any, most: int = 1) -> "Packed":
        """Pack the leaves of up to `most` entries. NumPy arrays stay on the host."""
        leaves, structure = jax.tree.flatten(tree)
        xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        groups: dict[Any, list[Any]] = {}
        places = []
        for number, leaf in enumerate(map(xp.asarray, leaves)):
            if is_key(leaf) or leaf.size > most:
                groups[number] = [leaf]
                places.append(Location(len(groups) - 1, None, (), ""))
                continue
            carrier = "int32" if leaf.dtype in (bool, np.uint32, np.float32) else leaf.dtype.name
            members = groups.setdefault(carrier, [])
            start = sum(each.size for each in members)
            places.append(Location(list(groups).index(carrier), start, leaf.shape, leaf.dtype.name))
            members.append(_converted(leaf, carrier))
        arrays = (
            members[0] if isinstance(name, int) else _joined(members) for name, members in groups.items()
        )
        return cls(tuple(arrays), structure, tuple(places))

    def unpacked(self) -> Any:
        return jax.tree.unflatten(self.structure, map(self._leaf, self.places))

    def opened(self) -> tuple[Any, Callable[[Any], "Packed"]]:
        """The tree, and a function that packs a changed copy of it at the price of the changes alone."""
        before = list(map(self._leaf, self.places))

        def repack(tree: Any) -> Packed:
            arrays = list(self.arrays)
            for (number, start, _, dtype), old, new in zip(
                self.places, before, jax.tree.leaves(tree), strict=True
            ):
                if new is old:
                    continue
                if start is None:
                    arrays[number] = new
                else:
                    entries = _converted(lax.convert_element_type(new, dtype), arrays[number].dtype)
                    arrays[number] = _with_entries(arrays[number], start, entries)
            return self.replace(arrays=tuple(arrays))

        return jax.tree.unflatten(self.structure, before), repack

    def part(self, choose: Callable[[Any], Any]) -> Any:
        """`choose(self.unpacked())`, for a function that only picks fields."""
        numbers = choose(jax.tree.unflatten(self.structure, range(len(self.places))))
        return jax.tree.map(lambda number: self._leaf(self.places[number]), numbers)

    def _leaf(self, place: Location) -> Any:
        (_, start, shape, dtype), leaf = place, self.arrays[place.array]
        if start is None:
            return leaf
        end = start + math.prod(shape)
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(leaf.shape[:-1] + shape, dtype)
        if isinstance(leaf, np.ndarray):
            return _converted(leaf[..., start:end].reshape(leaf.shape[:-1] + shape), dtype)
        return _converted(
            lax.reshape(lax.slice_in_dim(leaf, start, end, axis=-1), leaf.shape[:-1] + shape), dtype
        )


def unpacked(tree: Any) -> Any:
    """With each `Packed` in it unpacked, so that every leaf has its own path again."""
    return jax.tree.map(lambda node: node.unpacked() if _is_packed(node) else node, tree, is_leaf=_is_packed)


def packed_like(like: Any, tree: Any) -> Any:
    """The inverse of `unpacked(like)`, for NumPy arrays that may have further leading axes."""

    def pack(node: Any, part: Any) -> Any:
        if not _is_packed(node):
            return part
        columns: list[list[Any]] = [[] for _ in node.arrays]
        for (number, start, shape, _), leaf in zip(node.places, jax.tree.leaves(part), strict=True):
            runs = leaf.shape[: leaf.ndim - len(shape)]
            own = (
                leaf
                if start is None
                else _converted(leaf.reshape(*runs, math.prod(shape)), node.arrays[number].dtype)
            )
            columns[number].append(own)
        return node.replace(
            arrays=tuple(np.concatenate(each, -1) if each[1:] else each[0] for each in columns)
        )

    return jax.tree.map(pack, like, tree, is_leaf=_is_packed)


def _is_packed(node: Any) -> bool:
    return isinstance(node, Packed)


def _converted(array: Any, dtype: Any) -> Any:
    """Convert a leaf for packing, or back. A float32 keeps its bits, so it can be packed with integers."""
    if array.dtype == dtype:
        return array
    is_float = np.float32 in (array.dtype, np.dtype(dtype))
    if isinstance(array, jax.Array):
        return (lax.bitcast_convert_type if is_float else lax.convert_element_type)(array, dtype)
    return array.view(dtype) if is_float else array.astype(dtype)


def _joined(members: list[Any]) -> Any:
    if not isinstance(members[0], jax.Array):
        return np.concatenate([member.ravel() for member in members])
    pieces = []
    for are_single, run in itertools.groupby(members, lambda member: member.shape == ()):
        alike = list(run)
        pieces += [stacked(alike)] if are_single else [member.ravel() for member in alike]
    return jnp.concatenate(pieces)


def stacked(numbers: list[Any]) -> Any:
    """`jnp.stack` for single numbers, as one kernel."""
    vector = lax.broadcast(numbers[0], (len(numbers),))
    for place, number in enumerate(numbers[1:], 1):
        vector = _with_entries(vector, place, number)
    return vector


def _with_entries(vector: Any, start: int, entries: Any) -> Any:
    entries = lax.convert_element_type(entries, vector.dtype)
    if entries.ndim:
        return jnp.concatenate([vector[:start], entries.ravel(), vector[start + entries.size :]])
    # XLA makes one kernel of a chain of these, whereas `concatenate` takes one for each number.
    return lax.select(np.arange(len(vector)) == start, lax.broadcast(entries, vector.shape), vector)
