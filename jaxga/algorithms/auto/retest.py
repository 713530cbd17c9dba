"""The stage that tells whether noise is what stalled a population."""

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.auto.findings import Findings
from jaxga.algorithms.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.pytree import Module
from jaxga.spaces import Space

# Epochs agree within three resolutions, so within two standard deviations. The record is the luckiest of
# several means of one block, and a narrower margin would leave it standing alone.
_RESOLUTIONS_IN_NOISE = 1.5


class RetestState(Module):
    mean: Array
    deviation: Array
    done: Array


class Retest(Stage):
    """Evaluates the outcome repeatedly. If its values differ, their mean stands for it."""

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> RetestState:
        return RetestState(jnp.zeros_like(record), jnp.zeros_like(record), jnp.bool_(False))

    def is_due(self, state: RetestState, findings: Findings, evaluator: Evaluator) -> Array:
        return findings.stalled

    def step(
        self, state: RetestState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[RetestState, Findings, Tally]:
        costs, tally = evaluator(tally, jnp.broadcast_to(findings.optimum, findings.members.genomes.shape))
        deviation = jnp.where(jnp.all(evaluator.is_feasible(costs)), jnp.std(costs - costs[0]), 0)
        return RetestState(jnp.mean(costs), deviation, jnp.bool_(True)), findings, tally

    def conclude(
        self, state: RetestState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[RetestState, Findings]:
        noisy = state.deviation > 0
        return state, findings.replace(
            cost=jnp.where(noisy, state.mean, findings.cost),
            resolution=jnp.where(noisy, state.deviation / _RESOLUTIONS_IN_NOISE, findings.resolution),
            stalled=jnp.bool_(False),
            noisy=noisy,
        )
