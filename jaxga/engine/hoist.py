"""Turning the traced values that a function closes over into arguments, where their derivatives are seen."""

from typing import Any

import jax
import numpy as np

from jaxga.checks import is_traced
from jaxga.engine.function import JaxFunction
from jaxga.engine.traced import is_tracing
from jaxga.spaces import Space


def hoisted(function: JaxFunction, space: Space, noisy: bool) -> JaxFunction:
    """An equal function that closes over no tracer."""
    if not is_tracing():
        return function
    point = jax.eval_shape(space.decode, np.zeros(space.size, space.dtype))
    seed = np.zeros(2, np.uint32) if noisy else None
    program, shapes = jax.make_jaxpr(JaxFunction.raw, return_shape=True)(function, point, seed)
    if not is_traced(program.consts):
        return function
    jaxpr, structure = program.jaxpr, jax.tree.structure(shapes)

    def replay(point: Any, *rest: Any) -> Any:
        *keys, constants, data = rest
        inputs = jax.tree.leaves((data, point, [jax.random.key_data(key) for key in keys]))
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *inputs))

    explicit = JaxFunction.bind(replay, (list(program.consts), function.closure.data), function.role)
    return explicit.replace(footprint=function.footprint)
