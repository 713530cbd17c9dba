"""The stage that looks along each axis for a jump in the objective, such as a tariff or a bulk discount.

The best point often lies just on the lower side of a jump. A local search sees only slopes, and steps across
the jump.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import CLOSE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.population import Population, take
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, select
from jaxga.spaces import Space

# A jump must keep this fraction of its height when its interval is subdivided. A curve or a kink keeps far
# less.
_LASTING = 0.4
# In rounding errors of a gene: the final width of the interval, and the start point's distance from the jump.
_ROUNDINGS = 16
_MOST_CLIFFS = 8  # per restart, because a staircase function has any number of jumps


class CliffState(Module):
    ray: Array  # the current ray from the best point; each real gene has two, down and then up
    ends: Array  # the interval of that ray in which a jump is sought, nearer end first
    height: Array  # the height of that jump; 0 until a block has measured it
    low_side: Population
    walls: Array
    cliffs: Array
    found: Array
    done: Array


class Cliff(Stage):
    """Narrows down the most uneven interval of a ray. If it holds a jump, its lower side is a start point."""

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> CliffState:
        zeros, zero = jnp.zeros(space.size, space.dtype), jnp.zeros_like(earlier_best)
        none, no = jnp.int32(0), jnp.bool_(False)
        return CliffState(
            none,
            jnp.stack([zero, zero]),
            zero,
            Population(zeros, zero),
            jnp.stack([zeros, zeros]),
            none,
            no,
            no,
        )

    def is_due(self, state: CliffState, findings: Findings, evaluator: Evaluator) -> Array:
        unfinished = (state.ray < 2 * len(_real_genes(evaluator.space))) & (state.cliffs < _MOST_CLIFFS)
        return unfinished & findings.suspects_other_basins & ~findings.noisy

    def propose(
        self, state: CliffState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        space, count, (chosen, bound) = evaluator.space, findings.members.size, _ray(state, evaluator.space)
        # After a jump has been found, the search continues along the same ray.
        start = jnp.where(state.found, state.ends[1], jnp.sum(findings.optimum * chosen))
        near, far = jnp.where(state.height > 0, state.ends, jnp.stack([start, bound]))
        places = jnp.linspace(near, far, count)
        genomes = jnp.where(chosen, places[:, None], findings.optimum)
        roomy = jnp.any(chosen & space.free) & (near != far)
        return Request(genomes, roomy | (jnp.arange(count) == 0), notes=places)

    def update(
        self,
        state: CliffState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[CliffState, Findings]:
        space, places, (chosen, bound) = evaluator.space, request.notes, _ray(state, evaluator.space)
        margin = _ROUNDINGS * float(jnp.finfo(space.dtype).eps)
        values = jnp.where(outcome.costs < jnp.inf, evaluator.sign * outcome.values, jnp.nan)
        rises = jnp.nan_to_num(jnp.diff(values) - jnp.nanmean(jnp.diff(values)), posinf=0, neginf=0)
        edge = jnp.argmax(jnp.abs(rises))
        rise, ends = rises[edge], take(places, edge + jnp.arange(2))
        least = jnp.maximum(_LASTING * state.height, _ROUNDINGS * rounding(values[edge]))
        lasts = jnp.abs(rise) > least
        found = lasts & (state.height > 0) & (jnp.abs(ends[1] - ends[0]) < margin)

        lower = edge + (rise < 0)
        below_edge = (rise > 0) == (bound > 0)
        place = jnp.clip(places[lower] + jnp.where(below_edge, -margin, margin), 0, 1)
        low_side = Population(jnp.where(chosen, place, findings.optimum), outcome.costs[lower])
        walls = (
            chosen
            * jnp.where(below_edge, jnp.stack([0 * place, 1 - place]), jnp.stack([place, 0 * place]))[:, None]
        )
        ray = state.ray + ~lasts
        height = jnp.where(lasts & ~found, jnp.abs(rise), 0)
        done = found | (ray >= 2 * len(_real_genes(space)))
        return CliffState(ray, ends, height, low_side, walls, state.cliffs + found, found, done), findings

    def conclude(
        self, state: CliffState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[CliffState, Findings]:
        gained = findings.is_beaten_by(best.cost)
        genome, cost = select(
            state.found, (state.low_side.genomes, state.low_side.costs), (best.genome, best.cost)
        )
        findings = findings.with_best(best).with_start_point(
            genome, cost, CLOSE, evaluator.space, state.found | gained
        )
        return state, findings.replace(
            start_point=findings.start_point.replace(walls=state.walls * state.found)
        )


def _ray(state: CliffState, space: Space) -> tuple[Array, Array]:
    """A mask of the gene along which the current ray runs, and the bound at which the ray ends."""
    chosen = jnp.arange(space.size) == take(_real_genes(space), state.ray // 2)
    return chosen, (state.ray % 2).astype(space.dtype)


def _real_genes(space: Space) -> Array:
    return jnp.asarray(np.flatnonzero(space.kinds == "real"), np.int32)
