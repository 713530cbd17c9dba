"""The latest answers that ask/tell has been told, so that it does not ask for the same point twice.

They are part of the state, because `ask` and `tell` are pure. A host function has a `Memo` instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.request import Answers, Request, WorkOrder
from jaxga.objectives.reported import Reports
from jaxga.pytree import Module

ROOM = 2_048  # points; a state must not grow, and every run of a batch has so many
_CHECKSUM_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)


class Told(Module):
    """The oldest answer is overwritten first."""

    checksums: Array
    reports: Reports
    # False in a state that was stored without answers. Its pending trials may have been handed out already,
    # so none of them is skipped.
    skips: Array

    @classmethod
    def empty(cls, evaluator: Evaluator) -> "Told":
        return cls(jnp.zeros((ROOM, 2), np.uint32), Reports.empty(ROOM, evaluator), jnp.bool_(True))

    def answers(
        self, request: Request, order: WorkOrder, reports: Reports, tally: Tally, evaluator: Evaluator
    ) -> tuple[Answers, Array, "Told"]:
        """The answers to a request, the rows that are new and so take theirs from `reports`, and all kept."""
        names, rows = _checksums(order.points), jnp.arange(len(order.valid), dtype=np.int32)
        # The order was cut down to the cap, but known points cost nothing.
        wanted = jnp.any(order.valid) & (
            jnp.ones_like(order.valid) if request.valid is None else request.valid
        )
        stored = _are_equal(names, self.checksums) & (jnp.arange(ROOM) < self.reports.told)
        is_stored = wanted & jnp.any(stored, axis=1) & ~evaluator.may_run_out_of_points
        firsts = jnp.where(self.skips, jnp.argmax(_are_equal(names, names) & wanted, axis=1), rows)
        is_new = wanted & ~is_stored & (firsts == rows)
        is_new &= jnp.cumsum(is_new, dtype=np.int32) <= evaluator.remaining(tally)

        places, count = jnp.cumsum(is_new, dtype=np.int32) - 1, jnp.sum(is_new, dtype=np.int32)
        fresh = reports.at(places[firsts])
        found = jax.tree.map(
            lambda old, new: jnp.where(is_stored, old.T, new.T).T,
            self.reports.at(jnp.argmax(stored, axis=1)),
            fresh,
        )
        is_paid = wanted & is_new[firsts] & (places[firsts] < reports.told)
        answers = found.as_answers(is_stored | is_paid, count > reports.told, recalled=~is_new)

        slots = jnp.where(is_new & (places < ROOM), (self.reports.told + places) % ROOM, ROOM)
        checksums, kept = jax.tree.map(
            lambda old, new: old.at[slots].set(new, mode="drop"),
            (self.checksums, self.reports.replace(told=None)),
            (names, fresh),
        )
        return answers, is_new, Told(checksums, kept.replace(told=self.reports.told + count), jnp.bool_(True))


def _checksums(points: Any) -> Array:
    """Two words for each row, from all its bits."""
    leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(points)]
    words = jnp.hstack(
        [(leaf if leaf.dtype.itemsize >= 4 else leaf.astype(np.float32)).view(np.uint32) for leaf in leaves]
    )
    mixed = random.threefry(jnp.asarray(_CHECKSUM_KEY), words, jnp.arange(words.shape[1], dtype=np.uint32))
    return jnp.stack([each.sum(axis=1, dtype=np.uint32) for each in mixed], axis=1)


def _are_equal(names: Array, others: Array) -> Array:
    return (names[:, :1] == others[:, 0]) & (names[:, 1:] == others[:, 1])
