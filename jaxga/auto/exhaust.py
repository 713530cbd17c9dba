"""The stage that tries every point of a small discrete space, once."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.auto.findings import Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.moves.repertoire import Repertoire, permutations
from jaxga.pytree import Module, static
from jaxga.spaces import Space
from jaxga.spaces.discrete import from_level

MOST_POINTS = 6_000  # about what restarts would spend to reach agreement, which is no proof
_STRIDE = 104_729  # a prime above MOST_POINTS, so that its multiples visit every number in a scattered order


class ExhaustState(Module):
    whole: Array  # no point has been skipped; false in a run that an earlier release began
    offset: Array
    tried: Array
    done: Array


class Exhaust(Stage):
    """Does the whole search, if the number of points is within both `MOST_POINTS` and the evaluation cap."""

    block: int = static()

    may_take_over: ClassVar[bool] = True

    def block_size(self, space: Space) -> int:
        return self.block

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> ExhaustState:
        offset = random.integers(key, (), MOST_POINTS)
        return ExhaustState(jnp.bool_(True), offset, jnp.int32(0), jnp.bool_(False))

    def takes_over(self, state: ExhaustState, evaluator: Evaluator) -> Array:
        return state.whole & (_count(evaluator.space) <= jnp.minimum(evaluator.limit, MOST_POINTS))

    def next_points(
        self, state: ExhaustState, tally: Tally, evaluator: Evaluator
    ) -> tuple[ExhaustState, Array, Array]:
        """The state after the next block, that block's genomes, and which of them are needed."""
        space, places = evaluator.space, state.tried + jnp.arange(self.block, dtype=np.int32)
        count = jnp.minimum(_count(space), MOST_POINTS).astype(np.int32)
        if space.starts is None:
            numbers = (state.offset + places * _STRIDE) % count
        else:
            numbers = _guesses_first(space, count, state.offset)[places]
        # A checkpoint may have been resumed under a lower cap.
        whole = state.whole & (evaluator.remaining(tally) >= jnp.sum(places < count))
        state = ExhaustState(whole, state.offset, places[-1] + 1, places[-1] + 1 >= count)
        return state, _genomes(space, numbers), places < count

    def propose(
        self, state: ExhaustState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        after, genomes, valid = self.next_points(state, tally, evaluator)
        return Request(genomes, valid, notes=after)

    def update(
        self,
        state: ExhaustState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[ExhaustState, Findings]:
        state, lowest = request.notes, Population(request.genomes, outcome.costs).best(findings.members.size)
        return state, findings.replace(members=lowest, proved=state.done & state.whole)

    def conclude(
        self, state: ExhaustState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[ExhaustState, Findings]:
        return state, findings.with_best(best).replace(budget=jnp.int32(0))


def _radices(space: Space) -> Array:
    """The radix of each gene's digit in a point's number. A permutation's digits are its Lehmer code."""
    levels = space.levels
    for place in permutations(space):
        levels = levels.at[place].set(jnp.arange(place.stop - place.start, 0, -1, np.int32))
    return levels


def _count(space: Space) -> Array:
    radices = _radices(space).astype(np.float32)
    return jnp.prod(jnp.where(radices == 0, jnp.inf, radices))


def _place_values(radices: Array) -> Array:
    return jnp.cumprod(jnp.concatenate([jnp.ones(1, np.int32), radices[:-1]]), dtype=np.int32).clip(1)


def _genomes(space: Space, numbers: Array) -> Array:
    radices = _radices(space).clip(1)
    digits = numbers[:, None] // _place_values(radices) % radices
    for place in permutations(space):
        if math.factorial(min(place.stop - place.start, 9)) <= MOST_POINTS:
            for gene in reversed(range(place.start, place.stop - 1)):
                later = digits[:, gene + 1 : place.stop]
                digits = digits.at[:, gene + 1 : place.stop].set(later + (later >= digits[:, gene, None]))
    return from_level(digits.astype(space.dtype), space.levels.clip(1))


def _guesses_first(space: Space, count: Array, offset: Array) -> Array:
    """All the points' numbers, in the order in which they are tried."""
    assert space.starts is not None
    digits = jax.vmap(Repertoire.levels_of, (0, None))(space.starts, space)
    for place in permutations(space):
        smaller_later = jnp.triu(digits[:, place, None] > digits[:, None, place])
        digits = digits.at[:, place].set(jnp.sum(smaller_later, axis=2, dtype=np.int32))
    guessed = jnp.sum(digits * _place_values(_radices(space).clip(1)), axis=1, dtype=np.int32)
    numbers = jnp.arange(MOST_POINTS, dtype=np.int32)
    turns = jnp.where(numbers < count, (offset + numbers * _STRIDE) % count, MOST_POINTS)
    turns = turns.at[guessed].min(jnp.arange(-len(guessed), 0, dtype=np.int32), mode="drop")
    return jnp.argsort(turns).astype(np.int32)
