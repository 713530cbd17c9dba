"""The stage that evaluates the user's guesses and offers them as start points, best first."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.blocks import default_block
from jaxga.auto.findings import CLOSE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, static
from jaxga.spaces import Space
from jaxga.spaces.discrete import ranks

# As a fraction of the box's width. A guess is assumed to lie in the right basin, which a wider search might
# leave.
_SPAN = 1e-2
_MOST_REFINED = 8


class GuessState(Module):
    costs: Array
    evaluated: Array
    refined: Array
    start: Population  # the next start point
    done: Array


class Guess(Stage):
    """Opens the first restart. It evaluates up to `blocks` blocks of guesses in a step."""

    count: int = static()
    blocks: int = static(default=1)

    def block_size(self, space: Space) -> int:
        block = default_block(space)
        return block * min(self.blocks, -(-self.count // block))

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> GuessState:
        start, none = Population(jnp.zeros(space.size, space.dtype), earlier_best), jnp.int32(0)
        return GuessState(jnp.full(self.count, jnp.inf, space.dtype), none, none, start, jnp.bool_(False))

    def is_due(self, state: GuessState, findings: Findings, evaluator: Evaluator) -> Array:
        worth_refining = jnp.minimum(jnp.sum(state.costs < jnp.inf), _MOST_REFINED)
        return (state.refined > 0) & (state.refined < worth_refining)

    def propose(
        self, state: GuessState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        """A block of guesses. Once all are evaluated, a single point close to the next guess to refine."""
        space, rows = evaluator.space, jnp.arange(self.block_size(evaluator.space), dtype=np.int32)
        guesses, known = space.starts, state.evaluated >= self.count
        assert guesses is not None
        numbers = jnp.where(known, _nth_best(state.costs, state.refined), state.evaluated + rows)
        jitter = CLOSE * (jax.random.uniform(key, (space.size,), np.float32) - 0.5).astype(space.dtype)
        genomes = take(guesses, jnp.minimum(numbers, self.count - 1))
        genomes = jnp.where(known & (space.levels == 0), space.clip(genomes + jitter), genomes)
        return Request(genomes, jnp.where(known, rows == 0, numbers < self.count))

    def update(
        self,
        state: GuessState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[GuessState, Findings]:
        genomes, costs, guesses = request.genomes, outcome.costs, evaluator.space.starts
        rows, known = jnp.arange(len(costs), dtype=np.int32), state.evaluated >= self.count
        assert guesses is not None
        all_costs = state.costs.at[state.evaluated + rows].set(costs, mode="drop")
        start = Population(guesses, all_costs).take(_nth_best(all_costs, state.refined))
        beside = known & (costs[0] < start.costs)
        start = Population(
            jnp.where(beside, genomes[0], start.genomes), jnp.where(beside, costs[0], start.costs)
        )
        evaluated = state.evaluated + len(rows)
        state = GuessState(all_costs, evaluated, state.refined, start, evaluated >= self.count)
        members = jax.tree.map(lambda rows: rows[: findings.members.size], Population(genomes, costs))
        return state, findings.replace(members=members, centre=start.genomes)

    def conclude(
        self, state: GuessState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[GuessState, Findings]:
        space = evaluator.space
        spans = _SPAN if space.first_steps is None else space.first_steps
        findings = findings.with_best(best).with_start_point(
            state.start.genomes, state.start.costs, spans, space
        )
        return state.replace(refined=state.refined + 1), findings


def _nth_best(costs: Array, place: Array) -> Array:
    return jnp.argmax(ranks(costs) == place).astype(np.int32)
