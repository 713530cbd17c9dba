"""The stage that tests whether noise is the reason why a population stalled."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.auto.findings import Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module
from jaxga.spaces import Space

# Restarts agree within three resolutions, which this makes two standard deviations. The earlier best is the
# luckiest of several means of one block, so with a narrower margin no other restart would agree with it.
_RESOLUTIONS_IN_NOISE = 1.5
# As shares of a float's digits: how closely the points agree, and the least noise that they can show.
_DIGITS, _NOISE_DIGITS = 0.85, 0.6


class RetestState(Module):
    mean: Array
    deviation: Array
    done: Array


class Retest(Stage):
    """Evaluates the restart's best point repeatedly. If the values differ, their mean becomes its cost."""

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> RetestState:
        return RetestState(jnp.zeros_like(earlier_best), jnp.zeros_like(earlier_best), jnp.bool_(False))

    def is_due(self, state: RetestState, findings: Findings, evaluator: Evaluator) -> Array:
        return findings.stalled

    def propose(
        self, state: RetestState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        genomes, space = jnp.broadcast_to(findings.optimum, findings.members.genomes.shape), evaluator.space
        if _is_beside(evaluator):
            moves = float(jnp.finfo(space.dtype).eps) ** _DIGITS * np.arange(1, len(genomes) + 1)[:, None]
            genomes += jnp.where(genomes > 0.5, -1, 1) * (space.levels == 0) * moves.astype(space.dtype)
        return Request(genomes, sharing=evaluator.sharing(1))

    def update(
        self,
        state: RetestState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[RetestState, Findings]:
        costs = outcome.costs
        deviation = jnp.where(jnp.all(evaluator.is_feasible(costs)), jnp.std(costs - costs[0]), 0)
        if _is_beside(evaluator):  # the points differ, so the least of differences may be a slope
            least = float(jnp.finfo(costs.dtype).eps) ** _NOISE_DIGITS * jnp.nan_to_num(
                findings.scale, posinf=0
            )
            deviation = jnp.where(deviation > jnp.maximum(least, rounding(costs[0])), deviation, 0)
        return RetestState(jnp.mean(costs), deviation, jnp.bool_(True)), findings

    def conclude(
        self, state: RetestState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[RetestState, Findings]:
        noisy = state.deviation > 0
        return state, findings.replace(
            cost=jnp.where(noisy, state.mean, findings.cost),
            resolution=jnp.where(noisy, state.deviation / _RESOLUTIONS_IN_NOISE, findings.resolution),
            stalled=jnp.bool_(False),
            noisy=noisy,
            noise=jnp.where(noisy, state.deviation, findings.noise),
        )


def _is_beside(evaluator: Evaluator) -> bool:
    """Whether to test points right beside the best one.

    A host function is not called twice at one point, and a JAX function's errors are the same each time.
    In float32 such points are so far apart that a steep slope or a jump would pass for noise.
    """
    return (evaluator.is_costly or evaluator.space.dtype == np.float64) and not evaluator.noisy
