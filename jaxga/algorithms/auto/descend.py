"""The stage in which a local search follows a lead."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.auto.stage import Findings, Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.local import LocalSearch
from jaxga.pytree import Module, select
from jaxga.spaces import Space
from jaxga.stop.converged import confirming_width

# A detour that has not passed the epoch's outcome after this many steps is crawling, and is given up.
_DETOUR_STEPS = 300
# What follows looks only this closely at the end of a descent, so it costs little if that is the bottom.
_SPANS_IN_CONFIRMING_WIDTH = 30


class DescendState(Module):
    local: Any
    lead: Array  # the number of the last one that it followed
    steps: Array
    done: Array


class Descend(Stage):
    """Runs `local` once from each lead. It leaves the lead open, since a kink may have stopped it."""

    local: LocalSearch

    def block_size(self, space: Space) -> None:
        return None

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> DescendState:
        local = self.local.init(jnp.zeros(space.size, space.dtype), record)
        return DescendState(local, jnp.int32(0), jnp.int32(0), jnp.bool_(False))

    def is_due(self, state: DescendState, findings: Findings, evaluator: Evaluator) -> Array:
        return findings.lead.open & (findings.lead.number != state.lead)

    def begin(self, state: DescendState, findings: Findings, evaluator: Evaluator) -> DescendState:
        lead = findings.lead
        return DescendState(
            self.local.init(lead.genome, lead.cost), lead.number, jnp.int32(0), jnp.bool_(False)
        )

    def step(
        self, state: DescendState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[DescendState, Findings, Tally]:
        local, tally = self.local.step(state.local, tally, evaluator)
        steps = state.steps + 1
        crawling = findings.is_detour & (steps >= _DETOUR_STEPS) & ~findings.is_beaten_by(local.cost)
        return DescendState(local, state.lead, steps, local.done | crawling), findings, tally

    def conclude(
        self, state: DescendState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[DescendState, Findings]:
        space = evaluator.space
        span = confirming_width(space.dtype) / _SPANS_IN_CONFIRMING_WIDTH
        spans = jnp.where(space.levels == 0, span, 0).astype(space.dtype)
        descended = findings.lead.replace(genome=best.genome, cost=best.cost, spans=spans)
        failed = findings.is_detour & ~findings.is_beaten_by(best.cost)
        lead = select(failed, findings.lead.replace(open=jnp.bool_(False)), descended)
        return state, findings.reaching(best).replace(lead=lead)
