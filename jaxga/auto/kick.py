"""Iterated local search: one gene of the best point is moved elsewhere, and a local search follows.

A scan cannot find a basin that is better only after the other genes have adjusted to the change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.auto.findings import Findings
from jaxga.auto.stage import BestOfBlock
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.core.request import Request
from jaxga.pytree import Module
from jaxga.spaces import Space

_TRIES = 4  # per kick; with more, the best would mostly lie in the basin that a scan has already tried
_SHORTEST = 0.05  # as a fraction of the box's width; after a shorter move the local search would return
_SPAN = 4e-3  # as a fraction of the box's width; the other genes only need to adjust
_SHARE = 0.15  # kicks may spend this fraction of the restart's earlier evaluations without a gain
_EVALUATIONS_PER_GENE = 15  # about the cost of the local search after one kick


class KickState(Module):
    start: Population
    budget: Array  # evaluations; 0 before the first kick
    since: Array  # the restart's evaluation count at the last gain
    outcome: Array  # the restart's cost at the last gain
    done: Array


class Kick(BestOfBlock):
    """Draws a few new values for one gene. The best of these points becomes a start point."""

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> KickState:
        start, none = Population(jnp.zeros(space.size, space.dtype), earlier_best), jnp.int32(0)
        return KickState(start, none, none, earlier_best, jnp.bool_(False))

    def is_due(self, state: KickState, findings: Findings, evaluator: Evaluator) -> Array:
        state = self.begin(state, findings, evaluator)
        affordable = (
            findings.spent - state.since + _EVALUATIONS_PER_GENE * evaluator.space.size < state.budget
        )
        return findings.suspects_other_basins & affordable & ~findings.noisy & ~findings.confirms

    def begin(self, state: KickState, findings: Findings, evaluator: Evaluator) -> KickState:
        first = state.budget == 0
        gained = first | (findings.cost < state.outcome - findings.margin)
        return state.replace(
            budget=jnp.where(first, (_SHARE * findings.spent).astype(np.int32), state.budget),
            since=jnp.where(gained, findings.spent, state.since),
            outcome=jnp.where(gained, findings.cost, state.outcome),
            done=jnp.bool_(False),
        )

    def propose(
        self, state: KickState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space, (gene_key, place_key) = evaluator.space, jax.random.split(key)
        chosen = jnp.cumsum(space.free, dtype=np.int32) == 1 + random.integers(
            gene_key, (), jnp.sum(space.free)
        )
        draws = jax.random.uniform(place_key, (_TRIES, 1), np.float32).astype(space.dtype)
        moved = (findings.optimum + _SHORTEST + (1 - 2 * _SHORTEST) * draws) % 1
        return Request(jnp.where(chosen & space.free, moved, findings.optimum))

    def conclude(
        self, state: KickState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[KickState, Findings]:
        genome, cost = state.start.genomes, state.start.costs
        return state, findings.with_best(best).with_start_point(genome, cost, _SPAN, evaluator.space)
