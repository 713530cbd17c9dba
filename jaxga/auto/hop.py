"""The stage that hops to another basin when a variable has run to a bound.

In a box that is far too wide, the answer lies close to one end of each range. The rest of the box leads to
worse fits, in which some variable runs to a bound or has no effect. Each gene is redrawn independently, so
reversing or widening one range changes nothing for the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import Findings
from jaxga.auto.stage import BestOfBlock
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.core.request import Request
from jaxga.pytree import Module, static
from jaxga.spaces import Space

# All four are fractions of the box's width.
_ON_BOUND, _NEAR_BOUND = 1e-6, 1e-3
_FARTHEST, _NEAREST = 0.1, 1e-3  # a new gene's distance from its bound, for ranges 10 to 1,000 times too wide

_FEW_HOPS, _MOST_HOPS = 3, 8


class HopState(Module):
    start: Population  # the best point of the block
    hops: Array
    done: Array


class Hop(BestOfBlock):
    """Basin hopping. The best of a block of new points becomes a start point.

    Attributes:
        expensive: Refining a start point is expensive, so accept a minimum at a bound if its basin is simple.
    """

    expensive: bool = static(default=False)

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> HopState:
        start = Population(jnp.zeros(space.size, space.dtype), jnp.zeros_like(earlier_best))
        return HopState(start, jnp.int32(0), jnp.bool_(False))

    def is_due(self, state: HopState, findings: Findings, evaluator: Evaluator) -> Array:
        at_bounds = is_partly_at_bounds(findings.optimum, evaluator.space)
        if not self.expensive:
            return (at_bounds | findings.idle) & (state.hops < _MOST_HOPS) & ~findings.noisy
        doubted = findings.rugged | findings.differs | findings.idle
        allowed = jnp.where(doubted, _MOST_HOPS, _FEW_HOPS * findings.correlated)
        return at_bounds & (state.hops < allowed) & ~findings.noisy

    def begin(self, state: HopState, findings: Findings, evaluator: Evaluator) -> HopState:
        return state.replace(hops=state.hops + 1, done=jnp.bool_(False))

    def propose(
        self, state: HopState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        return Request(draw_near_bounds(key, findings.optimum, findings.members.size))

    def conclude(
        self, state: HopState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[HopState, Findings]:
        genome, cost = state.start.genomes, state.start.costs
        spans = jnp.maximum(jnp.minimum(genome, 1 - genome), _NEAREST) / 2
        # If an earlier restart has reached the same value away from the bounds, they are not its cause.
        is_free = findings.agrees & ~is_partly_at_bounds(findings.earlier_optimum, evaluator.space)
        findings = findings.replace(
            at_bound=findings.correlated & is_partly_at_bounds(findings.optimum, evaluator.space) & ~is_free
        )
        if self.expensive:  # a variable that has switched another off creates a wide, worse basin
            findings = findings.replace(
                rugged=findings.rugged | findings.idle, unimodal=findings.unimodal & ~findings.idle
            )
        return state, findings.with_best(best).with_start_point(genome, cost, spans, evaluator.space)


def is_partly_at_bounds(genome: Array, space: Space) -> Array:
    """Whether some genes are at a bound, and others are not."""
    # A fixed gene counts as neither.
    margins = jnp.where(space.free, jnp.minimum(genome, 1 - genome), jnp.nan)
    return jnp.any(margins < _NEAR_BOUND) & jnp.any(margins > _ON_BOUND)


def draw_near_bounds(key: Array, genome: Array, count: int) -> Array:
    """Draw each gene near a bound. The nearer bound is likelier, unless the gene is exactly at a bound."""
    side, depth = jax.random.uniform(key, (2, count, len(genome)), np.float32).astype(genome.dtype)
    upper_chance = jnp.where(jnp.minimum(genome, 1 - genome) > _ON_BOUND, genome, 0.5)
    distances = _FARTHEST * (_NEAREST / _FARTHEST) ** depth
    return jnp.where(side < upper_chance, 1 - distances, distances)
