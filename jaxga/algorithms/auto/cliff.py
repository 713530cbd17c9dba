"""The stage that looks along each axis for a jump in the objective, as a tariff or a bulk discount makes.

The best point often lies at the foot of one. A descent sees only slopes, and steps over the edge.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.findings import CLOSE, Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.population import Population, take
from jaxga.pytree import Module, select
from jaxga.spaces import Space

_LASTING = 0.4  # of a jump's height, when its interval is divided again; a bend or a kink keeps far less
_ROUNDINGS = 16  # of a gene: so close does the interval close in, and so far from the edge is the foot
_MOST_CLIFFS = 8  # in an epoch, since a staircase has no end of them


class CliffState(Module):
    ray: Array  # from the outcome: two for each real gene, down and then up
    ends: Array  # of the interval on it in which a jump is sought, the nearer first
    height: Array  # of that jump; 0 until a block has shown it
    foot: Population
    walls: Array
    cliffs: Array
    found: Array
    done: Array


class Cliff(Stage):
    """Narrows down the least even step along a ray. If it stays a step, its lower side becomes a lead."""

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> CliffState:
        zeros, zero = jnp.zeros(space.size, space.dtype), jnp.zeros_like(record)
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
        return unfinished & findings.has_rivals & ~findings.noisy

    def step(
        self, state: CliffState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[CliffState, Findings, Tally]:
        space, count, reals = evaluator.space, findings.members.size, _real_genes(evaluator.space)
        chosen = jnp.arange(space.size) == take(reals, state.ray // 2)
        bound, margin = (state.ray % 2).astype(space.dtype), _ROUNDINGS * float(jnp.finfo(space.dtype).eps)
        # Beyond a cliff the ray goes on, to the next.
        start = jnp.where(state.found, state.ends[1], jnp.sum(findings.optimum * chosen))
        near, far = jnp.where(state.height > 0, state.ends, jnp.stack([start, bound]))
        places = jnp.linspace(near, far, count)
        genomes = jnp.where(chosen, places[:, None], findings.optimum)
        roomy = jnp.any(chosen & space.free) & (near != far)
        outcome, tally = evaluator.outcome(tally, genomes, roomy | (jnp.arange(count) == 0))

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
        foot = Population(jnp.where(chosen, place, findings.optimum), outcome.costs[lower])
        walls = (
            chosen
            * jnp.where(below_edge, jnp.stack([0 * place, 1 - place]), jnp.stack([place, 0 * place]))[:, None]
        )
        ray = state.ray + ~lasts
        height = jnp.where(lasts & ~found, jnp.abs(rise), 0)
        done = found | (ray >= 2 * len(reals))
        return CliffState(ray, ends, height, foot, walls, state.cliffs + found, found, done), findings, tally

    def conclude(
        self, state: CliffState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[CliffState, Findings]:
        gained = findings.is_beaten_by(best.cost)
        genome, cost = select(state.found, (state.foot.genomes, state.foot.costs), (best.genome, best.cost))
        findings = findings.reaching(best).leading_to(
            genome, cost, CLOSE, evaluator.space, state.found | gained
        )
        return state, findings.replace(lead=findings.lead.replace(walls=state.walls * state.found))


def _real_genes(space: Space) -> Array:
    return jnp.asarray(np.flatnonzero(space.kinds == "real"), np.int32)
