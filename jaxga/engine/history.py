"""A record of convergence whose size is fixed, however long the run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import Population
from jaxga.core.ranking import is_feasible
from jaxga.fusion import compute_once
from jaxga.pytree import Module, static
from jaxga.spaces.discrete import to_level

DEFAULT_LENGTH = 512
_EMPTY = np.iinfo(np.int32).max


class History(Module):
    """The best value `fun` after `nit` generations and `nfev` evaluations.

    The first `length` entries are in use. The last of them is the result, which also fills the rest.
    A run with more generations than entries is thinned out evenly. With `history="log"`, the entries are
    improvements of the best feasible value, evenly spaced in the logarithm of the evaluations.

    Attributes:
        mean, std: Of the population's finite and feasible values, or NaN if it has none.
        spread: The root mean square of the standard deviations of its genes, as a share of the box.
    """

    nit: Array
    nfev: Array
    fun: Array
    length: Array
    mean: Array | None = None
    std: Array | None = None
    spread: Array | None = None


class Recorder(Module):
    """Records every `stride`-th generation, in no order. When it is full, the stride doubles."""

    nit: Array
    nfev: Array
    fun: Array
    stride: Array
    moments: Array  # the mean, the standard deviation and the spread, in a row for each entry
    is_logarithmic: bool = static(default=False)  # each entry then has its own range of evaluations

    @classmethod
    def empty(cls, length: int, dtype: np.dtype, is_logarithmic: bool = False) -> "Recorder":
        slots = length - 1  # one entry is kept for the result
        return cls(
            jnp.full(slots, _EMPTY, np.int32),
            jnp.zeros(slots, np.int32),
            jnp.zeros(slots, dtype),
            jnp.int32(1),
            jnp.zeros((slots, 3), dtype),
            is_logarithmic,
        )

    def record(
        self, generation: Array, tally: Tally, moments: Any = np.nan, is_new: Any = True
    ) -> "Recorder":
        """`is_new` tells whether the best point has changed in this generation."""
        slots, stride = len(self.nit), self.stride
        if self.is_logarithmic:
            slot = (slots * jnp.log1p(tally.evaluations) / np.log(2.0**31)).astype(np.int32)
            is_due = is_new & is_feasible(tally.best.cost)
        else:
            stride = jnp.where(generation >= slots * stride, 2 * stride, stride)
            slot = jnp.argmax((self.nit == _EMPTY) | (self.nit & (stride - 1) != 0))
            is_due = generation & (stride - 1) == 0

        def written(column: Array, entry: Array) -> Array:
            return column.at[slot].set(jnp.where(is_due, entry, column[slot]))

        return self.replace(
            nit=written(self.nit, generation),
            nfev=written(self.nfev, tally.evaluations),
            fun=written(self.fun, tally.best.value),
            stride=stride,
            moments=written(self.moments, moments),
        )

    def history(self, generation: Array, nfev: Array, fun: Array, moments: Any = np.nan) -> History:
        # The result replaces the last generation's entry, unless a polish came after it.
        kept = (self.nit != _EMPTY) & (self.nit & (self.stride - 1) == 0)
        kept &= (self.nit < generation) | (self.nfev < nfev)
        order = jnp.argsort(jnp.where(kept, self.nit, _EMPTY))

        def ordered(column: Array, last: Array) -> Array:
            return jnp.append(jnp.where(kept, column, last)[order], last)

        return History(
            ordered(self.nit, generation),
            ordered(self.nfev, nfev),
            ordered(self.fun, fun),
            jnp.sum(kept, dtype=np.int32) + 1,
            *jax.vmap(ordered)(self.moments.T, jnp.full(3, moments, self.moments.dtype)),
        )


def moments_of(members: Population, evaluator: Evaluator) -> Array:
    genomes, levels = members.genomes, evaluator.space.levels
    if not evaluator.space.is_real:  # genes drift within a level, which changes no point
        genomes = jnp.where(
            levels > 0,
            to_level(genomes, levels).astype(genomes.dtype) / levels.clip(1).astype(genomes.dtype),
            genomes,
        )
    counts = jnp.isfinite(members.costs) & is_feasible(members.costs)
    count, size = jnp.sum(counts, dtype=members.costs.dtype), members.size
    mean = _total(jnp.where(counts, members.costs, 0)) / count
    std = jnp.sqrt(_total(jnp.where(counts, members.costs - mean, 0) ** 2) / count)
    squares = (genomes - compute_once(_total(genomes) / size)) ** 2
    # Four digits are plenty, and the last ones would depend on how a compiler has fused the arithmetic.
    spreads = jnp.stack([std, jnp.sqrt(_total(_total(squares)) / squares.size)])
    spreads = lax.reduce_precision(spreads, jnp.finfo(spreads.dtype).nexp, 12)
    return jnp.append(evaluator.sign * mean, spreads)


def _total(rows: Array) -> Array:
    """Their sum in a fixed order, so that a history is the same bit for bit however its batch is laid out."""
    rows = compute_once(rows)
    while (count := len(rows)) > 1:
        rows = jnp.pad(rows, [(0, count % 2)] + [(0, 0)] * (rows.ndim - 1))
        rows = rows[: len(rows) // 2] + rows[len(rows) // 2 :]
    return rows[0]
