"""The immutable pytree that every space, operator, algorithm and rule is made of."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

# A number as the user writes it, which is a traced array inside the search.
Scalar: TypeAlias = float | jax.Array
Count: TypeAlias = int | jax.Array


def static(**options: Any) -> Any:
    """Declare a field that fixes a shape or a code path, so that changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Module:
    """Subclasses are frozen dataclasses and pytrees, whose fields are leaves unless declared `static`.

    Validate in `__post_init__`. It runs when a user builds the object, not when JAX rebuilds it.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        leaves = tuple(field.name for field in fields if not field.metadata.get("static"))
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(module)
            return [values[name] for name in leaves], tuple(values[name] for name in fixed)

        def flatten_with_keys(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(module)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Module:
            module = object.__new__(cls)
            vars(module).update(zip(fixed + leaves, (*structure, *children), strict=True))
            return module

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, validated like a new object."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def added_option(**options: Any) -> Any:
    """A static field that a released class has gained. Checkpoints and sweeps ignore it while it is None."""
    return dataclasses.field(default=None, kw_only=True, metadata={"static": True, "added": True}, **options)


def added_number() -> Any:
    """Like `added_option`, for a number that may be traced."""
    return dataclasses.field(default=None, kw_only=True, metadata={"added": True})


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`jnp.where` with a scalar condition, over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def with_dtype(tree: T, dtype: Any) -> T:
    """Turn every number into an array of `dtype` or int32, so that `1`, `1.0` and arrays compile alike."""
    targets = {Scalar: dtype, Scalar | None: dtype, Count: np.int32, Count | None: np.int32}

    def convert(leaf: Any, target: Any = None) -> Any:
        if isinstance(leaf, Module):
            copy = object.__new__(type(leaf))
            for field in dataclasses.fields(leaf):  # type: ignore[arg-type]
                value = getattr(leaf, field.name)
                if not field.metadata.get("static"):
                    if isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value])):
                        raise TypeError(
                            f"{type(leaf).__name__}.{field.name} is not a number, got {value!r}; "
                            "declare the field with jaxga.static()"
                        )
                    value = walk(value, targets.get(field.type))
                vars(copy)[field.name] = value
            return copy
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if target is None and jnp.issubdtype(array.dtype, jnp.floating):
            target = dtype
        elif target is None and jnp.issubdtype(array.dtype, jnp.signedinteger):
            target = np.int32
        with np.errstate(over="ignore"):
            return array if target is None else array.astype(target)

    def walk(node: Any, target: Any) -> Any:
        return jax.tree.map(lambda leaf: convert(leaf, target), node, is_leaf=lambda x: isinstance(x, Module))

    return walk(tree, None)
