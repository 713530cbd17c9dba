"""The bridge from a compiled search to a host function.

The program knows the function only by a traced number, so another function reuses the program.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.core.evaluator import Evaluator
from jaxga.core.function import Answer, DataSet, Function
from jaxga.objectives.answers import HALTED, LOST, RECALLED, Block, is_paid
from jaxga.objectives.binding import Binding
from jaxga.objectives.constraints import slots_for
from jaxga.objectives.memo import Memo
from jaxga.objectives.messages import Layout, as_callback, from_words, send, to_words
from jaxga.objectives.residuals import GAP_COLUMNS, SUM_COLUMNS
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
    slots: int = static()  # for constraints or several objectives; else 0
    squared: bool = static()  # it gives residuals
    supervised: bool = static()  # one of our drivers runs the program
    several: bool = static()  # it gives objectives
    data_set: Any = None  # its number
    moment: Any = None  # the run's seed and its count of evaluations, if it recalls answers
    absolute_sigma: bool = static(default=False)
    is_examined: bool = static(default=False)

    @classmethod
    def bind(cls, binding: Binding) -> "HostFunction":
        token = next(_tokens)
        _bindings[token] = binding
        traced: list[Any] = []
        if is_tracing():
            template, traced = Template.split(binding.args, lambda leaf: isinstance(leaf, jax.core.Tracer))
            if traced:
                binding.args, binding.template = None, template
        role, supervised = binding.role, binding.delegate is not None
        slots = binding.objectives.slots if binding.objectives else 0
        slots = slots_for(binding.space.size) if role == "constraints" else slots
        bound = cls(np.uint32(token), traced, slots, role == "residuals", supervised, role == "objectives")
        return bound.replace(absolute_sigma=binding.fit is not None and binding.fit.absolute_sigma)

    @property
    def objectives(self) -> int:
        return self.slots * self.several

    @property
    def has_residuals(self) -> bool:
        return self.squared

    @property
    def omits(self) -> bool:
        return self.squared  # any call may return a masked array

    @property
    def has_absolute_sigma(self) -> bool:
        return self.absolute_sigma

    def examined(self) -> "HostFunction":
        return self.replace(is_examined=True)

    @property
    def reply(self) -> Callable[..., Any] | None:
        return as_callback(serve) if self.supervised else None

    def reading(self, data_set: DataSet) -> "HostFunction":
        return self.replace(data_set=data_set.number)

    @property
    def binding(self) -> Binding:
        return _bindings[int(self.token)]

    def term_count(self, space: Space) -> int:
        return max(self.slots, 1)

    def recalling(self, run: Array, evaluations: Array) -> "HostFunction":
        return self.replace(moment=jnp.append(run, evaluations.astype(np.uint32)))

    def release(self) -> None:
        """Forget the function, once no compiled program can call it again."""
        _bindings.pop(int(self.token)).dispatcher.close()

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any, whole: bool) -> Answer:
        count = len(valid)
        shared = {"token": self.token, "moments": self.moment, "data_sets": self.data_set}
        shared["examined"] = np.uint32(1) if self.is_examined else None
        columns = {"valid": [valid], "points": jax.tree.leaves(points), "seeds": jax.tree.leaves(seeds)}
        for name, value in shared.items():
            columns[name] = [] if value is None else [jnp.broadcast_to(value, (count, *jnp.shape(value)))]
        # After its value, a point has its constraints, or its number of residuals and their stand-ins.
        spanned = whole and self.squared and self.moment is None  # recalled answers have only their sums
        width = 1 + count if spanned else self.slots
        end = 1 + width * whole
        extras = GAP_COLUMNS * self.squared + SUM_COLUMNS * self.is_examined
        layout = Layout.of(columns, self.traced_args, dtype, end + extras)
        parts = [to_words(part).reshape(count, -1) for parts in columns.values() for part in parts]
        args = [to_words(arg).ravel() for arg in self.traced_args]
        request = jnp.concatenate(parts, axis=1)
        reply = send(serve, layout.reply_words, request, layout.words(), *args, direct=self.supervised)

        words, flags = reply[:, 1:].reshape(count, layout.numbers, -1), reply[:, 0]
        numbers = lax.bitcast_convert_type(words, dtype).reshape(count, -1)
        recalled = False if self.moment is None else flags == RECALLED
        halted, lost = jnp.any(flags == HALTED), jnp.any(flags == LOST)
        answer = Answer(numbers[:, 0], is_paid(flags) | recalled, halted, recalled=recalled, lost=lost)
        if self.squared:  # a recalled answer from an older checkpoint has negative numbers there
            omitted, first_nan = (
                numbers[:, -2].clip(0),
                jnp.max(numbers[:, -1], where=answer.done, initial=-1),
            )
            sums = numbers[0, end:-GAP_COLUMNS] if self.is_examined else None
            answer, numbers = (
                answer._replace(omitted=omitted, first_nan=first_nan, sums=sums),
                numbers[:, :end],
            )
        if spanned:
            return answer._replace(terms=numbers[:, 2:], term_counts=numbers[:, 1])
        return answer._replace(terms=numbers[:, -max(self.slots, 1) :]) if whole else answer


def host_functions(evaluator: Evaluator) -> list[HostFunction]:
    """Those among the objective and the constraints."""
    return [each for each in (evaluator.objective, evaluator.constraints) if isinstance(each, HostFunction)]


def serve(request: Any, described: Any, *args: Any) -> np.ndarray:
    """Answer a request, which has a leading axis for each enclosing `vmap`."""
    layout = Layout.read(np.asarray(described).tobytes())
    request, arrays = np.asarray(request), [np.asarray(arg) for arg in args]
    if all(arg.size == arg.shape[-1] for arg in arrays):  # the runs share their arguments: one block
        return _answer(layout, request, [arg.ravel() for arg in arrays])
    batch = np.broadcast_shapes(request.shape[:-2], *(arg.shape[:-1] for arg in arrays))
    request = np.broadcast_to(request, batch + request.shape[-2:])
    arrays = [np.broadcast_to(arg, batch + arg.shape[-1:]) for arg in arrays]
    replies = [_answer(layout, request[run], [arg[run] for arg in arrays]) for run in np.ndindex(batch)]
    return np.reshape(replies, (*request.shape[:-1], -1))


def _answer(layout: Layout, request: np.ndarray, traced_args: list[np.ndarray]) -> np.ndarray:
    replies = np.zeros((*request.shape[:-1], layout.reply_words), np.uint32)
    rows, reply = request.reshape(-1, request.shape[-1]), replies.reshape(-1, layout.reply_words)
    wanted = rows[:, 0].nonzero()[0]
    if len(wanted) == 0:
        return replies
    columns = layout.unpacked(rows[wanted])
    binding = _bindings[int(columns["token"][0][0])]
    args = binding.args
    if binding.template is not None:
        data = [from_words(words, *kind) for words, kind in zip(traced_args, layout.args, strict=True)]
        args = binding.template.fill(data)
    seeds, data_sets, moments, examined = (
        next(iter(columns[name]), None) for name in ("seeds", "data_sets", "moments", "examined")
    )
    block = Block(
        binding.space.structure.unflatten(columns["points"]),
        seeds,
        data_sets,
        wanted // request.shape[-2],
        examined,
    )
    values, flags = np.zeros((len(wanted), layout.numbers)), np.full(len(wanted), HALTED, np.uint32)
    work = functools.partial(binding.evaluate, block, args, values, flags)
    if moments is not None:
        owners = moments[:, :2] if data_sets is None else np.c_[moments[:, :2], data_sets]
        runs = Memo.names(owners, salt=b"".join(words.tobytes() for words in traced_args))
        work = functools.partial(binding.recall, runs, moments[:, 2].tolist(), block, args, values, flags)
    if binding.delegate is None:
        work()
    else:
        binding.delegate(work)
    with np.errstate(over="ignore"):
        reply[wanted, 1:] = values.astype(layout.dtype, copy=False).view(np.uint32)
    reply[wanted, 0] = flags
    return replies
