"""The stage that changes a discrete gene of the best point, so that a local search can adjust the real genes.

On the boundary of a feasible region, a better discrete choice is seldom feasible until the real genes have
adjusted to it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import CLOSE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.moves import Repertoire
from jaxga.pytree import Module
from jaxga.spaces import Space

_TRIES_PER_GENE, _SPARE_TRIES = 4, 6  # the tries allowed without a gain
_DRAWN = 32  # the number of moves drawn; the smallest untried one is taken
_REMEMBERED = 64


class NeighbourState(Module):
    start: Population
    tried: Array  # checksums of the discrete genes of recent start points
    count: Array
    failures: Array  # tries since the last gain
    outcome: Array  # the restart's cost at the last gain
    done: Array


class Neighbour(Stage):
    """Turns the nearest untried discrete choices into start points, one after another."""

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> NeighbourState:
        start, none = Population(jnp.zeros(space.size, space.dtype), earlier_best), jnp.int32(0)
        return NeighbourState(
            start, jnp.zeros(_REMEMBERED, np.uint32), none, none, earlier_best, jnp.bool_(False)
        )

    def is_due(self, state: NeighbourState, findings: Findings, evaluator: Evaluator) -> Array:
        most = _SPARE_TRIES + _TRIES_PER_GENE * jnp.sum(evaluator.space.levels > 1)
        return (self.begin(state, findings, evaluator).failures < most) & ~findings.noisy

    def begin(self, state: NeighbourState, findings: Findings, evaluator: Evaluator) -> NeighbourState:
        gained = (state.count == 0) | (
            findings.cost < state.outcome - jnp.nan_to_num(findings.margin, posinf=0)
        )
        outcome = jnp.where(gained, findings.cost, state.outcome)
        return state.replace(failures=state.failures * ~gained, outcome=outcome, done=jnp.bool_(False))

    def propose(
        self, state: NeighbourState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space = evaluator.space
        own = Repertoire.levels_of(findings.optimum, space)
        rows = Repertoire.blank(space).propose(key, own, _DRAWN, space).levels
        tried = state.tried.at[2 * state.count % _REMEMBERED].set(_checksum(own))
        known = jnp.any(_checksum(rows)[:, None] == tried, axis=1)
        # Every third move may have any size.
        sizes = jnp.sum(jnp.abs(rows - own), axis=1) * (state.count % 3 < 2)
        chosen = take(rows, jnp.argmin(jnp.where(known, jnp.inf, sizes)))
        genome = Repertoire.genomes_of(chosen, findings.optimum, space)
        tried = tried.at[(2 * state.count + 1) % _REMEMBERED].set(_checksum(chosen))
        return Request(genome[None], notes=(tried, jnp.all(known)))

    def update(
        self,
        state: NeighbourState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[NeighbourState, Findings]:
        (tried, are_all_known), start = request.notes, Population(request.genomes[0], outcome.costs[0])
        failures = jnp.where(are_all_known, 2**30, state.failures + 1)
        return NeighbourState(
            start, tried, state.count + 1, failures, state.outcome, jnp.bool_(True)
        ), findings

    def conclude(
        self, state: NeighbourState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[NeighbourState, Findings]:
        genome, cost = state.start.genomes, state.start.costs
        return state, findings.with_best(best).with_start_point(genome, cost, CLOSE, evaluator.space)


def _checksum(levels: Array) -> Array:
    factors = np.random.default_rng(0).integers(2**32, size=levels.shape[-1], dtype=np.uint32)
    return jnp.sum((levels.astype(np.uint32) + 1) * factors, axis=-1, dtype=np.uint32)
