"""A user's JAX function as it is at one call, applied to blocks of points."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import is_traced
from jaxga.engine.arguments import Template, is_numeric
from jaxga.engine.formula import Formula
from jaxga.engine.likeness import DERIVATIVE_RULES, likeness
from jaxga.engine.programs import program
from jaxga.engine.reading import equations, read
from jaxga.engine.sharding import MeshUse, as_traced, mesh_use, meshes_to_trace_under, unchecked
from jaxga.pytree import Module, static
from jaxga.spaces import Space


class Answer(NamedTuple):
    """A function's values on a block. `done` marks those computed; `halted` says that no more will be."""

    values: Array
    done: Array
    halted: Any = False


class Function(Module):
    """Gives one number for each point of a block: the objective, or the constraints' violation."""

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any) -> Answer:
        """`seeds` has two words for each point if the function takes a key."""
        raise NotImplementedError


class Trace(NamedTuple):
    """What a function did at one point. The first inputs of `jaxpr` are `numbers`, from its arguments."""

    jaxpr: Any
    output: Any
    numbers: list[Any]
    mesh_use: MeshUse
    context: Any  # the mesh that was set

    @classmethod
    def of(
        cls, fun: Callable[..., Any], args: tuple[Any, ...], space: Space, noisy: bool, options: Any
    ) -> "Trace":
        """Run the function's Python, which raises whatever keeps JAX from running it.

        `options` are the search's other inputs, which may tell of a mesh.
        """
        template, numbers = Template.split((fun, args), is_numeric)

        point = jax.tree.map(_plain_type, _blank_point.eval_shape(space))
        seeds = [jax.ShapeDtypeStruct((2,), np.uint32)] * noisy

        def trace(types: list[Any]) -> "Trace":
            # JAX remembers a trace by its function, so this one is new each time.
            def call(numbers: list[Any], point: Any, seeds: list[Array]) -> Any:
                fun, args = template.fill(numbers)
                return fun(point, *(jax.random.wrap_key_data(s, impl="threefry2x32") for s in seeds), *args)

            with unchecked():
                jaxpr, output = jax.make_jaxpr(call, return_shape=True)(types, point, seeds)
            use = mesh_use(jaxpr, numbers, lambda: jax.eval_shape(call, types, point, seeds))
            return cls(jaxpr, output, numbers, use, jax.sharding.get_abstract_mesh())

        first = trace(numbers)
        for mesh in meshes_to_trace_under(first.jaxpr, first.mesh_use, (numbers, space, options)):
            with contextlib.suppress(Exception), jax.sharding.use_abstract_mesh(mesh):
                return trace(
                    numbers if mesh.explicit_axes else list(map(_plain_type, map(jax.typeof, numbers)))
                )
        return first


class JaxFunction(Function):
    """Runs on the device. All its numbers are `data`: those in `args`, and those that it closes over."""

    data: list[Any]
    mesh_use: MeshUse
    args_checksum: Any  # for a checkpoint to compare, or zeros
    formula: Formula = static()
    role: str = static()  # "fun" or "constraints"
    footprint: int = static()  # bytes of the largest array in one point's evaluation

    @classmethod
    def of(cls, trace: Trace, role: str) -> "JaxFunction":
        _check_output(trace.output, role)
        formula, data = read(trace.jaxpr, trace.numbers)
        steps = list(equations(trace.jaxpr.jaxpr))
        if any(DERIVATIVE_RULES & step.params.keys() for step in steps):
            with jax.sharding.use_abstract_mesh(trace.context):
                rules = _gradient_likeness(formula, data, trace.jaxpr.in_avals[len(trace.numbers) :])
            formula = dataclasses.replace(formula, signature=(formula.signature, rules))
        arrays = [output.aval for step in steps for output in step.outvars if hasattr(output.aval, "dtype")]
        footprint = max((array.size * array.dtype.itemsize for array in arrays), default=0)
        return cls(data, trace.mesh_use, np.zeros(8, np.uint8), formula, role, footprint)

    def at(self, point: Any, seed: Array | None = None) -> Array:
        """The objective's value, or the sum of the constraints' positive parts, at one point."""
        outputs = _outputs(self, point, seed)
        if self.role == "fun":
            return jnp.reshape(outputs[0], ())
        return sum((jnp.sum(jnp.maximum(part, 0)) for part in outputs), jnp.zeros((), int))

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any) -> Answer:
        return Answer(jax.vmap(self.at)(points, seeds).astype(dtype), valid)

    def has_gradient(self, space: Space) -> bool:
        if not self.mesh_use.allows_gradient:
            return False
        try:
            _gradient_at_blank_point.eval_shape(self, space)
        except Exception:  # while loops, callbacks and integer values each fail in a way of their own
            return False
        return True


def _check_output(output: Any, role: str) -> None:
    if role == "fun":
        if not hasattr(output, "shape") or math.prod(output.shape) != 1:
            found = f"shape {output.shape}" if hasattr(output, "shape") else repr(output)
            raise ValueError(f"fun must return one scalar, got {found}; reduce it, say with jnp.sum")
    elif output is None:
        raise ValueError("constraints must return an array that is ≤ 0 where feasible, got None")
    for part in jax.tree.leaves(output):
        if jnp.issubdtype(part.dtype, jnp.complexfloating):
            raise ValueError(f"{role} must return real numbers, got {part.dtype}")
        if role == "constraints" and part.dtype == bool:
            raise ValueError("constraints must return numbers that are ≤ 0 where feasible, got booleans")


def _gradient_likeness(formula: Formula, data: list[Any], inputs: list[Any]) -> Hashable:
    """What tells apart functions that differ only in a `custom_jvp` or `custom_vjp` rule."""

    def total(moving: dict[int, Array], values: list[Array]) -> Array:
        values = [moving.get(place, value) for place, value in enumerate(values)]
        return jnp.sum(formula(values[: len(data)], values[len(data) :])[0])

    values = [*data, *map(_plain_type, inputs)]
    moving = {
        place: value
        for place, value in enumerate(values)
        if jnp.issubdtype(value.dtype, jnp.floating) and (place >= len(data) or is_traced(value))
    }
    with contextlib.suppress(Exception), unchecked():  # without a gradient, the rules are never used
        return likeness(jax.make_jaxpr(jax.grad(total))(moving, values))
    return None


def _plain_type(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=getattr(array, "weak_type", False))


@program()  # so that the formula is read once, however often a search calls it
def _outputs(function: JaxFunction, point: Any, seed: Array | None) -> list[Array]:
    return as_traced(function.formula, function.mesh_use, function.data, jax.tree.leaves((point, seed)))


@program()
def _blank_point(space: Space) -> Any:
    return space.decode(jnp.zeros(space.size, space.dtype))


@program()
def _gradient_at_blank_point(function: JaxFunction, space: Space) -> Array:
    return jax.grad(lambda genome: function.at(space.decode(genome)))(jnp.zeros(space.size, space.dtype))
