"""Drawing open entries without replacement, with no sort and no random number for each entry."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.core.population import take

C = TypeVar("C")

_BITS = np.arange(32, dtype=np.uint32)


def fold_draws(
    key: Array, marked: Array, count: Any, batch: int, use: Callable[[C, Array, Array, Array], C], carry: C
) -> C:
    """Draw `count` different marked entries uniformly, or all if there are fewer, and fold them into `carry`.

    Each round proposes `batch` entries and rejects repeats. It calls `use(carry, key, indices, turns)`, where
    a turn numbers a draw from 0 and is −1 for a proposal that was not taken.
    """
    words = _pack(marked)
    count = jnp.minimum(count, jnp.sum(lax.population_count(words), dtype=np.int32)).astype(np.int32)

    def draw(state: tuple[Array, Array, C]) -> tuple[Array, Array, C]:
        drawn, words, carry = state
        rank_key, use_key = jax.random.split(jax.random.fold_in(key, drawn))
        word, bit = _propose(rank_key, words, batch)
        indices = 32 * word + bit.astype(np.int32)
        fresh = ~jnp.any(jnp.tril(indices[:, None] == indices, -1), axis=1)
        turns = drawn + jnp.cumsum(fresh, dtype=np.int32) - 1
        taken = fresh & (turns < count)
        words = words.at[word].subtract(taken.astype(np.uint32) << bit)
        carry = use(carry, use_key, indices, jnp.where(taken, turns, -1))
        return drawn + jnp.sum(taken, dtype=np.int32), words, carry

    return lax.while_loop(lambda state: state[0] < count, draw, (jnp.int32(0), words, carry))[2]


def draw_few(key: Array, marked: Array, slots: int) -> tuple[Array, Array]:
    """`slots` different marked entries, and a mask that is False for the slots left over."""

    def place(chosen: Array, key: Array, indices: Array, turns: Array) -> Array:
        return jnp.maximum(
            chosen, jnp.max(jnp.where(turns == np.arange(slots)[:, None], indices, -1), axis=1)
        )

    chosen = fold_draws(key, marked, slots, slots, place, jnp.full(slots, -1, np.int32))
    return jnp.maximum(chosen, 0), chosen >= 0


def _pack(marked: Array) -> Array:
    rows = jnp.pad(marked, (0, -len(marked) % 32)).reshape(-1, 32)
    return jnp.sum(rows.astype(np.uint32) << _BITS, axis=1, dtype=np.uint32)


def _propose(key: Array, words: Array, batch: int) -> tuple[Array, Array]:
    """The word and the bit of `batch` set bits, drawn with replacement."""
    ends = jnp.cumsum(lax.population_count(words), dtype=np.int32)
    ranks = random.integers(key, (batch,), ends[-1])
    word = jnp.minimum(jnp.searchsorted(ends, ranks, side="right"), len(words) - 1).astype(np.int32)
    # The wanted bit is the highest that leaves this many set bits at or above it.
    above = (take(ends, word) - ranks).astype(np.uint32)
    enough = lax.population_count(take(words, word)[:, None] >> _BITS[1:]) >= above[:, None]
    return word, jnp.sum(enough, axis=1, dtype=np.uint32)
