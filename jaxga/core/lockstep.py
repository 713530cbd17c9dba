"""Control flow for runs that a `vmap`, ours or the user's, moves in lockstep.

Under `vmap`, `lax.cond` runs both branches for all. It stays a real branch if its condition is the same in
every run, as one is that these functions have gathered from all of them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

T = TypeVar("T")


def count(flags: Any) -> Array:
    """In how many runs each flag is set."""
    return _count.bind(jnp.asarray(flags).astype(np.int32))


def only_if(flag: Any, change: Callable[[T], T], tree: T) -> T:
    """`change(tree)` in the runs that have the flag. It costs nothing while none has."""
    if flag is False:
        return tree
    leaves, structure = jax.tree.flatten(tree)

    def changed(leaves: list[Array]) -> list[Array]:
        news = jax.tree.leaves(change(jax.tree.unflatten(structure, leaves)))
        return [
            old if new is old else _merge.bind(flag, jnp.asarray(new, old.dtype), old)
            for new, old in zip(news, leaves, strict=True)
        ]

    # In the other order, XLA's GPU compiler copies every array in the branch that does nothing.
    return jax.tree.unflatten(structure, lax.cond(count(flag) == 0, lambda leaves: leaves, changed, leaves))


class Deferred:
    """A function without arguments, traced once for both the shapes of its result and a branch."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._traced, self._shapes = jax.make_jaxpr(function, return_shape=True)()

    def __call__(self) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self._shapes), jaxpr_as_fun(self._traced)())

    def ignoring(self, _: Any) -> Any:
        """As the change for `only_if`."""
        return self()

    def zeros(self) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), self._shapes)


def _count_batched(arrays: Any, axes: Any) -> tuple[Array, None]:
    return _count.bind(jnp.sum(arrays[0], axes[0], dtype=np.int32)), None


def _merge_batched(arrays: Any, axes: Any) -> tuple[Array, int]:
    (size,) = {array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None}
    new, old = (
        batching.bdim_at_front(array, axis, size) for array, axis in zip(arrays[1:], axes[1:], strict=True)
    )
    if axes[0] is None:
        return _merge.bind(arrays[0], new, old), 0
    return lax.select(lax.broadcast_in_dim(arrays[0], new.shape, (0,)), new, old), 0


_count = Primitive("jaxga_count")
_count.def_impl(lambda counts: counts)
_count.def_abstract_eval(lambda counts: counts)
mlir.register_lowering(_count, lambda context, counts: [counts])
batching.primitive_batchers[_count] = _count_batched

# A `select` that only a batch needs: one run alone has the flag, or it would not be here.
_merge = Primitive("jaxga_merge")
_merge.def_impl(lambda flag, new, old: new)
_merge.def_abstract_eval(lambda flag, new, old: old)
mlir.register_lowering(_merge, lambda context, flag, new, old: [new])
batching.primitive_batchers[_merge] = _merge_batched
