"""Float64 arithmetic inside a program that otherwise runs in float32.

`jax.enable_x64` alone is not enough. A backward pass, or a `vmap` of something already traced (a jitted
function, the body of a loop), rebuilds the operations after the block has ended, and rounds them to float32.
So the computation is sealed, with rules for both transformations that enter the block again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxga.checks import is_traced
from jaxga.pytree import Module
from jaxga.settings import own_arithmetic


class Exact(Module):
    """A float64 array as pairs of uint32, which JAX passes on unrounded in float32 mode."""

    bits: Any


def exact(array: jax.Array) -> Exact:
    """Mark a result that `in_float64` must not round."""
    return Exact(lax.bitcast_convert_type(array, jnp.uint32))


def unrounded(value: Any) -> Any:
    """A number or an array in a form that keeps all its digits through `jit` and `vmap`."""
    if _is_exact(value):
        return value
    if is_traced(value):
        return jnp.asarray(value, float)
    return Exact(np.array(value, np.float64, order="C")[..., None].view(np.uint32))


@own_arithmetic()
def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on float64 arrays, and round the floats it returns to the caller's precision.

    Derivatives are taken in float64 too, as whole Jacobians, so they suit functions with few outputs.
    `function` must not close over traced values.
    """
    return _differentiable(function, jnp.result_type(float), *map(unrounded, arguments))


def _differentiable(function: Callable[..., Any], dtype: Any, *arguments: Any) -> Any:
    def rounded(*arguments: Any) -> Any:
        return _rounded(function(*_widened(arguments)), dtype)

    @jax.custom_jvp
    def call(*arguments: Any) -> Any:
        return _batchable(rounded, *arguments)

    @partial(call.defjvp, symbolic_zeros=True)
    @own_arithmetic()
    def call_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, Exact | SymbolicZero)]
        with_jacobians = jax.jacrev(lambda *arguments: (function(*arguments),) * 2, moving, has_aux=True)
        jacobians, result = _differentiable(with_jacobians, dtype, *primals)

        def change(leaf: jax.Array, parts: Any) -> Any:
            terms = (
                part * jnp.broadcast_to(tangents[i], part.shape)
                for i, part in zip(moving, parts, strict=True)
            )
            return sum(term.reshape(*leaf.shape, -1).sum(axis=-1) for term in terms)

        return result, jax.tree.map(change, result, jacobians)

    return call(*arguments)


def _batchable(function: Callable[..., Any], *arguments: Any) -> Any:
    @custom_vmap
    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True), own_arithmetic():
            return function(*arguments)

    @call.def_vmap
    def call_batched(_: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        axes = [0 if any(jax.tree.leaves(flags)) else None for flags in batched]
        result = _batchable(jax.vmap(function, axes), *arguments)
        return result, jax.tree.map(lambda _: True, result)

    return call(*arguments)


def _widened(arguments: tuple[Any, ...]) -> list[jax.Array]:
    return [
        lax.bitcast_convert_type(a.bits, jnp.float64) if _is_exact(a) else a.astype(jnp.float64)
        for a in arguments
    ]


def _rounded(result: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, result)


def _is_exact(value: Any) -> bool:
    return isinstance(value, Exact)
