"""What every kind of variable provides."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.checks import check_size, is_traced
from jaxga.pytree import Module


class Variable(Module):
    """One leaf of a search space, which takes one gene in [0, 1] for each of its entries."""

    kind: ClassVar[str]

    @property
    def gene_shape(self) -> tuple[int, ...]:
        return self.shape  # type: ignore[attr-defined]

    @property
    def size(self) -> int:
        return math.prod(self.gene_shape)

    def decode(self, genes: Array) -> Array:
        """The value of genes shaped `gene_shape`. Any genes give a valid value."""
        raise NotImplementedError

    def encode(self, value: Any) -> Any:
        """Genes that decode to `value`."""
        raise NotImplementedError

    def contains(self, value: Any) -> bool:
        """Whether a concrete value belongs to the variable."""
        raise NotImplementedError

    def levels(self) -> Any:
        """How many values each gene can take, or 0 for a continuum."""
        raise NotImplementedError

    def in_dtype(self, dtype: Any) -> "Variable":
        """The variable as it is searched with genes of `dtype`."""
        return self


def as_array(value: Any) -> Any:
    """NumPy for concrete values, which keeps float64 whatever JAX's setting."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def as_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    for size in sizes:
        check_size("shape", size)
    return tuple(map(int, sizes))


def settle_interval(variable: Any, may_be_infinite: bool = False) -> None:
    """Check `low` and `high`, and widen `shape` to theirs."""
    name = type(variable).__name__
    low, high = as_array(variable.low), as_array(variable.high)
    if low.dtype.kind not in "iuf" or high.dtype.kind not in "iuf":
        raise TypeError(f"bounds must be finite numbers, got low={variable.low!r}, high={variable.high!r}")
    try:
        shape = np.broadcast_shapes(low.shape, high.shape, as_shape(variable.shape))
    except ValueError as error:
        raise ValueError(
            f"bounds of {name} do not fit together: low has shape {low.shape}, high has shape "
            f"{high.shape} and shape is {variable.shape!r}"
        ) from error
    if 0 in shape:
        raise ValueError(f"bounds of {name} are empty, got shape {shape}; give at least one (low, high)")
    vars(variable).update(low=low, high=high, shape=shape)
    if is_traced((low, high)):
        return
    low, high = np.broadcast_arrays(low, high)
    usable = (low < np.inf) & (high > -np.inf) if may_be_infinite else np.isfinite(low) & np.isfinite(high)
    for faulty, fault in [
        (~usable, "must be finite{}; give a box that holds the optimum"),
        (low > high, "are reversed{}; low must not exceed high"),
    ]:
        if faulty.any():
            index = tuple(np.argwhere(faulty)[0])
            place = f" at index {', '.join(map(str, index))}" if index else ""
            raise ValueError("bounds " + fault.format(f", got ({low[index]}, {high[index]}){place}"))


def check_log(variable: Any) -> None:
    if variable.log and variable.step is not None:
        raise ValueError(f"log=True cannot go with step={variable.step}; leave one out")
    if variable.log and not is_traced(variable.low) and np.any(variable.low <= 0):
        raise ValueError(f"bounds with log=True must be positive, got low={variable.low}")


@jax.custom_jvp
def substitute(value: Array, where: Array, exact: Array) -> Array:
    """Fix rounding by putting `exact` in places, and keep the derivative of `value` there."""
    return jnp.where(where, exact, value)


@substitute.defjvp
def _keep_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return substitute(*primals), tangents[0]
