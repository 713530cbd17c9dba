"""Running a user's function under JAX's tracer, anew at each call."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import is_traced
from jaxga.settings import is_tracing, own_arithmetic
from jaxga.spaces import Space
from jaxga.tracing.arguments import Template, is_numeric
from jaxga.tracing.formula import Formula
from jaxga.tracing.meshes import MeshUse, mesh_use, meshes_to_trace_under
from jaxga.tracing.programs import program
from jaxga.tracing.reading import equations, read
from jaxga.tracing.sharding import unchecked
from jaxga.tracing.structural_key import DERIVATIVE_RULES, structural_key


class Trace(NamedTuple):
    """What a function did at one point. The first inputs of `jaxpr` are `numbers`, from its arguments."""

    jaxpr: Any
    output: Any
    numbers: list[Any]
    mesh_use: MeshUse
    context: Any  # the mesh that was set
    rows: int = 0  # of points, if the function was given a block of them

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        space: Space,
        noisy: bool,
        options: Any,
        rows: int = 0,
    ) -> "Trace":
        """Run the function's Python, which raises whatever keeps JAX from running it.

        `options` are the search's other inputs, which may tell of a mesh.
        """
        template, numbers = Template.split((fun, args), is_numeric)
        point = jax.tree.map(_plain_type, _blank_point.eval_shape(space))
        if rows:
            point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((rows, *leaf.shape), leaf.dtype), point)
        seeds = [jax.ShapeDtypeStruct((2,), np.uint32)] * noisy

        def trace(types: list[Any]) -> "Trace":
            # JAX remembers a trace by its function, so this one is new each time.
            def call(numbers: list[Any], point: Any, seeds: list[Array]) -> Any:
                fun, args = template.fill(numbers)
                return fun(point, *(jax.random.wrap_key_data(s, impl="threefry2x32") for s in seeds), *args)

            with unchecked():
                jaxpr, output = jax.make_jaxpr(call, return_shape=True)(types, point, seeds)
            use = mesh_use(jaxpr, numbers, lambda: jax.eval_shape(call, types, point, seeds))
            return cls(jaxpr, output, numbers, use, jax.sharding.get_abstract_mesh(), rows)

        first = trace(numbers)
        for mesh in meshes_to_trace_under(first.jaxpr, first.mesh_use, (numbers, space, options)):
            with contextlib.suppress(Exception), jax.sharding.use_abstract_mesh(mesh):
                return trace(
                    numbers if mesh.explicit_axes else list(map(_plain_type, map(jax.typeof, numbers)))
                )
        return first

    def formula(self) -> tuple[Formula, list[Any]]:
        """The formula and its data."""
        formula, data = read(self.jaxpr, self.numbers)
        steps = equations(self.jaxpr.jaxpr)
        makers = [step.params[name] for step in steps for name in DERIVATIVE_RULES & step.params.keys()]
        if not makers:
            return formula, data
        # Rules within a jitted solver are the same objects at each call, and take seconds to trace.
        sources = frozenset(weakref.ref(getattr(maker, "f", maker)) for maker in makers)
        known = _known_rules(formula.key, sources, tuple(map(is_traced, data)), is_tracing())
        if not known:
            with jax.sharding.use_abstract_mesh(self.context):
                known.append(_derivative_key(formula, data, self.jaxpr.in_avals[len(self.numbers) :]))
        return dataclasses.replace(formula, signature=(formula.signature, known[0])), data


@functools.lru_cache(8)
def _known_rules(*key: Hashable) -> list[Hashable]:
    """A list that is empty until the caller has worked out the entry."""
    return []


def _derivative_key(formula: Formula, data: list[Any], inputs: list[Any]) -> Hashable:
    """What tells apart functions that differ only in a `custom_jvp` or `custom_vjp` rule."""

    def total(moving: dict[int, Array], values: list[Array]) -> Array:
        values = [moving.get(place, value) for place, value in enumerate(values)]
        return _sum_of_all(formula(values[: len(data)], values[len(data) :]))

    def along(function: Callable[..., Array]) -> Callable[..., Array]:
        return lambda moving, values: jax.jvp(lambda at: function(at, values), (moving,), (moving,))[1]

    def backwards(moving: dict[int, Array], values: list[Array]) -> Array:
        return _sum_of_all(jax.grad(total)(moving, values))

    values = [*data, *map(_plain_type, inputs)]
    moving = {
        place: value
        for place, value in enumerate(values)
        if jnp.issubdtype(value.dtype, jnp.floating) and (place >= len(data) or is_traced(value))
    }
    # Either mode runs every rule, and a function may allow only one. A derivative of the optimum, which needs
    # a transformation around the search, also runs the rules within rules.
    for derivative in [along(backwards)] * is_tracing() + [backwards, along(total)]:
        with contextlib.suppress(Exception), unchecked():
            return structural_key(jax.make_jaxpr(derivative)(moving, values))
    return None  # without derivatives, the rules are never used


def _sum_of_all(tree: Any) -> Array:
    parts = [jnp.sum(part).real for part in jax.tree.leaves(tree) if jnp.issubdtype(part.dtype, jnp.inexact)]
    with own_arithmetic():
        return sum(parts, jnp.float32(0))


def _plain_type(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=getattr(array, "weak_type", False))


@program()
def _blank_point(space: Space) -> Any:
    return space.decode(jnp.zeros(space.size, space.dtype))
