"""Reading from JAX's types how arrays and functions use a mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params
from jax.sharding import AxisType, NamedSharding

from jaxga.pytree import Module, static
from jaxga.settings import is_tracing
from jaxga.tracing.reading import OPENED, equations


class MeshUse(Module):
    """What a user's function does with a mesh."""

    needs_mesh: bool = static()  # it cannot be moved to one device
    spread: frozenset[Any] = static()  # axes over which it spreads its own work
    typed: frozenset[Any] = static()  # explicit axes that the types in its custom derivatives or such name
    communicates: bool = static()  # with the other devices of an enclosing `shard_map` or `pmap`
    reduced: frozenset[Any] = static()  # axes of those along which its data varies and its value does not

    @property
    def allows_gradient(self) -> bool:
        """With a collective, each device would get the slope of its own share and go its own way.

        And JAX cannot map the derivatives that are typed for an explicit axis over that axis.
        """
        return not self.communicates and self.typed <= self.spread


def mesh_use(traced: Any, numbers: list[Any], checked_output: Callable[[], Any]) -> MeshUse:
    """`checked_output` traces the function again, with the types that `unchecked` leaves out."""
    spread: set[Any] = set()
    meshes: set[Any] = set()
    context = jax.sharding.get_abstract_mesh()
    for equation in equations(traced.jaxpr):
        types = [getattr(atom.aval, "sharding", None) for atom in (*equation.invars, *equation.outvars)]
        for part in (*types, *equation.params.values()):
            if isinstance(part, NamedSharding):
                spread.update(jax.tree.leaves(tuple(part.spec)))
        if _is_kept_whole(equation):
            meshes.update([context], (part.mesh for part in types if part is not None))
        if equation.primitive.name == "shard_map":
            spread.update(equation.params["mesh"].axis_names)
    manual = context.manual_axes
    communicates = any(getattr(effect, "name", None) in manual for effect in traced.effects)
    reduced = varying_axes((numbers, traced.consts)) if communicates else frozenset()
    if reduced:
        reduced -= varying_axes(checked_output())
    typed = frozenset(axis for mesh in meshes for axis in mesh.explicit_axes)
    needs_mesh = bool(spread) or not all(mesh.empty for mesh in meshes)
    return MeshUse(needs_mesh, frozenset(spread).difference(manual), typed, communicates, reduced)


def meshes_to_trace_under(traced: Any, use: MeshUse, inputs: Any) -> list[Any]:
    """Contexts in which to trace a function again, the best first, if its search meets explicit axes.

    An operation that is kept whole keeps its types, so it should be traced as the search will be.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty and is_tracing():
        placed = first_placed(jax.tree.leaves((inputs, traced.consts)))
        mesh = mesh if placed is None else mesh_of(placed)
    if not mesh.explicit_axes or not any(map(_is_kept_whole, equations(traced.jaxpr))):
        return []
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    # The first fails for a function that closes over a value with explicit axes.
    return [mesh] if use.spread else [automatic, mesh]


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which some leaf differs from one device to the next."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)]
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


def mesh_of(array: Any) -> Any:
    return array.aval.sharding.mesh


def first_placed(leaves: list[Any]) -> Any:
    return next((leaf for leaf in leaves if isinstance(leaf, jax.Array) and not mesh_of(leaf).empty), None)


def _is_kept_whole(equation: Any) -> bool:
    """Whether it holds a trace of its own, into which a formula does not look."""
    return equation.primitive.name not in OPENED and bool(list(jaxprs_in_params(equation.params)))
