"""The stage that combines the local minima of several restarts.

In a funnel they lie around its bottom, so their mean leads there. Where variables act separately, each
minimum has some of them right.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import APART, CLOSE, Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module, select
from jaxga.spaces import Space

_MOST_ROUNDS = 2  # in one restart


class RecombineState(Module):
    steps: Array
    rounds: Array
    cost: Array  # the restart's result when the last round began
    mean_cost: Array
    done: Array


class Recombine(Stage):
    """Tries the other minima's values, one gene at a time. If none gains, their mean is a start point."""

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> RecombineState:
        none, zero = jnp.int32(0), jnp.zeros_like(earlier_best)
        return RecombineState(none, none, zero, zero, jnp.bool_(False))

    def is_due(self, state: RecombineState, findings: Findings, evaluator: Evaluator) -> Array:
        is_new = (state.rounds == 0) | (findings.cost < state.cost - findings.margin)
        has_partner = jnp.any(_partners(findings)[1])
        has_basins = findings.rugged | findings.differs
        return has_basins & has_partner & is_new & (state.rounds < _MOST_ROUNDS) & ~findings.noisy

    def begin(self, state: RecombineState, findings: Findings, evaluator: Evaluator) -> RecombineState:
        return RecombineState(
            jnp.int32(0), state.rounds + 1, findings.cost, state.mean_cost, jnp.bool_(False)
        )

    def propose(
        self, state: RecombineState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        (partners, present), best = _partners(findings), tally.best.genome
        is_changed, is_last = jnp.arange(len(best)) == state.steps, state.steps == len(best)
        crossed = jnp.where(is_changed, partners, best)
        is_new = present & jnp.any(jnp.abs(crossed - best) > CLOSE, axis=1)
        genomes = jnp.where(is_last, _mean_and_error(findings)[0], crossed)
        return Request(genomes, jnp.where(is_last, np.arange(len(partners)) == 0, is_new))

    def update(
        self,
        state: RecombineState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[RecombineState, Findings]:
        done = state.steps == evaluator.space.size
        return state.replace(steps=state.steps + 1, mean_cost=outcome.costs[0], done=done), findings

    def conclude(
        self, state: RecombineState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[RecombineState, Findings]:
        mean, error = _mean_and_error(findings)
        has_gained = best.cost < findings.cost - findings.margin
        start, spans = select(
            has_gained,
            (Population(best.genome, best.cost), jnp.full_like(error, CLOSE)),
            (Population(mean, state.mean_cost), jnp.maximum(error / 4, CLOSE)),
        )
        alone = jnp.where(state.rounds == 1, findings.cost, findings.cost_alone)
        findings = findings.replace(cost_alone=alone).with_best(best)
        return state, findings.with_start_point(start.genomes, start.costs, spans, evaluator.space)


def _partners(findings: Findings) -> tuple[Array, Array]:
    """Some genomes, and which of them are minima at another place than the restart's own.

    The earlier best is one only if the restart has done as well by itself. Otherwise it would confirm itself.
    """
    genomes = jnp.vstack([findings.misses, findings.earlier_optimum])
    present = jnp.append(
        jnp.arange(len(findings.misses)) < findings.miss_count,
        (findings.earlier_best < jnp.inf) & (findings.agrees | findings.improves),
    )
    return genomes, present & (jnp.max(jnp.abs(genomes - findings.optimum), axis=1) > APART)


def _mean_and_error(findings: Findings) -> tuple[Array, Array]:
    """Of the partners and the restart's own result, with the standard error in each gene."""
    genomes, present = _partners(findings)
    genomes, present = jnp.vstack([genomes, findings.optimum]), jnp.append(present, True)[:, None]
    count = jnp.sum(present, dtype=genomes.dtype)
    mean = jnp.sum(genomes * present, axis=0) / count
    return mean, jnp.sqrt(jnp.sum((genomes - mean) ** 2 * present, axis=0)) / count
