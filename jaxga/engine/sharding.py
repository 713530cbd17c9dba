"""Searches among a user's sharded arrays.

JAX's types can say how a value is spread over a mesh, and a loop's state must then keep its type. No
algorithm should have to care, so a program is traced without those types, and its results get them back.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxga.engine.reading import OPENED, equations
from jaxga.pytree import Module, static
from jaxga.settings import is_tracing

_REMEDY = (
    "JAX cannot run this search with these sharded types. Make the mesh with axis_types=(AxisType.Auto, ...) "
    "and use jax.vmap, or map the search with jax.shard_map(..., check_vma=False)."
)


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


def across_mesh(jitted: Callable[..., Any], args: tuple[Any, ...], leaves: list[Any]) -> Any:
    """`jitted(*args)`, also inside `shard_map`, and under `vmap` over an explicit axis."""
    context = jax.sharding.get_abstract_mesh()
    placed = _first_placed(leaves)
    mesh = _mesh(placed) if context.empty and placed is not None else context
    if not mesh.explicit_axes and not mesh.manual_axes:
        return jitted(*args)
    uses = [node for node in jax.tree.leaves(args, _is_use) if _is_use(node)]
    automatic = tuple(axis for axis in mesh.explicit_axes if not any(axis in use.spread for use in uses))
    varying = varying_axes(leaves).difference(*(use.reduced for use in uses))
    args = jax.tree.map(lambda leaf: _entering(leaf, varying), args)
    with _naming_what_works(), unchecked():
        if automatic:
            with _within(placed) if context.empty else contextlib.nullcontext():
                results = _with_automatic_axes(jitted, args, automatic)
        else:
            results = jitted(*args)
    return jax.tree.map(lambda leaf: _retyped(leaf, varying), results)


def meshes_to_trace_under(traced: Any, use: MeshUse, inputs: Any) -> list[Any]:
    """Contexts in which to trace a function again, the best first, if its search meets explicit axes.

    An operation that is kept whole keeps its types, so it should be traced as the search will be.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty and is_tracing():
        placed = _first_placed(jax.tree.leaves((inputs, traced.consts)))
        mesh = mesh if placed is None else _mesh(placed)
    if not mesh.explicit_axes or not any(map(_is_kept_whole, equations(traced.jaxpr))):
        return []
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    # The first fails for a function that closes over a value with explicit axes.
    return [mesh] if use.spread else [automatic, mesh]


def as_traced(function: Callable[..., Any], use: MeshUse, *args: Any) -> Any:
    """`function(*args)`, with those axes explicit again for which parts of its trace were made."""
    axes = tuple(axis for axis in jax.sharding.get_abstract_mesh().auto_axes if axis in use.typed)
    if not axes:
        return function(*args)
    specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, args)
    results = jax.sharding.explicit_axes(lambda *args: function(*args), axes=axes, in_sharding=specs)(*args)
    return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, PartitionSpec()), results)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which some leaf differs from one device to the next."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)]
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Trace as inside `shard_map(check_vma=False)`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        yield
        return
    # JAX offers this only for a whole shard_map, and no further one can be nested where all axes are manual.
    from jax._src.config import _check_vma

    with _check_vma(False):
        yield


def _within(array: Any) -> Any:
    """The context of an array's mesh."""
    return jax.sharding.use_abstract_mesh(_mesh(array)) if is_tracing() else jax.set_mesh(array.sharding.mesh)


@contextlib.contextmanager
def _naming_what_works() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _REMEDY in str(error) or not re.search(r"\bmesh\b|[Ss]harding|manual ax", str(error)):
            raise
        raise ValueError(f"{_REMEDY} JAX said: {error}") from error


def _is_kept_whole(equation: Any) -> bool:
    """Whether it holds a trace of its own, into which a formula does not look."""
    return equation.primitive.name not in OPENED and bool(list(jaxprs_in_params(equation.params)))


def _is_use(node: Any) -> bool:
    return isinstance(node, MeshUse)


def _with_automatic_axes(jitted: Callable[..., Any], args: tuple[Any, ...], axes: tuple[Any, ...]) -> Any:
    """JAX cannot map a `while_loop` over an explicit axis, but its compiler can over an automatic one."""
    leaves, structure = jax.tree.flatten(args)
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]

    def call(*arrays: Any) -> Any:
        given = dict(zip(places, arrays, strict=True))
        return jitted(*jax.tree.unflatten(structure, [given.get(*pair) for pair in enumerate(leaves)]))

    return jax.sharding.auto_axes(call, axes=axes, out_sharding=PartitionSpec())(*(leaves[p] for p in places))


def _mesh(array: Any) -> Any:
    return array.aval.sharding.mesh


def _first_placed(leaves: list[Any]) -> Any:
    return next((leaf for leaf in leaves if isinstance(leaf, jax.Array) and not _mesh(leaf).empty), None)


def _entering(leaf: Any, axes: frozenset[Any]) -> Any:
    """The leaf, typed as equal on all devices. If it is, its derivative is the sum of theirs."""
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    missing = axes - varying_axes(leaf)
    return _retyped(lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf, frozenset())


def _retyped(array: Any, axes: frozenset[Any]) -> Any:
    return array if varying_axes(array) == axes else _retype.bind(array, axes=axes)


# It changes only the axes along which a value is said to vary. `lax.pcast` cannot take any away.
_retype = Primitive("jaxga_retype")
_retype.def_impl(lambda array, axes: array)
_retype.def_abstract_eval(
    lambda aval, axes: aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
)
mlir.register_lowering(_retype, lambda context, array, axes: [array])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda change, array, axes: [_retyped(change, array.aval.manual_axis_type.varying)])
