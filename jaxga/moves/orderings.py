"""Moves of a permutation. Swaps and cycles suit assignments, reversals tours, and insertions schedules.

Each joins a random place to a second one: any, a close one, or one whose entry has lately been its neighbour
or has stood there. Those memories do the work of candidate lists, without being told any distances.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.population import take
from jaxga.moves.draws import below
from jaxga.pytree import Module

_SWAP, _CYCLE, _REVERSE, _INSERT = range(4)
_CLOSE, _REMEMBERED = 1, 2  # where a move reaches; with 0, anywhere
KINDS, DRAWS = 12, 6
_REMEMBERED_ENTRIES = 8
_CLOSE_PLACES, _LONGEST_PIECE = 4, 3


class Recent(Module):
    """For each row, the distinct entries that it has met last."""

    entries: Array
    ages: Array

    @classmethod
    def blank(cls, length: int) -> "Recent":
        entries = (jnp.arange(length)[:, None] + 1 + jnp.arange(_REMEMBERED_ENTRIES)) % length
        return cls(entries.astype(np.int32), jnp.zeros(entries.shape, np.int32))

    def meeting(self, entries: Array) -> "Recent":
        slots = jnp.argmax(jnp.where(self.entries == entries[:, None], 2**30, self.ages), axis=1)
        here = jnp.arange(_REMEMBERED_ENTRIES) == slots[:, None]
        return Recent(jnp.where(here, entries[:, None], self.entries), jnp.where(here, 0, self.ages + 1))

    def any_of(self, rows: Array, draws: Array) -> Array:
        return take(self.entries.ravel(), rows * _REMEMBERED_ENTRIES + below(draws, _REMEMBERED_ENTRIES))


class Orderings(Module):
    neighbours: Recent  # of each entry
    holders: Recent  # of each place

    @classmethod
    def blank(cls, length: int) -> "Orderings":
        return cls(Recent.blank(length), Recent.blank(length))

    def after(self, order: Array) -> "Orderings":
        places = _places(order)
        before, behind = take(jnp.roll(order, 1), places), take(jnp.roll(order, -1), places)
        return Orderings(self.neighbours.meeting(before).meeting(behind), self.holders.meeting(order))

    def moved(self, order: Array, kinds: Array, draws: Array) -> Array:
        """A permutation for each of `kinds`. Both it and each of `draws` are columns."""
        length, place_of, (reach, action) = len(order), _places(order), jnp.divmod(kinds, 4)

        def partner(place: Array, draw: Array) -> Array:
            held = self.holders.any_of(place, draw)
            beside = self.neighbours.any_of(take(order, place), draw)
            remembered = take(place_of, jnp.where(action <= _CYCLE, held, beside))
            shift = 1 + below(draw, jnp.where(reach == _CLOSE, min(_CLOSE_PLACES, length), length - 1))
            return jnp.where(reach == _REMEMBERED, remembered, (place + shift) % length)

        one = below(draws[0], length)
        two = partner(one, draws[1])
        three = partner(two, draws[2])
        three = jnp.where((action == _SWAP) | (three == one) | (one == two), two, three)
        places = jnp.arange(length, dtype=np.int32)
        cycled = jnp.where(places == one, two, jnp.where(places == three, one, places))
        cycled = jnp.where((places == two) & (three != two), three, cycled)

        # The entries at the two places become neighbours, on either side.
        inner = (draws[3] < 0.5).astype(np.int32)
        start, end = jnp.minimum(one, two) + inner, jnp.maximum(one, two) - 1 + inner
        reversed_ = jnp.where((places >= start) & (places <= end), start + end - places, places)
        inserted = _inserted(
            places, one + inner, two, 1 + below(draws[4], _LONGEST_PIECE), draws[5] < 0.5, inner
        )
        return take(
            order, jnp.where(action <= _CYCLE, cycled, jnp.where(action == _REVERSE, reversed_, inserted))
        )


def _inserted(places: Array, gap: Array, tip: Array, size: Array, onward: Array, tip_first: Array) -> Array:
    """The sources of all places, once a piece that starts or ends at `tip` has gone into a gap."""
    first = jnp.where(onward, tip, jnp.maximum(tip - size + 1, 0))
    last = jnp.where(onward, jnp.minimum(tip + size, len(places)) - 1, tip)
    size, leftward = last - first + 1, gap < first
    landing = jnp.where(leftward, gap, gap - size)
    within = places - landing
    piece = jnp.where(onward == (tip_first > 0), first + within, last - within)
    pushed = jnp.where(leftward, (places >= gap) & (places <= last), (places >= first) & (places < gap))
    sources = jnp.where(pushed, places + jnp.where(leftward, -size, size), places)
    return jnp.where(
        leftward | (gap > last), jnp.where((within >= 0) & (within < size), piece, sources), places
    )


def _places(order: Array) -> Array:
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype), mode="drop")
