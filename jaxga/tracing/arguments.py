"""Taking some leaves out of a user's arguments, and putting others in their place."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

_Rebuild = Callable[[Iterator[Any]], Any]


@dataclasses.dataclass(frozen=True)
class Template:
    """Arguments with gaps. Unlike a pytree's structure, it keeps a dict's order and takes any keys.

    A part without a gap stays the very object that it was.
    """

    _rebuild: _Rebuild

    @classmethod
    def split(cls, tree: Any, wanted: Callable[[Any], bool]) -> tuple["Template", list[Any]]:
        taken: list[Any] = []
        return cls(_split(tree, wanted, taken)), taken

    def fill(self, leaves: Sequence[Any]) -> Any:
        return self._rebuild(iter(leaves))


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


def with_fixed_sizes(fun: Any) -> Any:
    """`fun`, with the Python integers of its `Partial`s kept from tracing, so that they can set shapes."""

    def has_integers(node: Any) -> bool:
        keywords = node.keywords if isinstance(node, jax.tree_util.Partial) else {}
        return bool(Template.split(keywords, lambda leaf: isinstance(leaf, int))[1])

    template, found = Template.split(fun, has_integers)
    return template.fill([lambda *args, inner=inner: inner(*args) for inner in found])


def named_leaves(name: str, tree: Any) -> Iterator[tuple[str, Any]]:
    """Each leaf with its path, such as `args[0]['time']`. A dict may have any keys."""
    if isinstance(tree, dict):
        children = [(f"[{key!r}]", child) for key, child in tree.items()]
    elif jax.tree_util.is_tree_node(type(tree)):
        pairs = jax.tree.leaves_with_path(tree, is_leaf=lambda child: child is not tree)
        children = [(jax.tree_util.keystr(path), child) for path, child in pairs]
    else:
        yield name, tree
        return
    for step, child in children:
        yield from named_leaves(name + step, child)


def _split(node: Any, wanted: Callable[[Any], bool], taken: list[Any]) -> _Rebuild:
    before = len(taken)
    if wanted(node):
        taken.append(node)
        return next
    children, join = _open(node)
    parts = [_split(child, wanted, taken) for child in children]
    if len(taken) == before:
        return lambda leaves: node
    return lambda leaves: join([part(leaves) for part in parts])


def _open(node: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """A node's children, of which a leaf has none, and how to make such a node from others."""
    if not jax.tree_util.is_tree_node(type(node)):
        return [], list
    if not isinstance(node, dict) or type(node).__module__ not in ("builtins", "collections"):
        children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        return children, functools.partial(jax.tree.unflatten, structure)
    emptied, keys = copy.copy(node), list(node)
    emptied.clear()

    def join(values: list[Any]) -> Any:
        joined = copy.copy(emptied)
        joined.update(zip(keys, values, strict=True))
        return joined

    return list(node.values()), join
