"""The points that one restart has ordered, and the answers that have arrived so far.

An answer is used only for the exact point that was ordered. So ordering a point in advance can waste a call,
but can never give a wrong value.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Outcome
from jaxga.core.function import Answer
from jaxga.core.request import Answers, Request
from jaxga.pytree import Module


class Orders(Module):
    """A ring buffer of points. Those from `used` to `answered` have an outcome; later ones wait for it."""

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

    def look_up(self, place: Array, genomes: Array, valid: Array) -> tuple["Orders", Answers, Array]:
        """Order the points of a block that have no answer yet. The block begins at `place` in the buffer.

        Returns the new orders, the answers so far, and the next place. The answers are marked as halted
        unless all have arrived.
        """
        places = place + jnp.cumsum(valid, dtype=np.int32) - 1
        slots, end = places % self.room, places[-1] + 1
        unexpected = valid & jnp.any(self.genomes[slots] != genomes, axis=1)
        answered = jnp.min(places, where=unexpected, initial=np.iinfo(np.int32).max).clip(max=self.answered)
        known, last = valid & (places < answered), self.used + self.room
        noted = jnp.where(valid & (places < last), slots, self.room)
        orders = self.replace(
            genomes=self.genomes.at[noted].set(genomes, mode="drop"),
            answered=answered,
            placed=jnp.maximum(answered, jnp.minimum(end, last)),
        )
        found = jax.tree.map(lambda rows: rows[slots], self.outcomes)
        answer = Answer(
            found.values, known, jnp.any(valid & ~known), found.terms, term_counts=found.term_counts
        )
        if found.constraints is None:
            return orders, Answers(answer), end
        violations = jnp.sum(jnp.maximum(found.constraints, 0), axis=1)
        return orders, Answers(answer, Answer(violations, known, terms=found.constraints)), end


def round_of(orders: Orders, counts: Array, size: int) -> Request:
    """A block of `size` points, the next `counts` of each restart. `orders` has a row per restart."""
    rows, ends = jnp.arange(size, dtype=np.int32), jnp.cumsum(counts, dtype=np.int32)
    restarts = jnp.minimum(jnp.sum(rows[:, None] >= ends, axis=1), len(counts) - 1)
    slots, valid = (rows + (orders.answered + counts - ends)[restarts]) % orders.room, rows < ends[-1]
    places = restarts, jnp.where(valid, slots, orders.room)
    return Request(orders.genomes[restarts, slots], valid, notes=(counts, places), terms=True, recalls=True)


def with_answers(orders: Orders, request: Request, outcome: Outcome) -> Orders:
    """Store the outcome of the round that `round_of` requested."""
    (counts, places), terms, term_counts = request.notes[:2], outcome.terms, outcome.term_counts
    assert terms is not None
    term_counts = jnp.full_like(outcome.costs, terms.shape[1]) if term_counts is None else term_counts
    found = Outcome(outcome.costs, outcome.values, terms, outcome.constraints, term_counts)
    outcomes = jax.tree.map(lambda ring, new: ring.at[places].set(new, mode="drop"), orders.outcomes, found)
    return orders.replace(outcomes=outcomes, answered=orders.answered + counts)
