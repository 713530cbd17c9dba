"""The stage that hops to another basin when a variable has run off.

A box that is far too wide squeezes the answer close to one end of each range, and leaves the rest to lesser
fits in which some variable runs to a bound or stops mattering. Each gene is drawn again on its own, so
reversing or widening one range changes nothing for the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.pytree import Module, static
from jaxga.spaces import Space

# All are shares of the box's width.
_ON_BOUND, _NEAR_BOUND = 1e-6, 1e-3
_FARTHEST, _NEAREST = 0.1, 1e-3  # a new gene's distance from its bound: ranges 10 to 1,000 times too wide

_FEW_HOPS, _MOST_HOPS = 3, 8


class HopState(Module):
    landing: Population  # the best point of the block
    hops: Array
    done: Array


class Hop(Stage):
    """Basin hopping. The best of a block of new points becomes a lead.

    Attributes:
        sparing: Following a lead is costly, so believe a plain valley that a bound cuts.
    """

    sparing: bool = static(default=False)

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> HopState:
        landing = Population(jnp.zeros(space.size, space.dtype), jnp.zeros_like(record))
        return HopState(landing, jnp.int32(0), jnp.bool_(False))

    def is_due(self, state: HopState, findings: Findings, evaluator: Evaluator) -> Array:
        run_off = has_run_off(findings.optimum, evaluator.space)
        if not self.sparing:
            return (run_off | findings.idle) & (state.hops < _MOST_HOPS) & ~findings.noisy
        doubted = findings.rugged | findings.differs | findings.idle
        allowed = jnp.where(doubted, _MOST_HOPS, _FEW_HOPS * findings.correlated)
        return run_off & (state.hops < allowed) & ~findings.noisy

    def begin(self, state: HopState, findings: Findings, evaluator: Evaluator) -> HopState:
        return state.replace(hops=state.hops + 1, done=jnp.bool_(False))

    def step(
        self, state: HopState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[HopState, Findings, Tally]:
        genomes = draw_landings(key, findings.optimum, findings.members.size)
        costs, tally = evaluator(tally, genomes)
        landing = Population(genomes, costs).take(jnp.argmin(costs))
        return state.replace(landing=landing, done=jnp.bool_(True)), findings, tally

    def conclude(
        self, state: HopState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[HopState, Findings]:
        genome, cost = state.landing.genomes, state.landing.costs
        spans = jnp.maximum(jnp.minimum(genome, 1 - genome), _NEAREST) / 2
        findings = findings.replace(
            pinned=findings.correlated & has_run_off(findings.optimum, evaluator.space)
        )
        if self.sparing:  # a variable that has switched another off makes a wide, lesser valley
            findings = findings.replace(
                rugged=findings.rugged | findings.idle, calm=findings.calm & ~findings.idle
            )
        return state, findings.reaching(best).leading_to(genome, cost, spans, evaluator.space)


def has_run_off(genome: Array, space: Space) -> Array:
    """Whether some genes are at a bound, and others are not."""
    # A fixed gene is neither.
    margins = jnp.where(space.free, jnp.minimum(genome, 1 - genome), jnp.nan)
    return jnp.any(margins < _NEAR_BOUND) & jnp.any(margins > _ON_BOUND)


def draw_landings(key: Array, genome: Array, count: int) -> Array:
    """Each gene lands near a bound: likelier the one that it is nearer to, but either if it has run off."""
    side, depth = jax.random.uniform(key, (2, count, len(genome)), np.float32).astype(genome.dtype)
    upper_chance = jnp.where(jnp.minimum(genome, 1 - genome) > _ON_BOUND, genome, 0.5)
    distances = _FARTHEST * (_NEAREST / _FARTHEST) ** depth
    return jnp.where(side < upper_chance, 1 - distances, distances)
