"""Integer, categorical, binary and permutation variables."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import MAX_COUNT, check_size, is_traced
from jaxga.pytree import added_option, static
from jaxga.spaces.variable import Variable, as_shape, check_log, settle_interval

_SPARE_LEVELS = 1.25  # so that rounding skips no number on a logarithmic scale


def to_level(genes: Array, count: Any) -> Array:
    """Which of `count` equal parts of [0, 1] each gene lies in."""
    return jnp.clip(jnp.floor(genes * count).astype(np.int32), 0, count - 1)


def from_level(level: Any, count: Any) -> Any:
    """The middle of a level's part of [0, 1]."""
    return (level + 0.5) / count


class Integer(Variable):
    """Whole numbers from `low` to `high`, both included, as int32.

    With a `step`, they are `low`, `low + step` and so on, up to `high`. With `log=True`, every decade gets
    the same attention.
    """

    low: Any
    high: Any
    shape: Any = static(default=())
    step: int | None = added_option()
    log: bool | None = added_option()

    kind: ClassVar[str] = "integer"

    def __post_init__(self) -> None:
        settle_interval(self)
        for end in (self.low, self.high):
            if not is_traced(end) and np.any((end != np.floor(end)) | (np.abs(end) > MAX_COUNT)):
                raise ValueError(f"bounds of Integer must be whole numbers that fit int32, got {end}")
        if self.step is not None:
            check_size("step", self.step, high=MAX_COUNT)
        vars(self).update(low=self.low.astype(np.int32), high=self.high.astype(np.int32))
        vars(self).update(step=None if self.step in (None, 1) else int(self.step), log=bool(self.log) or None)
        check_log(self)

    def decode(self, genes: Array) -> Array:
        level = to_level(genes, levels := self.levels())
        if not self.log:
            return self.low + (level if self.step is None else level * self.step)
        start, span = (jnp.asarray(part, genes.dtype) for part in self._logarithms())
        value = jnp.exp(
            start + span * from_level(level.astype(genes.dtype), jnp.asarray(levels, genes.dtype))
        )
        return jnp.clip(jnp.round(value).astype(np.int32), self.low, self.high)

    def encode(self, value: Any) -> Any:
        if not self.log:
            return from_level((value - self.low) // (self.step or 1), self.levels())
        xp, (start, span) = jnp if is_traced((self, value)) else np, self._logarithms()
        return from_level(xp.floor((xp.log(value) - start) / span * self.levels()), self.levels())

    def contains(self, value: Any) -> bool:
        is_on_grid = (value - self.low.astype(float)) % (self.step or 1) == 0
        return bool(np.all((self.low <= value) & (value <= self.high) & is_on_grid))

    def levels(self) -> Any:
        """On a logarithmic scale, the levels are so fine that even the highest number has one to itself."""
        if not self.log:
            return (self.high - self.low) // (self.step or 1) + 1
        return self.level_count().astype(np.int32)

    def level_count(self) -> Any:
        """The levels as floats, which cannot overflow."""
        xp = jnp if is_traced(self) else np
        if not self.log:
            return (self.high * 1.0 - self.low) // (self.step or 1) + 1
        return xp.where(self.low == self.high, 1, xp.ceil(_SPARE_LEVELS * self._logarithms()[1] * self.high))

    def _logarithms(self) -> tuple[Any, Any]:
        """Where the numbers that round to `low` begin, and how far it is to the end of those of `high`."""
        xp = jnp if is_traced(self) else np
        return xp.log(self.low - 0.5), xp.log1p((self.high - self.low + 1.0) / (self.low - 0.5))

    def in_dtype(self, dtype: Any) -> Self:
        if not is_traced(self):
            _check_levels(self, self.level_count(), dtype)
            if np.any(self.high.astype(float) - self.low > MAX_COUNT):
                raise ValueError(
                    f"bounds of Integer span more than int32 holds, got ({self.low}, {self.high})"
                )
        return self


def _check_levels(variable: Any, count: Any, dtype: Any) -> None:
    if np.any(count > (most := min(2 ** (np.finfo(dtype).nmant - 1), MAX_COUNT))):
        name, remedy = ("Integer", "use Real") if isinstance(variable, Integer) else ("Real", "drop the step")
        raise ValueError(
            f"bounds of {name} span more than the {most:,} values that {np.dtype(dtype)} genes tell "
            f"apart, got ({variable.low}, {variable.high}); narrow them, enable float64 or {remedy}"
        )


class Stepped(Variable):
    """A `Real` with a step, as it is searched: `count` ordered values, like those of an integer."""

    low: Any
    high: Any
    count: Any
    step: float = static()
    shape: Any = static()

    kind: ClassVar[str] = "integer"

    @classmethod
    def of(cls, real: Any, dtype: Any) -> "Stepped":
        count = (real.high - real.low) / real.step // 1 + 1
        if not is_traced(real):  # 0.3 is three steps of 0.1, though their quotient is just below 3
            count = np.floor(steps_to(real, real.high, rounding=+1)) + 1
            _check_levels(real, count, dtype)
        return cls(real.low, real.high, count.astype(np.int32), real.step, real.shape)

    def decode(self, genes: Array) -> Array:
        return jnp.minimum(self.low + self.step * to_level(genes, self.count).astype(genes.dtype), self.high)

    def encode(self, value: Any) -> Any:
        return from_level(((value - self.low) / self.step + 0.5) // 1, self.count)

    def levels(self) -> Any:
        return self.count


def steps_to(real: Any, value: Any, rounding: int) -> Any:
    """How many steps a value is from `low`, moved up or down by what rounding may have cost."""
    eps = max(np.finfo(np.result_type(part, np.float32)).eps for part in (real.low, value))
    low, value = real.low.astype(float), value.astype(float)
    return (value - low + rounding * 4 * eps * (np.abs(low) + np.abs(value))) / real.step


class Binary(Variable):
    """Zeros and ones, as int32."""

    shape: Any = static(default=())

    kind: ClassVar[str] = "categorical"

    def __post_init__(self) -> None:
        vars(self)["shape"] = as_shape(self.shape)

    def decode(self, genes: Array) -> Array:
        return to_level(genes, 2)

    def encode(self, value: Any) -> Any:
        return from_level(value, 2)

    def contains(self, value: Any) -> bool:
        return bool(np.isin(value, (0, 1)).all())

    def levels(self) -> Any:
        return 2


class Categorical(Variable):
    """One of several choices that have no order.

    `Categorical(3)` gives an index, and `Categorical([16, 32, 64])` one of the numbers. Other choices, such
    as strings, reach the objective as themselves, so the objective then runs on the host.
    """

    choices: Any = static()
    shape: Any = static(default=())

    kind: ClassVar[str] = "categorical"

    def __post_init__(self) -> None:
        choices = self.choices
        if isinstance(choices, int | np.integer):
            check_size("choices", choices, high=100_000)
            choices = range(choices)
        if isinstance(choices, str | set) or not hasattr(choices, "__len__") or len(choices) == 0:
            raise ValueError(f"choices must be a count or a list that is not empty, got {choices!r}")
        choices = _Choices(choices.tolist() if hasattr(choices, "tolist") else choices)
        vars(self).update(choices=choices, shape=as_shape(self.shape))

    @property
    def labelled(self) -> bool:
        """Whether the choices are objects that no JAX array can hold. `decode` then gives their indices."""
        return not all(map(_fits_an_array, self.choices))

    def label(self, indices: np.ndarray) -> Any:
        """The choices at these indices."""
        return np.fromiter(self.choices, object, len(self.choices))[indices]

    def decode(self, genes: Array) -> Array:
        index = to_level(genes, self.levels())
        if self.labelled:
            return index
        table = np.asarray(self.choices)
        dtype: Any = {"f": genes.dtype, "b": bool}.get(table.dtype.kind, np.int32)
        return jnp.asarray(table, dtype)[index]

    def encode(self, value: Any) -> Any:
        if self.labelled:
            entries = np.asarray(value, object).ravel() if self.shape else [value]
            index = np.reshape([self.choices.index(entry) for entry in entries], self.shape)
        else:
            index = abs(value[..., None] - np.asarray(self.choices, float)).argmin(axis=-1)
        return from_level(index, self.levels())

    def contains(self, value: Any) -> bool:
        if self.labelled:
            entries = np.asarray(value, object).ravel() if self.shape else [value]
            return all(entry in self.choices for entry in entries)
        return bool(np.isclose(value[..., None], self.choices, rtol=1e-6, atol=0).any(axis=-1).all())

    def levels(self) -> Any:
        return len(self.choices)


def _fits_an_array(choice: Any) -> bool:
    if isinstance(choice, int | np.integer):
        return abs(int(choice)) <= MAX_COUNT  # a larger one would wrap round in int32
    return isinstance(choice, float | np.floating | np.bool_)


class _Choices(tuple):
    """Compiled programs are looked up by their choices, which may be unhashable, and where 1 is not 1.0."""

    def __hash__(self) -> int:
        return len(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple) or list(map(type, self)) != list(map(type, other)):
            return False
        return all(a is b or np.array_equal(a == b, True) for a, b in zip(self, other, strict=True))


class Permutation(Variable):
    """An ordering of 0 … length − 1. Its entries are the ranks of its genes."""

    length: int = static()

    kind: ClassVar[str] = "permutation"

    def __post_init__(self) -> None:
        check_size("length", self.length)

    @property
    def gene_shape(self) -> tuple[int, ...]:
        return (self.length,)

    def decode(self, genes: Array) -> Array:
        return ranks(genes)

    def encode(self, value: Any) -> Any:
        return from_level(value, self.length)

    def contains(self, value: Any) -> bool:
        return np.array_equal(np.sort(value), np.arange(self.length))

    def levels(self) -> Any:
        return self.length


def ranks(values: Array) -> Array:
    """Each entry's place in the sorted last axis, from 0. Ties keep their order."""
    count = values.shape[-1]
    if count > 128:
        return jnp.argsort(jnp.argsort(values)).astype(np.int32)
    # Comparing all pairs vectorises, and beats a sort on short rows.
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    others, own = values[..., :, None], values[..., None, :]
    earlier = jnp.arange(count)[:, None] < jnp.arange(count)
    return jnp.sum((others < own) | ((others == own) & earlier), axis=-2, dtype=np.int32)
