"""What the evaluator asks of an objective or of constraints."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga.pytree import Module
from jaxga.spaces import Space


class Answer(NamedTuple):
    """A function's values on a block. `done` marks those computed; `halted` says that no more will be."""

    values: Array
    done: Array
    halted: Any = False
    terms: Array | None = None  # if asked for, a row for each point with the numbers that make up its value
    recalled: Any = False  # marks those that the run had paid for before
    term_counts: Array | None = None  # of a host function's residuals, for which `terms` only stand
    omitted: Array | None = None  # how many residuals of each point were missing and left out
    first_nan: Array | None = None  # the index of a residual that was NaN though others were not, or -1
    sums: Array | None = None  # from an `examined` function: the `ResidualSums` of the first point
    lost: Any = False  # some call timed out or its worker died, so that its true value is not known

    def padded(self, rows: int) -> "Answer":
        """With further rows that are not done."""
        spare, columns = rows - len(self.done), self._asdict()
        columns["recalled"] = jnp.broadcast_to(self.recalled, self.done.shape)
        for name in ("values", "done", "terms", "recalled", "term_counts", "omitted"):
            if spare and (column := columns[name]) is not None:
                columns[name] = jnp.pad(column, [(0, spare)] + [(0, 0)] * (column.ndim - 1))
        return Answer(**columns)


class ResidualSums(NamedTuple):
    """What a covariance needs besides the Jacobian. Slopes and bends are derivatives of half the loss.

    Missing residuals do not count. Nor does padding, which is 0 and does not change with the parameters.
    """

    residuals: Any
    squared_slopes: Any  # without a robust loss, the sum of squares
    bends: Any
    squared_bends: Any
    weights: Any  # by which the loss scales each residual's part in JᵀJ


class DataSet(NamedTuple):
    """Of a batch with `in_axes`."""

    number: Any
    rows: list[Any]  # the mapped leaves of args


class Function(Module):
    """Gives one number for each point of a block: the objective, or the constraints' violation."""

    on_device: ClassVar[bool] = False  # it is part of the compiled program, and has `at`
    can_recall: ClassVar[bool] = False

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any, terms: Any) -> Answer:
        """`seeds` has two words for each point if the function takes a key.

        The answer has room for the terms unless `terms` is None, and may leave it blank if that is False.
        """
        raise NotImplementedError

    def with_constraints(self, constraints: Any, order: Any, dtype: Any, terms: Any) -> tuple[Answer, Answer]:
        """Its answer to a `WorkOrder`, and that of the constraints wherever it has one."""
        answer = self(order.points, order.valid, order.seeds, dtype, terms)
        return answer, constraints(order.points, answer.done, None, dtype, True)

    @property
    def has_residuals(self) -> bool:
        """Whether its value is the sum of the squares of its terms."""
        return False

    @property
    def objectives(self) -> int:
        """How many of its terms are objectives in their own right, or 0. Its value is then their sum."""
        return 0

    @property
    def work(self) -> float:
        """About how many arithmetic operations a program spends on it for each point."""
        return 0

    @property
    def has_fft(self) -> bool:
        return False

    @property
    def omits(self) -> bool:
        """Whether it may leave out missing residuals."""
        return False

    @property
    def has_absolute_sigma(self) -> bool:
        """Whether its residuals are in units of their standard deviations."""
        return False

    def examined(self) -> "Function":
        """The residuals as differences need them: any loss is linear about a block's first point."""
        raise NotImplementedError

    def sums_at(self, point: Any, moving: Array) -> Array:
        """The `ResidualSums` at one point, given which residuals change with the parameters."""
        raise NotImplementedError

    def reading(self, data_set: DataSet) -> "Function":
        """The function as the search of one data set calls it."""
        return self

    def with_args(self, numbers: list[Any]) -> "Function":
        """With other values for the numbers and arrays in its `args`."""
        raise NotImplementedError

    def numbers_in_args(self) -> list[Any]:
        raise NotImplementedError

    @property
    def has_aux(self) -> bool:
        """Whether it has `aux_at`."""
        return False

    def aux_at(self, point: Any, seed: Array | None = None) -> Any:
        """What it returns at one point beside its value."""
        raise NotImplementedError

    def recalling(self, run: Array, evaluations: Array, allowed: Array) -> "Function":
        """The function as a run calls it that pays for no point twice, and for at most `allowed` now."""
        return self

    def at(self, point: Any, seed: Array | None = None) -> Array:
        """The value at one point, in a form that JAX can differentiate."""
        raise NotImplementedError

    def terms_at(self, point: Any, seed: Array | None = None) -> Array:
        """Likewise, its terms: each constraint, each residual or each objective."""
        raise NotImplementedError

    def term_count(self, space: Space) -> int:
        """How many terms an answer has."""
        raise NotImplementedError

    def has_gradient(self, space: Space) -> bool:
        return False

    def has_tangents(self, space: Space) -> bool:
        """Whether it can be differentiated in forward mode."""
        return False
