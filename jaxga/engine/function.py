"""A user's JAX function, bound to its arguments and applied to blocks of points."""

import contextlib
import functools
import hashlib
import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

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


class Constant:
    """Holds any object as static data. It is compared by value if it has a hash, else by identity.

    Data that is not a function is also compared by its content, so that a program compiled for a table or a
    settings object is not reused after that object has been changed in place.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        value, content = self.value, None
        if not callable(value) and not isinstance(value, str):
            with contextlib.suppress(Exception):  # whatever cannot be pickled fails in a way of its own
                content = hashlib.sha256(pickle.dumps(value)).digest()
        try:
            hash(value)
        except TypeError:
            return type(value), id(value), content
        return type(value), value, content

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key


class Closure(Module):
    """Any pytree, split into the leaves that are traced and the rest."""

    data: list[Any]
    rest: tuple[Constant | None, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: Any, is_data: Callable[[Any], bool]) -> "Closure":
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if is_data(leaf) else Constant(leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if is_data(leaf)], rest, structure)

    def merge(self) -> Any:
        data = iter(self.data)
        return self.structure.unflatten(next(data) if part is None else part.value for part in self.rest)


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


class JaxFunction(Function):
    """Runs on the device. Numbers in `args`, and in a callable that is a pytree, are traced."""

    closure: Closure
    role: str = static()  # "fun" or "constraints"
    footprint: int = static(default=0)  # bytes that one point's evaluation works through

    @classmethod
    def bind(cls, fun: Callable[..., Any], args: tuple[Any, ...], role: str) -> "JaxFunction":
        closure = Closure.of((fun, args), is_numeric)
        hash(closure.rest)  # notes the constants' content as it is now
        return cls(closure, role)

    def raw(self, point: Any, seed: Array | None = None) -> Any:
        """Whatever the function returns at one point."""
        return _apply(self.closure, point, seed)

    def at(self, point: Any, seed: Array | None = None) -> Array:
        """The objective's value, or the sum of the constraints' positive parts, at one point."""
        output = self.raw(point, seed)
        if self.role == "fun":
            return jnp.reshape(output, ())
        return sum((jnp.sum(jnp.maximum(part, 0)) for part in jax.tree.leaves(output)), jnp.zeros((), int))

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any) -> Answer:
        return Answer(jax.vmap(self.at)(points, seeds).astype(dtype), valid)

    def trace(self, space: Space, noisy: bool) -> Any:
        """Trace the function at one point, which raises whatever keeps JAX from running it."""
        return _at_blank_point.trace(self.closure, space, noisy)

    def checked(self, traced: Any) -> "JaxFunction":
        """Check what the traced function returns, and note how much memory it works through."""
        output = traced.out_info
        if self.role == "fun":
            if not hasattr(output, "shape") or math.prod(output.shape) != 1:
                found = f"shape {output.shape}" if hasattr(output, "shape") else repr(output)
                raise ValueError(f"fun must return one scalar, got {found}; reduce it, say with jnp.sum")
        elif output is None:
            raise ValueError("constraints must return an array that is ≤ 0 where feasible, got None")
        for part in jax.tree.leaves(output):
            if jnp.issubdtype(part.dtype, jnp.complexfloating):
                raise ValueError(f"{self.role} must return real numbers, got {part.dtype}")
            if self.role == "constraints" and part.dtype == bool:
                raise ValueError("constraints must return numbers that are ≤ 0 where feasible, got booleans")
        return self.replace(footprint=_largest_array(traced.jaxpr.jaxpr))

    def has_gradient(self, space: Space) -> bool:
        try:
            _gradient_at_blank_point.trace(self, space)
        except Exception:  # while loops, callbacks and integer values each fail in a way of their own
            return False
        return True


@jax.jit  # so that the user's Python runs once for each shape, however often a search calls it
def _apply(closure: Closure, point: Any, seed: Array | None) -> Any:
    fun, args = closure.merge()
    key = () if seed is None else (jax.random.wrap_key_data(seed, impl="threefry2x32"),)
    return fun(point, *key, *args)


@jax.jit(static_argnums=2)
def _at_blank_point(closure: Closure, space: Space, noisy: bool) -> Any:
    point = space.decode(jnp.zeros(space.size, space.dtype))
    return _apply(closure, point, jnp.zeros(2, np.uint32) if noisy else None)


@jax.jit
def _gradient_at_blank_point(function: JaxFunction, space: Space) -> Array:
    return jax.grad(lambda genome: function.at(space.decode(genome)))(jnp.zeros(space.size, space.dtype))


def _largest_array(jaxpr: Any) -> int:
    outputs = [output.aval for equation in jaxpr.eqns for output in equation.outvars]
    own = (aval.size * aval.dtype.itemsize for aval in outputs if hasattr(aval, "dtype"))
    return max([0, *own, *map(_largest_array, jax.extend.core.subjaxprs(jaxpr))])
