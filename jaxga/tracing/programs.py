"""The bounded store of compiled programs.

`jax.jit` keeps all that it ever compiled for as long as the jitted function lives, and a process aborts when
those programs use up its memory maps. So each program gets a jitted function of its own, to be dropped.
"""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from jaxga.core.function import Function
from jaxga.process import check_not_forked
from jaxga.settings import is_tracing, own_arithmetic
from jaxga.tracing import compiling, nonblocking, shelf
from jaxga.tracing.labels import label
from jaxga.tracing.sharding import across_mesh

# A search takes three to eight, of which one is large: about 800 of the 65,530 maps that Linux allows.
KEPT = 64
# The newer code generator takes twice as long there, and makes a slower search.
_HASTY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


@dataclasses.dataclass
class _Entry:
    nested: Any
    outermost: Any  # only that program may have options
    options: dict[str, Any]
    memory: int | None = None
    has_run: bool = False
    compiling: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    shelved: dict[Hashable, Any] = dataclasses.field(default_factory=dict)  # by the arguments' types

    @property
    def jitted(self) -> Any:
        return self.nested if is_tracing() else self.outermost


_store: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


class Program:
    """Like `jax.jit(function)`, for a function of a search. The programs used least recently are freed."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[int, ...] = (),
        main: bool = False,
        differentiable: bool = False,
    ) -> None:
        functools.update_wrapper(self, function)
        self._static, self._main = static, main
        self._name = function.__module__, function.__name__
        self._function = function if differentiable else functools.partial(nonblocking.call, function)

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        entry = self._entry(args, leaves, structure)
        with _working():
            if not entry.has_run:  # we may have to wait while another search compiles it
                compiling.begin()
            if (found := self._from_shelf(entry, args)) is None:
                results = across_mesh(entry.jitted, args, leaves)
            else:
                results = jax.tree.unflatten(found[1], found[0](*jax.tree.leaves(self._traced(args))))
        entry.has_run = True
        return results

    def eval_shape(self, *args: Any) -> Any:
        with _working():
            return self._entry(args, *jax.tree.flatten(args)).jitted.eval_shape(*args)

    def memory(self, *args: Any) -> int:
        """Compile for these arguments, and give the bytes that a call takes; 0 if the device cannot tell."""
        entry = self._entry(args, *jax.tree.flatten(args))
        with _working():
            if entry.memory is None:
                compiling.begin()
            with entry.compiling:  # or the lanes of each core would compile it
                if entry.memory is None:
                    found = self._from_shelf(entry, args)
                    used = (found[0] if found else entry.jitted.lower(*args).compile()).memory_analysis()
                    entry.memory = sum(
                        getattr(used, f"{part}_size_in_bytes", 0) for part in ("temp", "output")
                    )
        return entry.memory

    def _traced(self, args: tuple[Any, ...]) -> list[Any]:
        return [None if place in self._static else arg for place, arg in enumerate(args)]

    def _from_shelf(self, entry: _Entry, args: tuple[Any, ...]) -> tuple[Any, Any] | None:
        if not self._main or (folder := shelf.folder()) is None or is_tracing():
            return None
        leaves, structure = jax.tree.flatten(self._traced(args))
        hosted = _host_functions(args)
        if not shelf.suits(leaves) or any(function.reply is None for function in hosted):
            return None
        fixed = {place: args[place] for place in self._static}
        types = tuple((jax.typeof(leaf), getattr(leaf, "committed", False)) for leaf in leaves)
        if (key := (types, str(jax.config.values))) not in entry.shelved:

            def flat(*leaves: Any) -> Any:
                traced = jax.tree.unflatten(structure, leaves)
                return self._function(*(fixed.get(*pair) for pair in enumerate(traced)))

            compiling.begin()
            name = label(*self._name, structure, tuple(fixed.values()), types)
            options, reply = entry.options, hosted[0].reply if hosted else None
            entry.shelved[key] = name and shelf.fetch(folder / f"jaxga-{name}", flat, leaves, options, reply)
        return entry.shelved[key]

    def _entry(self, args: tuple[Any, ...], leaves: list[Any], structure: Any) -> _Entry:
        check_not_forked()
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        key = (self, structure, shapes, tuple(args[index] for index in self._static))
        with _lock:
            entry = _store.pop(key, None) or self._new_entry(args)
            _store[key] = entry
            if len(_store) > KEPT:
                _store.popitem(last=False)
        return entry

    def _new_entry(self, args: tuple[Any, ...]) -> _Entry:
        @functools.wraps(self.__wrapped__)  # type: ignore[attr-defined]
        def own(*args: Any) -> Any:
            compiling.begin()
            return self._function(*args)

        jit = functools.partial(jax.jit, own, static_argnums=self._static)
        options = _HASTY if self._main or _host_functions(args) else {}
        if any(function.has_fft for function in _functions(args)):  # only then, since it changes the rounding
            options = options | nonblocking.OPTIONS
        nested = jit()
        return _Entry(nested, jit(compiler_options=options) if options else nested, options)


@contextlib.contextmanager
def _working() -> Iterator[None]:
    with compiling.program_call(), own_arithmetic():
        yield


def _functions(args: Any) -> list[Function]:
    parts = jax.tree.leaves(args, is_leaf=lambda part: isinstance(part, Function))
    return [part for part in parts if isinstance(part, Function)]


def _host_functions(args: Any) -> list[Function]:
    return [function for function in _functions(args) if not function.on_device]


def program(
    *static: int, main: bool = False, differentiable: bool = False
) -> Callable[[Callable[..., Any]], Program]:
    """Make a function a `Program`. The arguments at the places `static` are not traced.

    `main` is for the large ones that a driver calls. They are kept from one process to the next.
    `differentiable` is for those that `jax.grad` passes through, which `nonblocking` must leave as they are.
    """
    return lambda function: Program(function, static, main, differentiable)
