"""An epoch that orders its evaluations, and takes each step again once the answers have come.

An answer serves only the very point that was ordered, so ordering ahead can waste a call but never mislead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Outcome, Tally
from jaxga.core.function import Answer
from jaxga.pytree import Module


class Orders(Module):
    """A ring of points with their outcomes. Those from `used` to `answered` have one; the rest await it."""

    genomes: Array
    outcomes: Outcome
    used: Array
    answered: Array
    placed: Array

    @classmethod
    def empty(cls, room: int, genome: Array, terms: int, constraints: int | None) -> "Orders":
        def columns(*shape: int) -> Array:
            return jnp.zeros((room, *shape), genome.dtype)

        limits = None if constraints is None else columns(constraints)
        outcomes, none = Outcome(columns(), columns(), columns(terms), limits, columns()), jnp.int32(0)
        return cls(columns(len(genome)), outcomes, none, none, none)

    @property
    def room(self) -> int:
        return self.genomes.shape[-2]

    @property
    def awaited(self) -> Array:
        return self.placed - self.answered


class OrderingTally(Tally):
    """It halts at the first block that has not been answered in full."""

    orders: Orders
    place: Array  # of the next point


class OrderingEvaluator(Evaluator):
    def measure(
        self, tally: Tally, genomes: Array, points: Any, valid: Array, whole: bool
    ) -> tuple[Answer, Answer | None, Tally]:
        assert isinstance(tally, OrderingTally)
        orders, places = tally.orders, tally.place + jnp.cumsum(valid, dtype=np.int32) - 1
        slots, end = places % orders.room, places[-1] + 1
        unexpected = valid & jnp.any(orders.genomes[slots] != genomes, axis=1)
        answered = jnp.min(places, where=unexpected, initial=np.iinfo(np.int32).max).clip(max=orders.answered)
        known, last = valid & (places < answered), orders.used + orders.room
        noted = jnp.where(valid & (places < last), slots, orders.room)
        orders = orders.replace(
            genomes=orders.genomes.at[noted].set(genomes, mode="drop"),
            answered=answered,
            placed=jnp.maximum(answered, jnp.minimum(end, last)),
        )
        tally = tally.replace(orders=orders, place=end, halted=tally.halted | jnp.any(valid & ~known))

        found = jax.tree.map(lambda rows: rows[slots], orders.outcomes)
        answer = Answer(found.values, known, terms=found.terms, term_counts=found.term_counts)
        if found.constraints is None:
            return answer, None, tally
        violations = jnp.sum(jnp.maximum(found.constraints, 0), axis=1)
        return answer, Answer(violations, known, terms=found.constraints), tally


def fill(
    orders: Orders, counts: Array, size: int, tally: Tally, evaluator: Evaluator
) -> tuple[Orders, Tally]:
    """Evaluate, as one block of `size`, so many of each epoch's next points. `orders` has a row for each."""
    rows, ends = jnp.arange(size, dtype=np.int32), jnp.cumsum(counts, dtype=np.int32)
    valid = rows < ends[-1]
    epochs = jnp.minimum(jnp.sum(rows[:, None] >= ends, axis=1), len(counts) - 1)
    slots = (rows + (orders.answered + counts - ends)[epochs]) % orders.room
    found, tally = evaluator.outcome(tally, orders.genomes[epochs, slots], valid)
    assert found.terms is not None
    if found.term_counts is None:
        found = found.replace(term_counts=jnp.full_like(found.costs, found.terms.shape[1]))
    places = epochs, jnp.where(valid, slots, orders.room)
    outcomes = jax.tree.map(lambda ring, new: ring.at[places].set(new, mode="drop"), orders.outcomes, found)
    return orders.replace(outcomes=outcomes, answered=orders.answered + counts), tally
