"""Iterated local search: one gene of the outcome is thrown elsewhere, and a descent follows.

A scan cannot see a valley that is better only once the other genes have adjusted to the change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import random
from jaxga.algorithms.auto.findings import Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.pytree import Module
from jaxga.spaces import Space

_TRIES = 4  # for each kick; the best of more would mostly lie in the valley that a scan has tried
_SHORTEST = 0.05  # of the box's width, or the descent would lead back
_SPAN = 4e-3  # likewise: the other genes need only adjust
_SHARE = 0.15  # of what the epoch had spent before; that much may go by without a gain
_EVALUATIONS_PER_GENE = 15  # about what one kick's descent costs


class KickState(Module):
    start: Population
    funds: Array  # evaluations; 0 before the first kick
    since: Array  # the epoch's evaluations at the last gain
    outcome: Array  # then
    done: Array


class Kick(Stage):
    """The best of a few throws of one gene becomes a lead."""

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> KickState:
        start, none = Population(jnp.zeros(space.size, space.dtype), record), jnp.int32(0)
        return KickState(start, none, none, record, jnp.bool_(False))

    def is_due(self, state: KickState, findings: Findings, evaluator: Evaluator) -> Array:
        state = self.begin(state, findings, evaluator)
        funded = findings.spent - state.since + _EVALUATIONS_PER_GENE * evaluator.space.size < state.funds
        return findings.has_rivals & funded & ~findings.noisy & ~findings.confirms

    def begin(self, state: KickState, findings: Findings, evaluator: Evaluator) -> KickState:
        first = state.funds == 0
        gained = first | (findings.cost < state.outcome - findings.margin)
        return state.replace(
            funds=jnp.where(first, (_SHARE * findings.spent).astype(np.int32), state.funds),
            since=jnp.where(gained, findings.spent, state.since),
            outcome=jnp.where(gained, findings.cost, state.outcome),
            done=jnp.bool_(False),
        )

    def step(
        self, state: KickState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[KickState, Findings, Tally]:
        space, (gene_key, place_key) = evaluator.space, jax.random.split(key)
        chosen = jnp.cumsum(space.free, dtype=np.int32) == 1 + random.integers(
            gene_key, (), jnp.sum(space.free)
        )
        throws = jax.random.uniform(place_key, (_TRIES, 1), np.float32).astype(space.dtype)
        thrown = (findings.optimum + _SHORTEST + (1 - 2 * _SHORTEST) * throws) % 1
        genomes = jnp.where(chosen & space.free, thrown, findings.optimum)
        costs, tally = evaluator(tally, genomes)
        start = Population(genomes, costs).take(jnp.argmin(costs))
        return state.replace(start=start, done=jnp.bool_(True)), findings, tally

    def conclude(
        self, state: KickState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[KickState, Findings]:
        genome, cost = state.start.genomes, state.start.costs
        return state, findings.reaching(best).leading_to(genome, cost, _SPAN, evaluator.space)
