"""All the moves that a space allows, and how well each kind, and each gene, has done."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.moves import levels, orderings
from jaxga.moves.draws import weighted
from jaxga.moves.orderings import Orderings
from jaxga.pytree import Module
from jaxga.spaces import Space
from jaxga.spaces.discrete import from_level, ranks, to_level

_FORGETTING = 0.005  # in each block
_MOST_PARTNERS = 50  # a gene finds one for an exchange among so many
_FLOOR = 0.5  # of an even chance, which every kind and every gene keeps, so that it can come back


class Proposal(Module):
    """A row for each move."""

    levels: Array
    kinds: Array


class Repertoire(Module):
    """It works on levels: for each discrete gene its value from 0, and for a permutation its entries."""

    tries: Array  # of each kind
    rewards: Array
    gene_rewards: Array
    orderings: tuple[Orderings, ...]

    @classmethod
    def blank(cls, space: Space) -> "Repertoire":
        memories = tuple(Orderings.blank(place.stop - place.start) for place in permutations(space))
        kinds = jnp.zeros(len(memories) * orderings.KINDS + _leveled(space).any() * levels.KINDS, np.float32)
        return cls(kinds, kinds, jnp.zeros(space.size, np.float32), memories)

    @staticmethod
    def neighbours(space: Space) -> int:
        """About how many points lie one move from a given one."""
        leveled = int(_leveled(space).sum())
        reorderings = sum((place.stop - place.start) ** 2 for place in permutations(space))
        return reorderings + leveled * min(leveled + 2, _MOST_PARTNERS)

    @staticmethod
    def levels_of(genome: Array, space: Space) -> Array:
        own = to_level(genome, space.levels.clip(1))
        for place in permutations(space):
            own = own.at[place].set(ranks(genome[place]))
        return own

    @staticmethod
    def genomes_of(own: Array, genome: Array, space: Space) -> Array:
        """With the real genes of `genome`."""
        return jnp.where(space.levels == 0, genome, from_level(own.astype(space.dtype), space.levels.clip(1)))

    def propose(self, key: Array, own: Array, count: int, space: Space) -> Proposal:
        draws = jax.random.uniform(key, (1 + max(levels.DRAWS, orderings.DRAWS), count, 1), np.float32)
        kinds = weighted(draws[-1], _chances(self.rewards / jnp.maximum(self.tries, 1), True))
        rows, first = jnp.broadcast_to(own, (count, space.size)), 0
        for place, memory in zip(permutations(space), self.orderings, strict=True):
            chosen = (kinds >= first) & (kinds < first + orderings.KINDS)
            moved = memory.moved(own[place], (kinds - first) % orderings.KINDS, draws)
            rows, first = rows.at[:, place].set(jnp.where(chosen, moved, own[place])), first + orderings.KINDS
        if (leveled := _leveled(space)).any():
            weights = _chances(self.gene_rewards, leveled & space.free)
            ordered = space.kinds == "integer"
            moved = levels.moved(own, space.levels, ordered, weights, (kinds - first).clip(0), draws)
            rows = jnp.where((kinds >= first) & leveled, moved, rows)
        return Proposal(rows, kinds[:, 0])

    def after(
        self, own: Array, proposal: Proposal, rewards: Array, reached: Array, space: Space
    ) -> "Repertoire":
        """`rewards` scores each move from `own`, from 0 to 1. The search goes on from `reached`."""
        kinds, rewards = proposal.kinds[:, None] == jnp.arange(len(self.tries)), rewards.astype(np.float32)

        def updated(totals: Array, amounts: Array) -> Array:
            return (1 - _FORGETTING) * totals + jnp.sum(amounts, axis=0, dtype=np.float32)

        memories = zip(permutations(space), self.orderings, strict=True)
        return Repertoire(
            updated(self.tries, kinds),
            updated(self.rewards, kinds * rewards[:, None]),
            updated(self.gene_rewards, (proposal.levels != own) * rewards[:, None]),
            tuple(memory.after(reached[place]) for place, memory in memories),
        )


def permutations(space: Space) -> list[slice]:
    """The genes of each."""
    return [place for variable, place in space.layout() if variable.kind == "permutation"]


def _leveled(space: Space) -> np.ndarray:
    return np.isin(space.kinds, ["integer", "categorical"])


def _chances(scores: Array, allowed: Array | np.ndarray | bool) -> Array:
    mean = jnp.mean(scores, where=jnp.broadcast_to(allowed, scores.shape))
    return allowed * (jnp.where(mean > 0, scores / mean, 0) + _FLOOR)
