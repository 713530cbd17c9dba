"""The arguments that differ from one search of a batch to the next."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxga.checks import is_key, is_traced
from jaxga.core.function import DataSet
from jaxga.objectives.fit_options import nan_where_masked


@dataclasses.dataclass(frozen=True, eq=False)
class DataSets:
    """`args`, taken apart by `in_axes`. Only the data sets that are being searched go to the device."""

    args: tuple[Any, ...]
    mapped: dict[int, tuple[Any, list[Any]]]  # by place in args: its structure, and its shared leaves
    arrays: list[Any]  # the other leaves, with the data sets along the first axis

    @classmethod
    def of(cls, args: Any, in_axes: Any) -> "DataSets":
        args = args if isinstance(args, tuple) else (args,)
        axes = in_axes if isinstance(in_axes, tuple | list) else [in_axes] * len(args)
        if len(axes) != len(args):
            raise ValueError(
                f"in_axes must have an entry for each of the {len(args)} args, got {in_axes!r}; "
                "x has none, and a shared argument has None"
            )
        mapped, arrays = {}, {}
        for place, (arg, prefix) in enumerate(zip(args, axes, strict=True)):
            if prefix is None:
                continue
            leaves, structure = jax.tree.flatten_with_path(arg)
            shared = []
            for (path, leaf), axis in zip(leaves, _axis_of_each_leaf(prefix, arg, place), strict=True):
                shared.append(leaf if axis is None else None)
                if axis is not None:
                    name = f"args[{place}]{jax.tree_util.keystr(path)}"
                    arrays[name] = _axis_first(name, leaf, axis)
            mapped[place] = structure, shared
        _check_lengths(arrays, in_axes)
        return cls(args, mapped, list(arrays.values()))

    def __len__(self) -> int:
        return len(self.arrays[0])

    def rows(self, index: Any) -> list[Any]:
        """Of one data set, or of an array of them."""
        return [array[index] for array in self.arrays]

    def filled(self, rows: list[Any]) -> tuple[Any, ...]:
        """`args` with one data set's rows."""
        args, remaining = list(self.args), iter(rows)
        for place, (structure, shared) in self.mapped.items():
            args[place] = structure.unflatten([next(remaining) if leaf is None else leaf for leaf in shared])
        return tuple(args)

    def for_device(self, numbers: np.ndarray, traced: bool) -> DataSet:
        """A host function finds its data by their number, so only a traced one needs the rows."""
        return DataSet(numbers, [_contiguous(rows) for rows in self.rows(numbers)] if traced else [])


def _contiguous(rows: Any) -> Any:
    return rows if is_key(rows) else np.ascontiguousarray(rows)


def _axis_of_each_leaf(prefix: Any, arg: Any, place: int) -> list[int | None]:
    structure: Any
    axes, structure = jax.tree.flatten(prefix, lambda node: node is None)
    for axis in axes:
        if isinstance(axis, bool) or not isinstance(axis, int | np.integer | None):
            raise TypeError(f"in_axes must hold whole numbers and None, got {axis!r}")
    try:
        parts = structure.flatten_up_to(arg)
    except ValueError:
        raise ValueError(
            f"in_axes[{place}] must be an axis, None, or have the structure of args[{place}], got {prefix!r}"
        ) from None
    return [axis for axis, part in zip(axes, parts, strict=True) for _ in jax.tree.leaves(part)]


def _axis_first(name: str, leaf: Any, axis: int) -> Any:
    leaf = nan_where_masked(leaf)
    array = leaf if is_traced(leaf) or is_key(leaf) else np.asarray(leaf)
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(
            f"in_axes asks for axis {axis} of {name}, which has shape {array.shape}; "
            "stack the data sets in one array, or give None for an argument that they share"
        )
    axis %= array.ndim
    return array.transpose(axis, *(other for other in range(array.ndim) if other != axis))


def _check_lengths(arrays: dict[str, Any], in_axes: Any) -> None:
    if not arrays:
        raise ValueError(f"in_axes must name an axis of some array in args, got {in_axes!r}")
    (first, array), *others = arrays.items()
    for name, other in others:
        if len(other) != len(array):
            raise ValueError(
                f"in_axes finds {len(array):,} data sets in {first} but {len(other):,} in {name}; "
                "give None for an argument that they share"
            )
    if len(array) == 0:
        raise ValueError(f"in_axes finds no data sets in {first}, whose mapped axis has length 0")
