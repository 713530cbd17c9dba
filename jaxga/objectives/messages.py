"""What crosses between a compiled search and a host function.

All of it is uint32 words, because JAX would cut float64 to float32 on the thread that runs the callback. Each
request says how it is laid out, so one Python function serves every program, even one from another process.
"""

import functools
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxga.checks import is_key
from jaxga.process import cpu_devices

# The shape of a part, and its dtype or the name of its keys' generator.
Kind = tuple[list[int], str]


class Layout(NamedTuple):
    columns: dict[str, list[Kind]]  # of each point's row
    args: list[Kind]
    dtype: str
    numbers: int  # in each point's reply, after its flag

    @classmethod
    def of(cls, columns: dict[str, list[Array]], args: list[Array], dtype: Any, numbers: int) -> "Layout":
        kinds = {name: [_kind(part, 1) for part in parts] for name, parts in columns.items()}
        return cls(kinds, [_kind(arg, 0) for arg in args], np.dtype(dtype).name, numbers)

    def words(self) -> np.ndarray:
        text = json.dumps(self).encode()
        return np.frombuffer(text + b" " * (-len(text) % 4), np.uint32)

    @staticmethod
    @functools.lru_cache(64)
    def read(text: bytes) -> "Layout":
        return Layout(*json.loads(text))

    @property
    def reply_words(self) -> int:
        return 1 + self.numbers * np.dtype(self.dtype).itemsize // 4

    def unpacked(self, rows: np.ndarray) -> dict[str, list[np.ndarray]]:
        columns, start = {name: list[np.ndarray]() for name in self.columns}, 0
        for name, kinds in self.columns.items():
            for shape, dtype in kinds:
                end = start + math.prod(shape) * max(np.dtype(dtype).itemsize // 4, 1)
                columns[name].append(from_words(rows[:, start:end], [len(rows), *shape], dtype))
                start = end
        return columns


def _kind(array: Array, leading: int) -> Kind:
    name = f"key {jax.random.key_impl(array)}" if is_key(array) else array.dtype.name
    return list(array.shape[leading:]), name


def to_words(array: Array) -> Array:
    if is_key(array):
        return jax.random.key_data(array)
    array = lax.stop_gradient(array)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        array = jnp.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(
        array.astype(np.float32) if array.dtype.itemsize < 4 else array, np.uint32
    )


def from_words(words: np.ndarray, shape: list[int], name: str) -> Any:
    if name.startswith("key "):
        return jax.random.wrap_key_data(jax.device_put(words.reshape(*shape, -1)), impl=name[4:])
    dtype = np.dtype(name)
    carrier = np.float32 if dtype.itemsize < 4 else dtype
    return np.array(words, order="C").view(carrier).astype(dtype, copy=False).reshape(shape)


def send(serve: Callable[..., np.ndarray], width: int, *parts: Any, direct: bool) -> Array:
    """`serve(*parts)`, which gives `width` words for each row of the first part.

    Each `vmap` adds an axis to every part, of length 1 if it is not mapped. `direct` is for a program on one
    device, where the cost of `pure_callback`, which makes a JAX array of each part, can be saved.
    """
    if direct or not cpu_devices():  # `pure_callback` puts those arrays on the CPU backend
        return _send.bind(*parts, serve=serve, width=width)
    reply = jax.ShapeDtypeStruct((len(parts[0]), width), np.uint32)
    return jax.pure_callback(serve, reply, *parts, vmap_method="expand_dims")


def as_callback(serve: Callable[..., np.ndarray]) -> Callable[..., tuple[np.ndarray]]:
    """In the form in which a compiled program calls it."""

    def reply(*parts: np.ndarray) -> tuple[np.ndarray]:
        return (serve(*parts),)

    return reply


def _lowered(context: Any, *parts: Any, serve: Callable[..., np.ndarray], width: int) -> Any:
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, as_callback(serve), None, parts, *types, has_side_effect=False, returns_token=False
    )[0]


def _batched(parts: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    (size,) = {part.shape[axis] for part, axis in zip(parts, axes, strict=True) if axis is not None}
    request, *others = (
        part[None] if axis is None else jnp.moveaxis(part, axis, 0)
        for part, axis in zip(parts, axes, strict=True)
    )
    return _send.bind(jnp.broadcast_to(request, (size, *request.shape[1:])), *others, **params), 0


_send = Primitive("jaxga_send")
_send.def_impl(lambda *parts, serve, width: jnp.asarray(serve(*parts)))
_send.def_abstract_eval(lambda request, *_, serve, width: request.update(shape=(*request.shape[:-1], width)))
mlir.register_lowering(_send, _lowered, cacheable=False)
batching.primitive_batchers[_send] = _batched
