"""Dividing a block of points among devices, each of which holds the whole search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxga.core.function import Answer
from jaxga.core.request import Answers, WorkOrder

AXIS = "jaxga_points"


def split(
    mesh: Mesh, measure: Callable[[Any, WorkOrder], Answers], functions: Any, order: WorkOrder
) -> Answers:
    """`measure(functions, order)`, of which each device does an equal share. All get all the answers."""
    count = len(order.valid)
    share = -(-count // mesh.size)

    def gathered(rows: Any) -> Any:
        return lax.all_gather(rows, AXIS, tiled=True)[:count]

    def whole(answer: Answer | None, valid: Any) -> Any:
        if answer is None:
            return None
        values, terms, omitted = jax.tree.map(gathered, (answer.values, answer.terms, answer.omitted))
        first_nan = None if answer.first_nan is None else lax.all_gather(answer.first_nan, AXIS)[0]
        return Answer(values, valid, terms=terms, omitted=omitted, first_nan=first_nan)

    def on_each_device(functions: Any, order: WorkOrder) -> Any:
        # Where the block does not divide evenly its last point is repeated, since any other might be invalid.
        rows = jnp.minimum(lax.axis_index(AXIS) * share + jnp.arange(share), count - 1)
        answers = measure(functions, jax.tree.map(lambda column: column[rows], order))
        return Answers(whole(answers.objective, order.valid), whole(answers.constraints, order.valid))

    # Nothing enters or leaves in parts, so the compiler has no reason to divide the algorithm's own work.
    return on_all(mesh, on_each_device)(functions, order)


def on_all(mesh: Mesh, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as each device runs it, with arguments and results that are the same on all."""
    return jax.shard_map(
        function, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False
    )
