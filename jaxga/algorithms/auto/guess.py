"""The stage that evaluates the user's guesses, and offers them as leads, the best first."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import CLOSE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.pytree import Module, static
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks

_SPAN = 1e-2  # of the box's width: a guess is taken to lie in its valley, which a wider look might leave
_MOST_FOLLOWED = 8


class GuessState(Module):
    costs: Array
    evaluated: Array
    followed: Array
    start: Population  # of the next lead
    done: Array


class Guess(Stage):
    """Opens the first epoch."""

    count: int = static()

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> GuessState:
        start, none = Population(jnp.zeros(space.size, space.dtype), record), jnp.int32(0)
        return GuessState(jnp.full(self.count, jnp.inf, space.dtype), none, none, start, jnp.bool_(False))

    def is_foreseeable(self, state: GuessState) -> Array:
        return state.evaluated < self.count

    def is_due(self, state: GuessState, findings: Findings, evaluator: Evaluator) -> Array:
        worth_following = jnp.minimum(jnp.sum(state.costs < jnp.inf), _MOST_FOLLOWED)
        return (state.followed > 0) & (state.followed < worth_following)

    def step(
        self, state: GuessState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[GuessState, Findings, Tally]:
        """A block of guesses. Once all are known, one point beside the guess whose turn it is."""
        space, rows = evaluator.space, jnp.arange(findings.members.size, dtype=np.int32)
        guesses, known = space.starts, state.evaluated >= self.count
        assert guesses is not None
        numbers = jnp.where(known, _nth_best(state.costs, state.followed), state.evaluated + rows)
        jitter = CLOSE * (jax.random.uniform(key, (space.size,), np.float32) - 0.5).astype(space.dtype)
        genomes = take(guesses, jnp.minimum(numbers, self.count - 1))
        genomes = jnp.where(known & (space.levels == 0), jnp.clip(genomes + jitter, 0, 1), genomes)
        costs, tally = evaluator(tally, genomes, jnp.where(known, rows == 0, numbers < self.count))

        all_costs = state.costs.at[state.evaluated + rows].set(costs, mode="drop")
        start = Population(guesses, all_costs).take(_nth_best(all_costs, state.followed))
        beside = known & (costs[0] < start.costs)
        start = Population(
            jnp.where(beside, genomes[0], start.genomes), jnp.where(beside, costs[0], start.costs)
        )
        evaluated = state.evaluated + len(rows)
        state = GuessState(all_costs, evaluated, state.followed, start, evaluated >= self.count)
        return state, findings.replace(members=Population(genomes, costs), centre=start.genomes), tally

    def conclude(
        self, state: GuessState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[GuessState, Findings]:
        findings = findings.reaching(best).leading_to(
            state.start.genomes, state.start.costs, _SPAN, evaluator.space
        )
        return state.replace(followed=state.followed + 1), findings


def _nth_best(costs: Array, place: Array) -> Array:
    return jnp.argmax(ranks(costs) == place).astype(np.int32)
