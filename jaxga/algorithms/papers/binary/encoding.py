"""Chromosomes of bits, held as one 32-bit word for each gene.

A gene uses only the low bits of its word. How many is data and not a shape, so bounds and precision may be
traced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.checks import is_traced
from jaxga.fusion import compute_once
from jaxga.pytree import Module, Scalar
from jaxga.spaces import Real, Space
from jaxga.spaces.unbounded import Unbounded

DEFAULT_PRECISION = 1e-4
FEWEST_DEFAULT_BITS = 10
_WORD = 32
_RATE_DIGITS = 8


class Encoding(Module):
    """Plain binary, most significant bit first, with `bits[j]` bits for gene j of the space."""

    space: Space
    bits: Array

    @classmethod
    def build(cls, space: Space, precision: Scalar | None) -> "Encoding":
        """The fewest bits that give each real variable the precision, and each discrete one its values."""
        steps = _widths(space) / (DEFAULT_PRECISION if precision is None else precision)
        real = jnp.sum(_needs_more_than(np.arange(most_bits(space)), steps[:, None]), axis=1, dtype=np.int32)
        real = jnp.maximum(real, FEWEST_DEFAULT_BITS if precision is None else 1)
        return cls(space, jnp.where(space.levels == 0, real, _WORD - lax.clz(space.levels - 1)))

    def sample(self, key: Array, count: int) -> Array:
        """Random chromosomes, of which the first is x0 if there is one."""
        words = jax.random.bits(key, (count, self.space.size), np.uint32) & _ones(self.bits)
        return words if self.space.start is None else words.at[0].set(self._nearest(self.space.start))

    def decode(self, words: Array) -> Array:
        """Genomes in the unit box. All zeros and all ones are the two ends of a real variable."""
        offset, span = self._grid()
        numbers = words.astype(self.space.dtype) + offset
        genomes = jnp.where(numbers == span, 1, numbers / span)  # a compiled division may round
        if self.space.start is None:
            return genomes
        # The grid point nearest to x0 moves onto it, so that x0 itself is evaluated.
        return jnp.where(words == self._nearest(self.space.start), self.space.start, genomes)

    def _grid(self) -> tuple[Array, Array]:
        """Word k stands for the gene (k + offset) / span, which for a discrete gene is a cell's middle."""
        discrete = (self.space.levels > 0).astype(self.space.dtype)
        return discrete / 2, _ones(self.bits).astype(self.space.dtype) + discrete

    def _nearest(self, genome: Array) -> Array:
        offset, span = self._grid()
        return jnp.minimum(
            jnp.round(jnp.maximum(genome * span - offset, 0)).astype(np.uint32), _ones(self.bits)
        )

    def segments(self, key: Array, count: int) -> Array:
        """`count` masks, each of the bits between two different cuts of the whole chromosome."""
        ends, (first_key, second_key) = jnp.cumsum(self.bits), jax.random.split(key)
        first = random.integers(first_key, (count, 1), ends[-1] + 1)
        second = random.integers(second_key, (count, 1), ends[-1])
        cuts = compute_once(jnp.stack([first, second + (second >= first)]))
        tails = _ones(jnp.clip(ends - cuts, 0, self.bits))
        return tails[0] ^ tails[1]

    def flips(self, key: Array, count: int, rate: Scalar) -> Array:
        """`count` masks, in which each bit is set with probability `rate`.

        Or-ing a mask with a random word takes the chance p of each bit to (1 + p) / 2, and and-ing to p / 2.
        So one word for each binary digit of the rate serves 32 bits. One more rounds the rate at random, up
        or down, which keeps its mean exact.
        """
        dither, *planes = jax.random.bits(key, (1 + _RATE_DIGITS, count, self.space.size), np.uint32)
        scaled = jnp.asarray(rate * 2.0**30).astype(np.uint32)
        digits = (scaled + (dither >> (_RATE_DIGITS + 2))) >> (30 - _RATE_DIGITS)
        mask = jnp.zeros_like(dither)
        for index, plane in enumerate(planes):
            mask = (mask & plane) | ((mask | plane) & -((digits >> index) & 1))
        return compute_once((mask | -(digits >> _RATE_DIGITS)) & _ones(self.bits))


def most_bits(space: Space) -> int:
    """The bits of a word, or as many as the space's floats tell apart."""
    return min(_WORD, np.finfo(space.dtype).nmant + 1)


def check_precision(space: Space, precision: Any) -> None:
    """Refuse a precision that a word cannot hold."""
    if jnp.shape(precision) not in ((), (space.size,)):
        raise ValueError(
            f"precision must be one number or {space.size}, one for each variable, "
            f"got shape {jnp.shape(precision)}"
        )
    if is_traced((space.variables, precision)):
        return
    widths, most = _widths(space), most_bits(space)
    too_fine = _needs_more_than(most, widths / np.asarray(precision, float))
    if np.any(too_fine):
        width = widths[too_fine].max()
        wider = ", enable float64" if most < _WORD else ""
        raise ValueError(
            f"precision={precision} needs more than the {most} bits that a variable can have in "
            f"{np.dtype(space.dtype)}: a range of {width:g} allows {width / 2**most:.3g} at the finest; "
            f"ask for less{wider} or narrow the bounds"
        )


def _needs_more_than(bits: Any, steps: Any) -> Any:
    return 2.0**bits < steps * (1 - 1e-6)  # rounding must not add a bit to an exact power of two


def _widths(space: Space) -> Any:
    """Each real gene's range, in logarithms on a logarithmic scale, and 0 for the other genes."""
    xp: Any = jnp if is_traced(space.variables) else np
    widths = []
    for variable in space.variables:
        width = 0.0
        if isinstance(variable, Unbounded):
            raise ValueError("a binary encoding needs finite bounds; give some, or use another algorithm")
        if isinstance(variable, Real):
            low, high = (xp.asarray(end, float) for end in (variable.low, variable.high))
            width = xp.log(high) - xp.log(low) if variable.log else high - low
        widths.append(xp.broadcast_to(width, variable.gene_shape).ravel())
    return xp.concatenate(widths)


def _ones(count: Array) -> Array:
    """Words whose lowest `count` bits are set."""
    return ~(jnp.uint32(2**_WORD - 1) << count.astype(np.uint32))
