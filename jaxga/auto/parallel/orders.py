"""The requests of restarts that share a fixed number of workers, and so may take several rounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.population import take
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module

NOWHERE = np.iinfo(np.int32).max


class Round(Module):
    """The points for the workers. None is valid until the round has been planned."""

    genomes: Array
    valid: Array
    places: Array  # each point's row among the requests of all restarts, or `NOWHERE`


class Orders(Module):
    """Each restart's request, and the outcomes that have arrived. Every array has a row for each restart."""

    requests: Request
    outcomes: Outcome
    waiting: Array  # the points that have no outcome yet
    is_open: Array  # the restart has made a request, and not yet learnt from it

    @classmethod
    def empty(cls, requests: Request, terms: int, constraints: int | None) -> "Orders":
        rows = requests.genomes.shape[:2]

        def columns(*shape: int) -> Array:
            return jnp.zeros((*rows, *shape), requests.genomes.dtype)

        limits = None if constraints is None else columns(constraints)
        outcomes = Outcome(columns(), columns(), columns(terms), limits, columns())
        return cls(requests, outcomes, jnp.zeros(rows, bool), jnp.zeros(rows[0], bool))

    def round_of(self, counts: Array, size: int) -> Round:
        """A block of `size` points, with the next `counts` of each restart."""
        ranks = jnp.cumsum(self.waiting, axis=1, dtype=np.int32) - 1
        starts = jnp.cumsum(counts, dtype=np.int32) - counts
        rows = jnp.where(self.waiting & (ranks < counts[:, None]), starts[:, None] + ranks, size).ravel()
        places = (
            jnp.full(size, NOWHERE, np.int32).at[rows].set(jnp.arange(len(rows), dtype=np.int32), mode="drop")
        )
        valid = places != NOWHERE
        return Round(take(_flat(self.requests.genomes), jnp.where(valid, places, 0)), valid, places)

    def waiting_after(self, places: Array) -> Array:
        return _with_rows(self.waiting, places, False)

    def with_outcome(self, places: Array, outcome: Outcome) -> "Orders":
        terms, counts = outcome.terms, outcome.term_counts
        assert terms is not None
        counts = jnp.full_like(outcome.costs, terms.shape[1]) if counts is None else counts
        found = Outcome(outcome.costs, outcome.values, terms, outcome.constraints, counts)
        outcomes = jax.tree.map(lambda kept, new: _with_rows(kept, places, new), self.outcomes, found)
        return self.replace(outcomes=outcomes, waiting=self.waiting_after(places))


def _flat(rows: Array) -> Array:
    return rows.reshape(-1, *rows.shape[2:])


def _with_rows(rows: Array, places: Array, new: Any) -> Array:
    return _flat(rows).at[places].set(new, mode="drop").reshape(rows.shape)
