"""The stage that changes a discrete gene of the outcome, and lets a descent adjust the real ones.

At the edge of a feasible region, a better choice is seldom feasible before they have followed it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import CLOSE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.moves import Repertoire
from jaxga.pytree import Module
from jaxga.spaces import Space

_TRIES_PER_GENE, _SPARE_TRIES = 4, 6  # without a gain
_DRAWN = 32  # moves, of which the smallest that has not been tried is taken
_REMEMBERED = 64


class NeighbourState(Module):
    start: Population
    tried: Array  # a checksum of the discrete genes of recent leads
    count: Array
    vain: Array  # tries since the last gain
    outcome: Array  # then
    done: Array


class Neighbour(Stage):
    """The nearest choices that it has not tried become leads, one after another."""

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> NeighbourState:
        start, none = Population(jnp.zeros(space.size, space.dtype), record), jnp.int32(0)
        return NeighbourState(start, jnp.zeros(_REMEMBERED, np.uint32), none, none, record, jnp.bool_(False))

    def is_due(self, state: NeighbourState, findings: Findings, evaluator: Evaluator) -> Array:
        most = _SPARE_TRIES + _TRIES_PER_GENE * jnp.sum(evaluator.space.levels > 1)
        return (self.begin(state, findings, evaluator).vain < most) & ~findings.noisy

    def begin(self, state: NeighbourState, findings: Findings, evaluator: Evaluator) -> NeighbourState:
        gained = (state.count == 0) | (
            findings.cost < state.outcome - jnp.nan_to_num(findings.margin, posinf=0)
        )
        outcome = jnp.where(gained, findings.cost, state.outcome)
        return state.replace(vain=state.vain * ~gained, outcome=outcome, done=jnp.bool_(False))

    def step(
        self, state: NeighbourState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[NeighbourState, Findings, Tally]:
        space = evaluator.space
        own = Repertoire.levels_of(findings.optimum, space)
        rows = Repertoire.blank(space).propose(key, own, _DRAWN, space).levels
        tried = state.tried.at[2 * state.count % _REMEMBERED].set(_checksum(own))
        known = jnp.any(_checksum(rows)[:, None] == tried, axis=1)
        # Every third is a move of any size.
        sizes = jnp.sum(jnp.abs(rows - own), axis=1) * (state.count % 3 < 2)
        chosen = take(rows, jnp.argmin(jnp.where(known, jnp.inf, sizes)))
        genome = Repertoire.genomes_of(chosen, findings.optimum, space)
        costs, tally = evaluator(tally, genome[None])
        tried = tried.at[(2 * state.count + 1) % _REMEMBERED].set(_checksum(chosen))
        vain = jnp.where(jnp.all(known), 2**30, state.vain + 1)
        start = Population(genome, costs[0])
        return (
            NeighbourState(start, tried, state.count + 1, vain, state.outcome, jnp.bool_(True)),
            findings,
            tally,
        )

    def conclude(
        self, state: NeighbourState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[NeighbourState, Findings]:
        genome, cost = state.start.genomes, state.start.costs
        return state, findings.reaching(best).leading_to(genome, cost, CLOSE, evaluator.space)


def _checksum(levels: Array) -> Array:
    factors = np.random.default_rng(0).integers(2**32, size=levels.shape[-1], dtype=np.uint32)
    return jnp.sum((levels.astype(np.uint32) + 1) * factors, axis=-1, dtype=np.uint32)
