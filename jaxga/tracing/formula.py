"""What a traced function computes, apart from the numbers that it computes with.

JAX's trace holds a function's numbers, also within its loops and branches. A formula has only slots for them,
so functions that differ in their data alone have equal formulas, and share compiled programs.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.sharding import NamedSharding

from jaxga.checks import is_key
from jaxga.tracing.structural_key import operation_key


class Step(NamedTuple):
    """A primitive of JAX's, or the name of an operation in `_COMPOUND`. Numbers name the values' slots."""

    operation: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    blocks: tuple["Block", ...] = ()
    context: Any = None  # the settings under which it was traced, such as `jax.threefry_partitionable`


class Block(NamedTuple):
    inputs: tuple[int, ...]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]


class Place(NamedTuple):
    """Where a slot's value lies in the data. Scalars are packed, since each array costs a transfer."""

    slot: int
    array: int
    entry: int | None


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """`signature` is whatever else tells it from another, such as the types of its inputs."""

    block: Block
    places: tuple[Place, ...]
    signature: Hashable

    @functools.cached_property
    def key(self) -> Hashable:
        return _key(self.block), self.places, self.signature

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Formula) and self._hash == other._hash and self.key == other.key
        )

    def __repr__(self) -> str:
        return f"Formula({len(self.block.steps)} steps)"

    def constants(self, data: Sequence[Any]) -> dict[int, Any]:
        return {slot: data[array] if at is None else data[array][at] for slot, array, at in self.places}

    def with_constants(self, data: Sequence[Any], values: dict[int, Any]) -> list[Any]:
        """The data with other values in some slots. They keep the types of those that they replace."""
        data = list(data)
        for slot, array, at in self.places:
            if slot in values:
                value, dtype = values[slot], data[array].dtype
                if not is_key(value):
                    value = jnp.asarray(value)
                    if jnp.issubdtype(value.dtype, jnp.inexact) and not jnp.issubdtype(dtype, jnp.inexact):
                        raise TypeError(f"args has {value.dtype} where the search was made with {dtype}")
                    value = value.astype(dtype)
                data[array] = value if at is None else jnp.asarray(data[array]).at[at].set(value)
        return data

    def __call__(self, data: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        return _run(self.block, self.constants(data), inputs)


@functools.lru_cache(16)
def interned(formula: Formula) -> Formula:
    """An equal formula from an earlier call, if there is one. A call then compares their keys only once."""
    return formula


def _key(block: Block) -> Hashable:
    steps = (
        (
            operation_key(step.operation, step.params, step.context),
            step.inputs,
            step.outputs,
            tuple(map(_key, step.blocks)),
        )
        for step in block.steps
    )
    return block.inputs, tuple(steps), block.outputs


def _run(block: Block, constants: dict[int, Any], inputs: Sequence[Any]) -> list[Any]:
    values = constants | dict(zip(block.inputs, inputs, strict=True))
    for step in block.steps:
        operands = [values[slot] for slot in step.inputs]
        if isinstance(step.operation, str):
            blocks = [functools.partial(_run, inner, constants) for inner in step.blocks]
            results = _COMPOUND[step.operation](operands, *blocks, **step.params)
        else:
            params = {name: _unplaced(value) for name, value in _precise_params(step.params).items()}
            with _as_traced(step.context):
                results = step.operation.bind(*operands, **step.operation.get_bind_params(params))
            results = results if step.operation.multiple_results else [results]
        values.update(zip(step.outputs, results, strict=True))
    return [values[slot] for slot in block.outputs]


@contextlib.contextmanager
def _as_traced(context: Any) -> Iterator[None]:
    """Restore an operation's settings. The mesh stays that of the search, which `sharding` has chosen."""
    mesh = jax.sharding.get_abstract_mesh()
    with context.manager, contextlib.ExitStack() as stack:
        if jax.sharding.get_abstract_mesh() != mesh:
            # JAX lets a mesh of another size be set only where there is none.
            stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
            stack.enter_context(jax.sharding.use_abstract_mesh(mesh))
        yield


def _scan(operands: list[Any], body: Any, *, fixed: int, carried: int, **options: Any) -> list[Any]:
    def once(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body([*operands[:fixed], *carry, *rows])
        return results[:carried], results[carried:]

    carry, rows = lax.scan(once, operands[fixed : fixed + carried], operands[fixed + carried :], **options)
    return [*carry, *rows]


def _while(operands: list[Any], test: Any, body: Any, *, for_test: int, for_body: int) -> list[Any]:
    start = for_test + for_body
    return lax.while_loop(
        lambda carry: test([*operands[:for_test], *carry])[0],
        lambda carry: body([*operands[for_test:start], *carry]),
        operands[start:],
    )


def _switch(operands: list[Any], *branches: Any) -> list[Any]:
    return lax.switch(operands[0], branches, operands[1:])


def _window(operands: list[Any], *, sizes: tuple[int, ...]) -> list[Any]:
    return [lax.dynamic_slice(operands[0], operands[1:], sizes, allow_negative_indices=False)]


def _fixed(operands: list[Any], *, value: Any) -> list[Any]:
    return [value]


_COMPOUND: dict[str, Any] = {
    "scan": _scan,
    "while": _while,
    "switch": _switch,
    "window": _window,
    "fixed": _fixed,
}


def _unplaced(param: Any) -> Any:
    """A value that was traced as whole on every device of some mesh can be computed anywhere."""
    return None if isinstance(param, NamedSharding) and not any(param.spec) else param


def _precise_params(params: dict[str, Any]) -> dict[str, Any]:
    """Full precision where the user chose none.

    `vmap` turns `M @ x` into a product of matrices, which a GPU would round to ten bits.
    """
    precise = {name: map_jaxprs(_precise, value) for name, value in params.items()}
    if params.get("precision", "absent") is None:
        precise["precision"] = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
    return precise


def _precise(jaxpr: Jaxpr) -> Jaxpr:
    return jaxpr.replace(eqns=[each.replace(params=_precise_params(each.params)) for each in jaxpr.eqns])


def map_jaxprs(change: Callable[[Jaxpr], Jaxpr], param: Any) -> Any:
    """An operation's parameter with each trace in it changed; the very same object if none is."""
    if isinstance(param, Jaxpr):
        return change(param)
    if isinstance(param, ClosedJaxpr):
        return param if (jaxpr := change(param.jaxpr)) is param.jaxpr else param.replace(jaxpr=jaxpr)
    if isinstance(param, tuple) and any(isinstance(part, Jaxpr | ClosedJaxpr) for part in param):
        parts = [map_jaxprs(change, part) for part in param]
        if any(new is not old for new, old in zip(parts, param, strict=True)):
            return param._make(parts) if hasattr(param, "_make") else tuple(parts)
    return param
