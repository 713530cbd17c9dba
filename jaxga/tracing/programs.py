"""The bounded store of compiled programs.

`jax.jit` keeps all that it ever compiled for as long as the jitted function lives, and a process aborts when
those programs use up its memory maps. So each program gets a jitted function of its own, to be dropped.
"""

import collections
import contextlib
import dataclasses
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxga.core.function import Function
from jaxga.process import check_not_forked, platform_of, share_of_memory_maps_used
from jaxga.settings import is_tracing, own_arithmetic
from jaxga.tracing import compiling, disk_cache, nonblocking
from jaxga.tracing.labels import label
from jaxga.tracing.sharding import across_mesh

KEPT = 64  # programs; a search takes three to eight
ALWAYS_KEPT = 8  # even when memory maps are scarce, so that a search does not drop its own
# One program can take more than 1,000 of the 65,530 maps that Linux usually allows.
SHARE_OF_MAPS = 0.5
# The newer code generator takes twice as long there, and makes a slower search.
_FAST_COMPILING = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# Halves XLA's compile time. Tiny operations run nearly as fast, since launching them takes longer.
# Compiled in parts, such a program could round two equal loops differently.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# Without it, a branch that is skipped still copies the arrays that it carries.
GPU_OPTIONS = {"xla_gpu_copy_insertion_use_region_analysis": True}


@dataclasses.dataclass
class _Entry:
    nested: Any
    outermost: Any  # only that program may have options
    options: dict[str, Any]
    memory: int | None = None
    has_run: bool = False
    compiling: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    # By the types of the arguments.
    executables: dict[Hashable, "Executable"] = dataclasses.field(default_factory=dict)

    @property
    def jitted(self) -> Any:
        return self.nested if is_tracing() else self.outermost


_store: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


class Executable(NamedTuple):
    """A compiled program without the look-up. It takes the arguments that are not static."""

    compiled: Any  # from a list of leaves to a list of leaves
    structure: Any  # of the result

    def __call__(self, *args: Any) -> Any:
        return jax.tree.unflatten(self.structure, self.compiled(*jax.tree.leaves(args)))


class Program:
    """Like `jax.jit(function)`, for a function of a search. The programs used least recently are freed."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[int, ...] = (),
        main: bool = False,
        differentiable: bool = False,
        unoptimized: Callable[..., bool] | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self._static, self._main, self._unoptimized = static, main, unoptimized
        self._name = function.__module__, function.__name__
        self._function = function if differentiable else functools.partial(nonblocking.call, function)

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        entry = self._entry(args, leaves, structure)
        with _working(), _without_collection(self._main and not entry.has_run):
            if not entry.has_run:  # we may have to wait while another search compiles it
                compiling.begin()
            if (stored := self._stored(entry, args)) is None:
                results = across_mesh(entry.jitted, args, leaves)
            else:
                results = stored(*self._traced(args))
        entry.has_run = True
        return results

    def eval_shape(self, *args: Any) -> Any:
        with _working():
            return self._entry(args, *jax.tree.flatten(args)).jitted.eval_shape(*args)

    def compile(self, *args: Any, traced: threading.Event | None = None) -> Any:
        """Compile for a later call with such arguments.

        `traced` is set when Python's share of the work is done. XLA's share leaves other threads free.
        """
        entry = self._entry(args, *jax.tree.flatten(args))
        with _working(), _without_collection(not entry.has_run):
            compiling.begin()
            if (folder := self._folder(args)) is not None:
                return self._compiled(entry, args, folder, traced).compiled
            lowered = entry.jitted.lower(*args)
            if traced is not None:
                traced.set()
            return lowered.compile()

    def memory(self, *args: Any) -> int:
        """Compile for these arguments, and give the bytes that a call takes; 0 if the device cannot tell."""
        entry = self._entry(args, *jax.tree.flatten(args))
        with _working():
            if entry.memory is None:
                compiling.begin()
            with entry.compiling:  # or the lanes of each core would compile it
                if entry.memory is None:
                    used = self.compile(*args).memory_analysis()
                    entry.memory = sum(
                        getattr(used, f"{part}_size_in_bytes", 0) for part in ("temp", "output")
                    )
        return entry.memory

    def _traced(self, args: tuple[Any, ...]) -> list[Any]:
        return [None if place in self._static else arg for place, arg in enumerate(args)]

    def executable(self, *args: Any, traced: threading.Event | None = None) -> Executable:
        """For a caller that will pass arguments of these types many times. `traced` is as in `compile`."""
        entry = self._entry(args, *jax.tree.flatten(args))
        with _working(), _without_collection(not entry.executables):
            return self._compiled(entry, args, self._folder(args), traced)

    def has_run(self, *args: Any) -> bool:
        return self._entry(args, *jax.tree.flatten(args)).has_run

    def waits_on_disk(self, *args: Any) -> bool:
        """Whether it has been stored, and not yet been loaded."""
        entry = self._entry(args, *jax.tree.flatten(args))
        with _working():
            folder = None if entry.executables else self._folder(args)
            return folder is not None and disk_cache.holds(folder, self._label(args))

    def _folder(self, args: tuple[Any, ...]) -> Path | None:
        """Of the disk cache, if that can hold the program."""
        if not self._main or is_tracing():
            return None
        folder = disk_cache.folder(has_user_code=any(function.on_device for function in _functions(args)))
        return folder if folder and disk_cache.suits(jax.tree.leaves(self._traced(args))) else None

    def _label(self, args: tuple[Any, ...]) -> str | None:
        leaves, structure = jax.tree.flatten(self._traced(args))
        fixed = tuple(args[place] for place in self._static)
        return label(*self._name, structure, fixed, tuple(map(jax.typeof, leaves)))

    def _stored(self, entry: _Entry, args: tuple[Any, ...]) -> Executable | None:
        folder = self._folder(args)
        return None if folder is None else self._compiled(entry, args, folder)

    def _compiled(
        self, entry: _Entry, args: tuple[Any, ...], folder: Path | None, traced: threading.Event | None = None
    ) -> Executable:
        leaves, structure = jax.tree.flatten(self._traced(args))

        def compile() -> tuple[Any, Any]:
            structures = []

            def flat(*leaves: Any) -> list[Any]:
                given = enumerate(jax.tree.unflatten(structure, leaves))
                own = (args[place] if place in self._static else arg for place, arg in given)
                results, tree = jax.tree.flatten(self._function(*own))
                structures.append(tree)
                return results

            flat.__name__ = self._name[1]
            lowered = jax.jit(flat).lower(*leaves)
            if traced is not None:
                traced.set()
            return lowered.compile(entry.options), structures[0]

        places = None if folder else [getattr(leaf, "sharding", None) for leaf in leaves]
        key = tuple(map(jax.typeof, leaves)), str(places), str(jax.config.values)
        if key not in entry.executables:
            compiling.begin()
            _free_memory_maps()
            name = folder and self._label(args)
            found = disk_cache.fetch(folder, name, compile) if folder and name else compile()
            entry.executables[key] = Executable(*found)
        return entry.executables[key]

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
            if self._main:
                _free_memory_maps()
            return self._function(*args)

        jit = functools.partial(jax.jit, own, static_argnums=self._static)
        options: dict[str, Any] = (
            _FAST_COMPILING if self._main or not all(each.on_device for each in _functions(args)) else {}
        )
        if self._unoptimized is not None and platform_of() == "cpu" and self._unoptimized(*args):
            options = options | _UNOPTIMIZED
        if self._main and platform_of() == "gpu":
            options = options | GPU_OPTIONS
        if any(function.has_fft for function in _functions(args)):  # only then, since it changes the rounding
            options = options | nonblocking.OPTIONS
        nested = jit()
        return _Entry(nested, jit(compiler_options=options) if options else nested, options)


def _free_memory_maps() -> None:
    """Before a large program is compiled or loaded, drop old ones until there is room for its code."""
    while len(_store) > ALWAYS_KEPT and share_of_memory_maps_used() > SHARE_OF_MAPS:
        with _lock:
            for key in list(_store)[: -max(len(_store) // 2, ALWAYS_KEPT)]:
                del _store[key]
        gc.collect()


@contextlib.contextmanager
def _without_collection(wanted: bool) -> Iterator[None]:
    """Tracing makes so many objects that Python's garbage collector would scan them again and again."""
    if paused := wanted and gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if paused:
            gc.enable()


@contextlib.contextmanager
def _working() -> Iterator[None]:
    with compiling.program_call(), own_arithmetic():
        yield


def _functions(args: Any) -> list[Function]:
    parts = jax.tree.leaves(args, is_leaf=lambda part: isinstance(part, Function))
    return [part for part in parts if isinstance(part, Function)]


def program(
    *static: int,
    main: bool = False,
    differentiable: bool = False,
    unoptimized: Callable[..., bool] | None = None,
) -> Callable[[Callable[..., Any]], Program]:
    """Make a function a `Program`. The arguments at the places `static` are not traced.

    `main` is for the large ones that a driver calls. They are kept from one process to the next.
    `differentiable` is for those that `jax.grad` passes through, which `nonblocking` must leave as they are.
    `unoptimized(*args)` tells whether the program has so little arithmetic that it is best compiled quickly.
    """
    return lambda function: Program(function, static, main, differentiable, unoptimized)
