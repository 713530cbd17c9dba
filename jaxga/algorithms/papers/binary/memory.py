"""Remembering the costs of chromosomes, so that a repeated one is not evaluated again."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import take
from jaxga.pytree import Module
from jaxga.spaces import Space


class Memory(Module):
    """A hash table of fixed size, in which a newer chromosome takes the slot of an older one.

    Whole chromosomes are compared, so a collision costs an evaluation but never gives a wrong cost.
    """

    words: Array
    costs: Array  # NaN in an empty slot
    saved: Array

    @classmethod
    def empty(cls, slots: int, space: Space) -> "Memory":
        return cls(
            jnp.zeros((slots, space.size), np.uint32), jnp.full(slots, jnp.nan, space.dtype), jnp.int32(0)
        )

    def evaluate(
        self, evaluator: Evaluator, tally: Tally, words: Array, genomes: Array, valid: Array
    ) -> tuple[Array, Tally, "Memory"]:
        """What the evaluator would give, without the calls for what is remembered or repeats in the block."""
        size, rows = len(self.costs), jnp.arange(len(words))
        slots = (_hash(words) % size).astype(np.int32)
        remembered = take(self.costs, slots)
        known = valid & ~jnp.isnan(remembered) & jnp.all(take(self.words, slots) == words, axis=1)
        unknown = valid & ~known
        # Of the rows that want one slot, the first gets it, and its twins share its evaluation.
        owners = jnp.min(jnp.where((slots[:, None] == slots) & unknown, rows, len(words) - 1), axis=1)
        twin = unknown & (owners < rows) & jnp.all(take(words, owners) == words, axis=1)

        costs, tally = evaluator(tally, genomes, unknown & ~twin)
        costs = jnp.where(known, remembered, jnp.where(twin, take(costs, owners), costs))
        written = jnp.where(unknown & (owners == rows), slots, size)
        memory = Memory(
            self.words.at[written].set(words, mode="drop"),
            self.costs.at[written].set(costs, mode="drop"),
            self.saved + jnp.sum(known | twin, dtype=np.int32),
        )
        return costs, tally, memory


def _hash(words: Array) -> Array:
    mixed = words + jnp.arange(1, words.shape[1] + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's finaliser
        mixed = (mixed ^ (mixed >> 16)) * np.uint32(factor)
    return jnp.sum(mixed ^ (mixed >> 16), axis=1, dtype=np.uint32)
