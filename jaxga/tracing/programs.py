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

from jaxga.core.function import Function
from jaxga.settings import is_tracing, own_arithmetic
from jaxga.tracing.sharding import across_mesh

# A search takes three to eight, of which one is large: about 800 of the 65,530 maps that Linux allows.
KEPT = 64
# A search that waits for the host gains nothing from the newer code generator, which takes twice as long.
_HASTY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


@dataclasses.dataclass
class _Entry:
    plain: Any
    hasty: Any | None
    memory: int | None = None

    @property
    def jitted(self) -> Any:
        # Only the outermost program may have options.
        return self.plain if self.hasty is None or is_tracing() else self.hasty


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
            entry = _store.pop(key, None) or self._new_entry(args)
            _store[key] = entry
            if len(_store) > KEPT:
                _store.popitem(last=False)
        return entry

    def _new_entry(self, args: tuple[Any, ...]) -> _Entry:
        @functools.wraps(self._function)
        def own(*args: Any) -> Any:
            return self._function(*args)

        jit = functools.partial(jax.jit, own, static_argnums=self._static)
        return _Entry(jit(), jit(compiler_options=_HASTY) if _HASTY and _leaves_the_device(args) else None)


def _leaves_the_device(args: Any) -> bool:
    parts = jax.tree.leaves(args, is_leaf=lambda part: isinstance(part, Function))
    return any(isinstance(part, Function) and not part.on_device for part in parts)


def program(*static: int) -> Callable[[Callable[..., Any]], Program]:
    """Make a function a `Program`. The arguments at the places `static` are not traced."""
    return lambda function: Program(function, static)
