"""Whole programs in the folder of JAX's persistent cache, so that another process need not even trace them.

JAX's own entries are found only after tracing, and JAX 0.10.2 stores none that calls the host. This leans on
JAX's insides, so on any failure the program is compiled in the usual way.
"""

import contextlib
import io
import logging
import os
import pickle
import uuid
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxga.process import cpu_devices

_CALLBACK = "_wrapped_callback"  # JAX's name for each host call of a program
_TYPE = "array type"
_log = logging.getLogger("jaxga")


def folder() -> Path | None:
    """Where the user has a local cache that JAX itself does not trim."""
    config: Any = jax.config
    place = config.jax_compilation_cache_dir
    if not place or "://" in place or not config.jax_enable_compilation_cache or config.jax_disable_jit:
        return None
    return Path(place) if config.jax_compilation_cache_max_size == -1 else None


def suits(leaves: list[Any]) -> bool:
    """Whether a program with these inputs would run on the first CPU device, alone."""
    first = next(iter(cpu_devices()), None)
    default = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    placed = all(leaf.devices() == {first} for leaf in leaves if isinstance(leaf, jax.Array))
    return placed and default == first and jax.process_count() == 1 and jax.sharding.get_abstract_mesh().empty


def fetch(path: Path, function: Any, leaves: list[Any], options: Any, reply: Any) -> tuple[Any, Any] | None:
    """`function(*leaves)`, compiled to give a list of arrays, and the structure of its result.

    `reply` answers its calls to the host, if it makes any.
    """
    with contextlib.suppress(Exception):  # it is absent or damaged
        loaded = _load(zlib.decompress(path.read_bytes()), reply)
        if jax.config.jax_log_compiles:  # type: ignore[attr-defined]
            _log.warning("Persistent compilation cache hit for %r", path.name)
        return loaded
    try:
        # A program that came from JAX's cache cannot be stored again, so it is kept out of there.
        from jax._src.config import persistent_cache_min_compile_time_secs
    except ImportError:
        return None
    structures = []

    def shelved(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*leaves))
        structures.append(structure)
        return results

    with persistent_cache_min_compile_time_secs(float("inf")):
        compiled = jax.jit(shelved).lower(*leaves).compile(options)
    with contextlib.suppress(Exception):
        _write(path, zlib.compress(_dump(compiled, structures[0]), 1))
    return compiled, structures[0]


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _dump(compiled: Any, structure: Any) -> bytes:
    from jax.experimental.serialize_executable import _JaxPjrtPickler

    class Pickler(_JaxPjrtPickler):
        def persistent_id(self, part: Any) -> Any:
            if isinstance(part, jax.core.ShapedArray):  # a copy of its insides would not equal the original
                return _TYPE, part.shape, part.dtype, part.weak_type
            is_callback = callable(part) and getattr(part, "__name__", None) == _CALLBACK
            return (_CALLBACK,) if is_callback else super().persistent_id(part)

    unloaded, file = compiled._executable._unloaded_executable, io.BytesIO()
    pickle.dump(len(unloaded.host_callbacks), file)
    Pickler(file).dump(
        (unloaded, compiled._params.const_args, compiled.args_info, compiled.out_tree, structure)
    )
    return file.getvalue()


def _load(content: bytes, reply: Any) -> tuple[Any, Any]:
    from jax.experimental.serialize_executable import _JaxPjrtUnpickler

    class Unpickler(_JaxPjrtUnpickler):
        def persistent_load(self, name: Any) -> Any:
            if name[0] == _TYPE:
                return jax.core.ShapedArray(name[1], name[2], weak_type=name[3])
            if name[0] == "exec":
                return self.backend.deserialize_executable(
                    name[1], self.execution_devices, None, [reply] * calls
                )
            return reply if name[0] == _CALLBACK else super().persistent_load(name)

    if b"lapack_" in content:  # JAX finds LAPACK only when it lowers a call of it
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    file, device = io.BytesIO(content), cpu_devices()[0]
    calls = pickle.load(file)
    unloaded, constants, inputs, outputs, structure = Unpickler(file, device.client, [device]).load()
    return jax.stages.Compiled(unloaded.load(), constants, inputs, outputs), structure
