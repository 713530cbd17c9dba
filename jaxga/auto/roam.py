"""The stage in which `ES` takes long steps over a rugged objective of many variables."""

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.es import ES, ESState
from jaxga.auto.findings import Findings
from jaxga.auto.stage import Stage
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module
from jaxga.spaces import Space

_NARROWING = 100  # once its steps are this much shorter, the basin is chosen and CMA converges faster


class RoamState(Module):
    engine: ESState
    start_point: Array  # the number of the last start point that this stage refined
    done: Array


class Roam(Stage):
    """Is due where neither a gradient nor parabolas have helped. CMA would end in a nearby minimum."""

    engine: ES

    def block_size(self, space: Space) -> int:
        return self.engine.population

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> RoamState:
        engine = self.engine.near(jnp.zeros(space.size, space.dtype), 1.0, space)
        return RoamState(engine, jnp.int32(0), jnp.bool_(False))

    def is_due(self, state: RoamState, findings: Findings, evaluator: Evaluator) -> Array:
        start = findings.start_point
        return start.pending & start.multimodal & (start.number != state.start_point)

    def begin(self, state: RoamState, findings: Findings, evaluator: Evaluator) -> RoamState:
        start = findings.start_point
        return RoamState(
            self.engine.near(start.genome, start.spans, evaluator.space), start.number, jnp.bool_(False)
        )

    def propose(
        self, state: RoamState, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        return self.engine.propose(state.engine, tally, key, _unguided(evaluator)).replace(source=None)

    def update(
        self,
        state: RoamState,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[RoamState, Findings]:
        engine = self.engine.update(state.engine, request, outcome, tally, _unguided(evaluator))
        steps = engine.step_size
        is_flat = (steps.signal == 0) & (engine.generation > _NARROWING)
        done = (steps.size < steps.largest / _NARROWING) | is_flat | (findings.spent >= findings.budget)
        return state.replace(engine=engine, done=done), findings

    def conclude(
        self, state: RoamState, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[RoamState, Findings]:
        spans = state.engine.step_size.size * jnp.exp(state.engine.shape) * evaluator.space.free
        start = findings.start_point.replace(
            genome=best.genome, cost=best.cost, spans=spans, multimodal=jnp.bool_(False)
        )
        return state, findings.with_best(best).replace(start_point=start)


def _unguided(evaluator: Evaluator) -> Evaluator:
    """The guesses have been evaluated by a stage of their own."""
    return evaluator.replace(space=evaluator.space.without_starts())
