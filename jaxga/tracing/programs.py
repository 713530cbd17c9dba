"""The bounded store of compiled programs.

`jax.jit` keeps all that it ever compiled for as long as the jitted function lives, and a process aborts when
those programs use up its memory maps. So each program gets a jitted function of its own, to be dropped.
"""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxga.settings import own_arithmetic
from jaxga.tracing.sharding import across_mesh

# A search takes three to eight, of which one is large: about 800 of the 65,530 maps that Linux allows.
KEPT = 64


@dataclasses.dataclass
class _Entry:
    jitted: Any
    memory: int | None = None


_store: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


class Program:
    """Like `jax.jit(function)`, for a function of a search. The programs used least recently are freed."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...] = ()) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static = function, static

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        with own_arithmetic():
            return across_mesh(self._entry(args, leaves, structure).jitted, args, leaves)

    def eval_shape(self, *args: Any) -> Any:
        with own_arithmetic():
            return self._entry(args, *jax.tree.flatten(args)).jitted.eval_shape(*args)

    def memory(self, *args: Any) -> int:
        """Compile for these arguments, and give the bytes that a call takes; 0 if the device cannot tell."""
        entry = self._entry(args, *jax.tree.flatten(args))
        if entry.memory is None:
            with own_arithmetic():
                used = entry.jitted.lower(*args).compile().memory_analysis()
            entry.memory = sum(getattr(used, f"{part}_size_in_bytes", 0) for part in ("temp", "output"))
        return entry.memory

    def _entry(self, args: tuple[Any, ...], leaves: list[Any], structure: Any) -> _Entry:
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        key = (self, structure, shapes, tuple(args[index] for index in self._static))
        with _lock:
            entry = _store.pop(key, None) or _Entry(self._jit())
            _store[key] = entry
            if len(_store) > KEPT:
                _store.popitem(last=False)
        return entry

    def _jit(self) -> Any:
        @functools.wraps(self._function)
        def own(*args: Any) -> Any:
            return self._function(*args)

        return jax.jit(own, static_argnums=self._static)


def program(*static: int) -> Callable[[Callable[..., Any]], Program]:
    """Make a function a `Program`. The arguments at the places `static` are not traced."""
    return lambda function: Program(function, static)
