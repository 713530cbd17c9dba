"""What makes a search the one it is, in a form that can be stored and compared in another process."""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.engine import estimate
from jaxga.engine.archive import Archive
from jaxga.engine.callback import HostFunction
from jaxga.engine.function import JaxFunction, is_numeric
from jaxga.engine.search import Search
from jaxga.pytree import Module
from jaxga.spaces import Space
from jaxga.stop.budget import Budget

_PROBES = 5
_PROBE_TOLERANCE = 1000  # roundings, by which another device or JAX version may differ


def identify(search: Search) -> Archive:
    """An archive with the search's settings and budgets, and its JAX functions' values at a few points."""
    evaluator, space = search.evaluator, search.evaluator.space
    settings = {
        "dtype": str(space.dtype),
        "the direction": "maximize" if evaluator.maximize else "minimize",
        "constraints": "absent" if evaluator.constraints is None else "present",
        "noisy samples": str(search.reserve // estimate.BLOCKS),
        "history": str(search.history),
    }
    archive = Archive(settings, {"max_evaluations": int(evaluator.limit)}, {})
    _describe("bounds", space.structure.unflatten(space.variables), archive)
    settings["x0 in the unit box"] = _text(None if space.start is None else np.round(space.start, 6))
    _describe("algorithm", search.algorithm, archive)
    _describe("stop", search.stop, archive)
    if isinstance(evaluator.objective, JaxFunction):
        settings["args"] = _digest(evaluator.objective.closure.merge()[1], space.dtype)
    elif isinstance(evaluator.objective, HostFunction):
        settings["args"] = _digest(evaluator.objective.binding.args, space.dtype)
    # A host function is not probed: its calls are dear, and all of them count.
    for function in (evaluator.objective, evaluator.constraints):
        if isinstance(function, JaxFunction):
            noisy = evaluator.noisy and function.role == "fun"
            archive.put(f"probes.{function.role}", _probe(function, space, noisy))
    return archive


def difference(stored: Archive, present: Archive) -> str | None:
    """The first way in which two searches differ, their budgets aside."""
    names = [name for name in present.settings | stored.settings if name != "args"]
    for name in names:
        there, here = (archive.settings.get(name, "absent") for archive in (stored, present))
        if there != here:
            return f"{name} is {there} there and {here} here"
    # Ask/tell has neither args nor functions, so these are compared only where both sides have them.
    if len({archive.settings["args"] for archive in (stored, present) if "args" in archive.settings}) > 1:
        return "args holds other data"
    for role in ("fun", "constraints"):
        values = [archive.arrays.get(f"probes.{role}") for archive in (stored, present)]
        if values[0] is not None and values[1] is not None and not _alike(values[0], values[1]):
            return f"{role} gives other values"
    return None


def _describe(name: str, tree: Any, archive: Archive) -> None:
    for path, node in jax.tree.leaves_with_path(tree, lambda node: node is None or isinstance(node, Module)):
        label = name + jax.tree_util.keystr(path)
        if not isinstance(node, Module):
            archive.settings[label] = _text(node)
            continue
        archive.settings[label] = type(node).__name__
        for field in dataclasses.fields(node):  # type: ignore[arg-type]
            part, value = f"{label}.{field.name}", getattr(node, field.name)
            if isinstance(node, Budget) and field.name == "limit":
                archive.budgets[part] = int(value)
            elif field.metadata.get("static"):
                archive.settings[part] = _text(value)
            else:
                _describe(part, value, archive)


def _text(value: Any) -> str:
    """Like `repr`, without what changes from one process or version of NumPy to the next."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, set | frozenset):
        return _text(sorted(map(_text, value)))
    if is_numeric(value):
        entries = np.ravel(value)
        if entries.size and np.all(entries == entries[0]):
            return str(entries[0])
        if entries.size <= 12:
            return f"[{', '.join(map(str, entries))}]"
        return f"{entries.size} numbers with checksum {_digest(entries, entries.dtype)}"
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _digest(tree: Any, dtype: Any) -> str:
    """A checksum of the numbers and strings in a tree. Other objects cannot be compared, and are skipped."""
    checksum = hashlib.blake2b(digest_size=8)
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, str):
            checksum.update(ascii(leaf).encode())
        elif is_numeric(leaf) or hasattr(leaf, "to_numpy"):  # a table of pandas, say
            array = np.asarray(leaf)
            if array.dtype.kind in "biufc":
                with np.errstate(over="ignore"):
                    array = array.astype({"f": dtype, "c": complex}.get(array.dtype.kind, np.int64))
                checksum.update(str(array.shape).encode() + array.tobytes())
    return checksum.hexdigest()


@jax.jit(static_argnums=2)
def _probe(function: JaxFunction, space: Space, noisy: bool) -> Array:
    # Multiples of the golden ratio spread out evenly, and need no generator whose stream might change.
    genomes = np.arange(1, _PROBES * space.size + 1).reshape(_PROBES, -1) * (5**0.5 - 1) / 2 % 1
    points = jax.vmap(space.decode)(jnp.asarray(genomes, space.dtype))
    seeds = jnp.arange(2 * _PROBES, dtype=np.uint32).reshape(_PROBES, 2) if noisy else None
    return jax.vmap(function.at)(points, seeds).astype(space.dtype)


def _alike(stored: np.ndarray, present: np.ndarray) -> bool:
    tolerance = _PROBE_TOLERANCE * np.finfo(present.dtype).eps
    sizes = np.abs(present[np.isfinite(present)])
    typical = np.median(sizes) if sizes.size else 0
    return stored.shape == present.shape and np.allclose(
        stored, present, rtol=tolerance, atol=tolerance * typical, equal_nan=True
    )
