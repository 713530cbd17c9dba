"""The bridge from a compiled search to a host function.

The program knows the function only by a traced number, so another function reuses the program. All data
crosses as uint32 words, because JAX would cut float64 to float32 on the thread that runs the callback.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.checks import is_key
from jaxga.core.evaluator import Evaluator
from jaxga.core.function import Answer, Function
from jaxga.objectives.binding import DONE, HALTED, RECALLED, Binding
from jaxga.objectives.constraints import slots_for
from jaxga.objectives.memo import Memo
from jaxga.pytree import static
from jaxga.settings import is_tracing
from jaxga.spaces import Space
from jaxga.tracing.arguments import Template

_bindings: dict[int, Binding] = {}
_tokens = itertools.count(1)


class HostFunction(Function):
    """Calls a bound host function, for the valid points only."""

    token: Any
    traced_args: list[Any]
    slots: int = static()  # for its terms; 0 if its value is its only term
    moment: Any = None  # the run's seed and its count of evaluations, if it recalls answers

    @classmethod
    def bind(cls, binding: Binding) -> "HostFunction":
        token = next(_tokens)
        _bindings[token] = binding
        traced: list[Any] = []
        if is_tracing():
            template, traced = Template.split(binding.args, lambda leaf: isinstance(leaf, jax.core.Tracer))
            if traced:
                binding.args, binding.template = None, template
        return cls(np.uint32(token), traced, 0 if binding.role == "fun" else slots_for(binding.space.size))

    @property
    def binding(self) -> Binding:
        return _bindings[int(self.token)]

    def term_count(self, space: Space) -> int:
        return max(self.slots, 1)

    def recalling(self, run: Array, evaluations: Array) -> "HostFunction":
        return self.replace(moment=jnp.append(run, evaluations.astype(np.uint32)))

    def release(self) -> None:
        """Forget the function, once no compiled program can call it again."""
        del _bindings[int(self.token)]

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any, whole: bool) -> Answer:
        count = len(valid)
        moments = None if self.moment is None else jnp.broadcast_to(self.moment, (count, 3))
        columns, structure = jax.tree.flatten((jnp.full(count, self.token), valid, moments, points, seeds))
        request = jnp.concatenate([_to_words(column).reshape(count, -1) for column in columns], axis=1)
        layout = _Layout(
            structure,
            [(column.shape[1:], column.dtype) for column in columns],
            [(arg.shape, arg.dtype) for arg in self.traced_args],
            np.dtype(dtype),
            1 + self.slots * whole,
        )
        reply = jax.pure_callback(
            functools.partial(_serve, layout),
            jax.ShapeDtypeStruct((count, layout.reply_words), np.uint32),
            request,
            *(_to_words(arg).ravel() for arg in self.traced_args),
            vmap_method="expand_dims",
        )
        words = reply[:, 1:].reshape(count, layout.numbers, -1)
        numbers = lax.bitcast_convert_type(words, dtype).reshape(count, -1)
        terms = numbers[:, -max(self.slots, 1) :] if whole else None
        flags = reply[:, 0]
        recalled = False if self.moment is None else flags == RECALLED
        return Answer(numbers[:, 0], (flags == DONE) | recalled, jnp.any(flags == HALTED), terms, recalled)


def host_functions(evaluator: Evaluator) -> list[HostFunction]:
    """Those among the objective and the constraints."""
    return [each for each in (evaluator.objective, evaluator.constraints) if isinstance(each, HostFunction)]


@dataclasses.dataclass(eq=False)
class _Layout:
    structure: Any
    columns: list[tuple[tuple[int, ...], Any]]
    args: list[tuple[tuple[int, ...], Any]]
    dtype: np.dtype
    numbers: int  # in each point's reply, after its flag

    @property
    def reply_words(self) -> int:
        return 1 + self.numbers * self.dtype.itemsize // 4


def _to_words(array: Array) -> Array:
    if is_key(array):
        return jax.random.key_data(array)
    array = lax.stop_gradient(array)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        array = jnp.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(
        array.astype(np.float32) if array.dtype.itemsize < 4 else array, np.uint32
    )


def _from_words(words: np.ndarray, shape: tuple[int, ...], dtype: Any) -> Any:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(jax.device_put(words.reshape(*shape, -1)), dtype=dtype)
    carrier = np.float32 if dtype.itemsize < 4 else dtype
    return np.array(words, order="C").view(carrier).astype(dtype, copy=False).reshape(shape)


def _serve(layout: _Layout, request: Any, *args: Any) -> np.ndarray:
    """Answer a request, which has a leading axis for each enclosing `vmap`."""
    request, arrays = np.asarray(request), [np.asarray(arg) for arg in args]
    if all(arg.size == arg.shape[-1] for arg in arrays):  # the runs share their arguments: one block
        reply = _answer(layout, request.reshape(-1, request.shape[-1]), [arg.ravel() for arg in arrays])
        return reply.reshape(*request.shape[:-1], -1)
    batch = np.broadcast_shapes(request.shape[:-2], *(arg.shape[:-1] for arg in arrays))
    request = np.broadcast_to(request, batch + request.shape[-2:])
    arrays = [np.broadcast_to(arg, batch + arg.shape[-1:]) for arg in arrays]
    replies = [_answer(layout, request[run], [arg[run] for arg in arrays]) for run in np.ndindex(batch)]
    return np.reshape(replies, (*request.shape[:-1], -1))


def _answer(layout: _Layout, request: np.ndarray, traced_args: list[np.ndarray]) -> np.ndarray:
    reply = np.zeros((len(request), layout.reply_words), np.uint32)
    wanted = np.flatnonzero(request[:, 1])
    if len(wanted) == 0:
        return reply
    binding = _bindings[int(request[0, 0])]
    columns, start = [], 0
    for shape, dtype in layout.columns:
        end = start + int(np.prod(shape)) * max(dtype.itemsize // 4, 1)
        columns.append(_from_words(request[wanted, start:end], (len(wanted), *shape), dtype))
        start = end
    _, _, moments, points, seeds = layout.structure.unflatten(columns)
    args = binding.args
    if binding.template is not None:
        data = [_from_words(words, *spec) for words, spec in zip(traced_args, layout.args, strict=True)]
        args = binding.template.fill(data)
    values, flags = np.zeros((len(wanted), layout.numbers)), np.full(len(wanted), HALTED, np.uint32)
    work = functools.partial(binding.evaluate, points, seeds, args, values, flags)
    if moments is not None:
        runs = Memo.names(moments[:, :2], salt=b"".join(words.tobytes() for words in traced_args))
        work = functools.partial(binding.recall, runs, moments[:, 2].tolist(), points, args, values, flags)
    if binding.delegate is None:
        work()
    else:
        binding.delegate(work)
    with np.errstate(over="ignore"):
        reply[wanted, 1:] = values.astype(layout.dtype).view(np.uint32).reshape(len(wanted), -1)
    reply[wanted, 0] = flags
    return reply
