"""A host function as a search sees it: a question for each block of points, and the reply.

A program knows the function only by a traced number, so another function reuses the program. The Python
driver passes questions and replies itself. Within a compiled loop, a callback does.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.checks import is_traced
from jaxga.core.evaluator import Evaluator
from jaxga.core.function import Answer, DataSet, Function
from jaxga.objectives.answers import HALTED, LOST, RECALLED, PointBlock, is_paid
from jaxga.objectives.binding import Binding
from jaxga.objectives.constraints import slots_for
from jaxga.objectives.memo import Memo
from jaxga.objectives.messages import Kind, from_words, send, to_words
from jaxga.objectives.residuals import GAP_COLUMNS, SUM_COLUMNS
from jaxga.pytree import static
from jaxga.settings import is_tracing
from jaxga.spaces import Space
from jaxga.tracing.arguments import Template, is_numeric

_bindings: dict[int, Binding] = {}
_tokens = itertools.count(1)


class Question(NamedTuple):
    """On the host, each array has a further leading axis for the runs that ask."""

    token: Any
    valid: Any
    points: Any
    seeds: Any
    moment: Any
    data_set: Any
    terms: Any  # whether each residual is wanted; None if the reply has no room for any terms


class Reply(NamedTuple):
    """With a row for each point."""

    numbers: Any  # its value, and then its constraints, its objectives or what is told of its residuals
    flags: Any  # what has become of it, or 0 if it was not wanted


class HostFunction(Function):
    """Calls a bound host function, for the valid points only."""

    token: Any
    traced_args: list[Any]
    slots: int = static()  # for constraints or several objectives; else 0
    squared: bool = static()  # it gives residuals
    supervised: bool = static()  # one of our drivers runs the program
    several: bool = static()  # it gives objectives
    data_set: Any = None  # its number
    # If answers are cached: the run's seed, its count of evaluations, and how many the cap leaves.
    moment: Any = None
    absolute_sigma: bool = static(default=False)
    is_examined: bool = static(default=False)
    has_reals: bool = static(default=False)  # among the variables

    can_recall: ClassVar[bool] = True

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
        if binding.fit is None:
            return bound
        return bound.replace(
            absolute_sigma=binding.fit.absolute_sigma, has_reals="real" in binding.space.kinds
        )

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

    def reading(self, data_set: DataSet) -> "HostFunction":
        return self.replace(data_set=data_set.number)

    def with_args(self, numbers: list[Any]) -> "HostFunction":
        """The numbers then travel with each question, as traced ones do."""
        if is_traced(self):
            raise TypeError("a host function takes new args only if its search is made outside jit")
        binding = self.binding
        if binding.twin is None:
            template, binding.twin = Template.split(binding.args, is_numeric)[0], next(_tokens)
            _bindings[binding.twin] = dataclasses.replace(binding, args=None, template=template, twin=None)
        like = Template.split(binding.args, is_numeric)[1]
        numbers = [jnp.asarray(new, jnp.asarray(old).dtype) for new, old in zip(numbers, like, strict=True)]
        return self.replace(token=np.uint32(binding.twin), traced_args=numbers)

    def numbers_in_args(self) -> list[Any]:
        return self.traced_args or Template.split(self.binding.args, is_numeric)[1]

    @property
    def binding(self) -> Binding:
        return _bindings[int(self.token)]

    def term_count(self, space: Space) -> int:
        return max(self.slots, 1)

    def recalling(self, run: Array, evaluations: Array, allowed: Array) -> "HostFunction":
        return self.replace(moment=jnp.append(run, jnp.stack([evaluations, allowed]).astype(np.uint32)))

    def release(self) -> None:
        """Forget the function, once no compiled program can call it again."""
        _bindings.pop(int(self.token)).dispatcher.close()

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any, terms: Any) -> Answer:
        question = self.question(points, valid, seeds, terms)
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, question))
        parts, width = [*leaves, *self.traced_args], self.width(question)
        serve = functools.partial(
            _serve_words, structure, list(map(Kind.of, parts)), width, self.is_examined, dtype
        )
        shape = len(valid), 1 + width * np.dtype(dtype).itemsize // 4
        words = send(serve, shape, *(to_words(part).ravel() for part in parts), direct=self.supervised)
        numbers = lax.bitcast_convert_type(words[:, 1:].reshape(len(valid), width, -1), dtype)
        return self.read(question, Reply(numbers.reshape(len(valid), width), words[:, 0]))

    def question(self, points: Any, valid: Array, seeds: Array | None, terms: Any) -> Question:
        return Question(self.token, valid, points, seeds, self.moment, self.data_set, terms)

    def _has_residual_terms(self, question: Question) -> bool:
        # A cached search has a `moment`. Without a local search, its cache holds only the sums of squares.
        return (
            self.squared
            and question.terms is not None
            and (self.has_reals or self.is_examined or question.moment is None)
        )

    def width(self, question: Question) -> int:
        """The numbers in each row of the reply. Residuals have their count, and a stand-in for each point."""
        terms = 1 + question.valid.shape[-1] if self._has_residual_terms(question) else self.slots
        extras = GAP_COLUMNS * self.squared + SUM_COLUMNS * self.is_examined
        return 1 + terms * (question.terms is not None) + extras

    def read(self, question: Question, reply: Reply) -> Answer:
        numbers, flags = reply
        end = numbers.shape[1] - GAP_COLUMNS * self.squared - SUM_COLUMNS * self.is_examined
        recalled = False if question.moment is None else flags == RECALLED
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
        if self._has_residual_terms(question):
            return answer._replace(terms=numbers[:, 2:], term_counts=numbers[:, 1])
        return answer if question.terms is None else answer._replace(terms=numbers[:, -max(self.slots, 1) :])


def host_functions(evaluator: Evaluator) -> list[HostFunction]:
    """Those among the objective and the constraints."""
    return [each for each in (evaluator.objective, evaluator.constraints) if isinstance(each, HostFunction)]


def serve(
    question: Question, width: int, is_examined: bool = False, traced_args: Any = (), salt: bytes = b""
) -> Reply:
    """Call the function. `salt` tells apart the runs of one seed that have different `traced_args`."""
    reply = Reply(np.zeros((*question.valid.shape, width)), np.zeros(question.valid.shape, np.uint32))
    lanes, rows = wanted = question.valid.nonzero()
    if len(rows) == 0:
        return reply
    binding = _bindings[int(question.token[0])]
    args = binding.args if binding.template is None else binding.template.fill(traced_args)
    points, seeds = jax.tree.map(lambda column: column[wanted], (question.points, question.seeds))
    data_sets = None if question.data_set is None else question.data_set[lanes]
    block = PointBlock(points, seeds, data_sets, lanes, lanes if is_examined else None, salt)
    # Residuals are worked into terms only for a block that needs them.
    wants_terms = binding.fit is not None and question.terms is not None and question.terms[lanes].any()
    is_brief = binding.fit is not None and not wants_terms and question.moment is None
    values = np.zeros((len(rows), 1 + GAP_COLUMNS if is_brief else width))
    flags = np.full(len(rows), HALTED, np.uint32)
    work = functools.partial(binding.evaluate, block, args, values, flags)
    if question.moment is not None:
        moments = question.moment[lanes]
        runs, counts = Memo.runs(moments[:, :2], data_sets, salt), moments[:, 2:].tolist()
        work = functools.partial(binding.recall, runs, counts, block, args, values, flags, wants_terms)
    if binding.delegate is None:
        work()
    else:
        binding.delegate(work)
    if is_brief:
        values = np.c_[values[:, :1], np.zeros((len(rows), width - values.shape[1])), values[:, 1:]]
    reply.numbers[wanted], reply.flags[wanted] = values, flags
    return reply


def _serve_words(
    structure: Any, kinds: list[Kind], width: int, is_examined: bool, dtype: Any, *parts: Any
) -> np.ndarray:
    """`serve` for a callback, whose parts have a leading axis for each enclosing `vmap`."""
    words, count = [np.asarray(part) for part in parts], structure.num_leaves
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in words))
    runs, spread = math.prod(batch), [np.broadcast_to(part, batch + part.shape[-1:]) for part in words]
    leaves = [
        from_words(part, (runs, *shape), name)
        for part, (shape, name) in zip(spread[:count], kinds, strict=False)
    ]

    def reply_to(rows: slice, arg_words: list[np.ndarray]) -> np.ndarray:
        args = [from_words(part, *kind) for part, kind in zip(arg_words, kinds[count:], strict=True)]
        question, salt = (
            structure.unflatten(leaf[rows] for leaf in leaves),
            b"".join(map(np.ndarray.tobytes, arg_words)),
        )
        numbers, flags = serve(question, width, is_examined, args, salt)
        with np.errstate(over="ignore"):
            return np.concatenate([flags[..., None], numbers.astype(dtype).view(np.uint32)], axis=-1)

    if all(part.size == part.shape[-1] for part in words[count:]):  # the runs share their args: one block
        replies = reply_to(slice(None), [part.ravel() for part in words[count:]])
    else:
        places = enumerate(np.ndindex(batch))
        replies = np.concatenate(
            [reply_to(slice(run, run + 1), [part[at] for part in spread[count:]]) for run, at in places]
        )
    return replies.reshape(*batch, *replies.shape[1:])
