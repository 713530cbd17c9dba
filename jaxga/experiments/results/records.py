"""Results as plain data, for JSON."""

import math
from typing import Any

import jax


def jsonable(value: Any) -> Any:
    """Lists, dicts, numbers and text. A number that strict JSON lacks, such as infinity, becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): jsonable(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(part) for part in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else repr(value)


def rows(tree: Any) -> list[Any]:
    """Each run's part of a pytree, such as a batch's `x`."""
    leaves, structure = jax.tree.flatten(tree)
    return [jsonable(jax.tree.unflatten(structure, parts)) for parts in zip(*leaves, strict=True)]
