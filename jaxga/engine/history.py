"""A record of convergence whose size is fixed, however long the run."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Tally
from jaxga.pytree import Module

DEFAULT_LENGTH = 512
_EMPTY = np.iinfo(np.int32).max


class History(Module):
    """The best value `fun` after `nit` generations and `nfev` evaluations.

    The first `length` entries are in use. The last of them is the result, which also fills the rest.
    A run with more generations than entries is thinned out evenly.
    """

    nit: Array
    nfev: Array
    fun: Array
    length: Array


class Recorder(Module):
    """Records every `stride`-th generation, in no order. When it is full, the stride doubles."""

    nit: Array
    nfev: Array
    fun: Array
    stride: Array

    @classmethod
    def empty(cls, length: int, dtype: np.dtype) -> "Recorder":
        slots = length - 1  # one entry is kept for the result
        return cls(
            jnp.full(slots, _EMPTY, np.int32),
            jnp.zeros(slots, np.int32),
            jnp.zeros(slots, dtype),
            jnp.int32(1),
        )

    def record(self, generation: Array, tally: Tally) -> "Recorder":
        slots = len(self.nit)
        stride = jnp.where(generation >= slots * self.stride, 2 * self.stride, self.stride)
        reusable = (self.nit == _EMPTY) | (self.nit & (stride - 1) != 0)
        here = (jnp.arange(slots) == jnp.argmax(reusable)) & (generation & (stride - 1) == 0)
        return Recorder(
            jnp.where(here, generation, self.nit),
            jnp.where(here, tally.evaluations, self.nfev),
            jnp.where(here, tally.best.value, self.fun),
            stride,
        )

    def history(self, generation: Array, nfev: Array, fun: Array) -> History:
        # The result replaces the last generation's entry, unless a polish came after it.
        kept = (self.nit != _EMPTY) & (self.nit & (self.stride - 1) == 0)
        kept &= (self.nit < generation) | (self.nfev < nfev)
        order = jnp.argsort(jnp.where(kept, self.nit, _EMPTY))

        def ordered(column: Array, last: Array) -> Array:
            return jnp.append(jnp.where(kept, column, last)[order], last)

        length = jnp.sum(kept, dtype=np.int32) + 1
        return History(
            ordered(self.nit, generation), ordered(self.nfev, nfev), ordered(self.fun, fun), length
        )
