"""Real variables, on a linear or a logarithmic scale."""

import numbers
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import is_traced
from jaxga.pytree import added_option, static
from jaxga.spaces.discrete import Stepped, steps_to
from jaxga.spaces.variable import Variable, as_array, check_log, settle_interval, substitute


class Real(Variable):
    """Real numbers from `low` to `high`, which may be arrays. `low == high` fixes a value.

    With `log=True`, every decade gets the same attention. A bound may be infinite if the search has an x0.
    With a `step`, the values are `low`, `low + step` and so on, up to `high`.
    """

    low: Any
    high: Any
    shape: Any = static(default=())
    log: bool = static(default=False)
    step: float | None = added_option()

    kind: ClassVar[str] = "real"

    def __post_init__(self) -> None:
        settle_interval(self, may_be_infinite=self.step is None)
        if self.step is not None:
            if not isinstance(self.step, numbers.Real) or not 0 < float(self.step) < np.inf:
                raise ValueError(f"step must be one positive number, got {self.step!r}")
            vars(self)["step"] = float(str(self.step))  # so that 0.1 in float32 is 0.1
        check_log(self)

    def decode(self, genes: Array) -> Array:
        if self.log:
            value = jnp.exp(jnp.log(self.low) * (1 - genes) + jnp.log(self.high) * genes)
            value = substitute(value, (genes == 0) | (genes == 1), jnp.where(genes == 0, self.low, self.high))
        else:
            value = self.low * (1 - genes) + self.high * genes  # exact at both ends, and cannot overflow
        inside = (value >= self.low) & (value <= self.high)
        return substitute(value, ~inside, jnp.where(value > self.high, self.high, self.low))

    def encode(self, value: Any) -> Any:
        xp = jnp if is_traced((self, value)) else np
        low, high, value = (xp.log(part) if self.log else part / 2 for part in (self.low, self.high, value))
        return xp.where(high > low, (value - low) / xp.where(high > low, high - low, 1), 0.5)

    def contains(self, value: Any) -> bool:
        if self.step is not None and np.any(steps_to(self, value, +1) // 1 < steps_to(self, value, -1)):
            return False
        # A value on a bound may have been rounded to float32, or the bound may have been.
        rounded = any(part.dtype == np.float32 for part in (value, self.low, self.high))
        low, high, value = (x.astype(np.float32 if rounded else float) for x in (self.low, self.high, value))
        return bool(np.all((low <= value) & (value <= high) & np.isfinite(value)))

    def levels(self) -> Any:
        return as_array(self.low == self.high).astype(np.int32)

    def in_dtype(self, dtype: Any) -> Any:
        rounded = self._rounded(dtype)
        return (
            rounded
            if self.step is None
            else Stepped.of(self, dtype).replace(low=rounded.low, high=rounded.high)
        )

    def _rounded(self, dtype: Any) -> "Real":
        if is_traced(self):
            return self.replace(low=self.low.astype(dtype), high=self.high.astype(dtype))
        ends = np.abs(np.append(self.low, self.high))
        if float(ends.max(where=np.isfinite(ends), initial=0)) > float(np.finfo(dtype).max):
            raise ValueError(f"bounds ({self.low}, {self.high}) overflow {np.dtype(dtype)}; enable float64")
        tiny = np.finfo(dtype).tiny  # XLA takes anything smaller for zero
        largest = np.maximum(np.abs(self.low), np.abs(self.high))
        if np.any((largest > 0) & (largest < tiny)) or (self.log and np.any(self.low < tiny)):
            raise ValueError(f"bounds ({self.low}, {self.high}) underflow {np.dtype(dtype)}; enable float64")
        # Round inwards, so that no point lies outside the box as the user wrote it.
        low, high = self.low.astype(dtype), self.high.astype(dtype)
        wide = low < high
        low = np.where(wide & (low < self.low), np.nextafter(low, high), low)
        high = np.where(wide & (high > self.high), np.nextafter(high, low), high)
        low = np.where((self.low > 0) & (low < tiny), tiny, low)
        high = np.where((self.high < 0) & (high > -tiny), -tiny, high)
        return self.replace(low=low, high=high)
