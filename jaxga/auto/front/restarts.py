"""Restarts whose points are merged into one front, until new restarts reach it and add almost nothing."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.restart_loop import LoopState, Restart, RestartLoop
from jaxga.auto.front.phases import FrontPhases, FrontState
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.lockstep import only_if
from jaxga.core.population import Scored
from jaxga.core.request import Outcome
from jaxga.pytree import Count
from jaxga.spaces import Space
from jaxga.stop import Agreement, Rule


class FrontRestarts(RestartLoop):
    algorithm: FrontPhases
    confirmations: Count

    keeps_front: ClassVar[bool] = True

    def default_stop(self) -> Rule:
        return Agreement(self.confirmations)

    def init(self, key: Array, space: Space) -> LoopState:
        return LoopState(Restart(self.algorithm.init(key, space)), jnp.bool_(False))

    def signals(self, state: LoopState) -> dict[str, Array]:
        own = state.restart.algorithm
        return own.verdict.signals(own.archive) | {"exhausted": own.exhausted}

    def report(self, state: LoopState, evaluator: Evaluator) -> dict[str, Any]:
        return {"evidence": state.restart.algorithm.verdict.evidence}

    def front(self, state: LoopState, evaluator: Evaluator) -> tuple[Scored, Array]:
        return self.algorithm.front(state.restart.algorithm, evaluator)

    def _next_restart(self, state: LoopState, key: Array, space: Space) -> Restart:
        return Restart(self.algorithm.following(state.restart.algorithm, key, space))

    def _judged(
        self, state: LoopState, inner: FrontState, outcome: Outcome, tally: Tally, evaluator: Evaluator
    ) -> LoopState:
        due = inner.finished & ~state.ended
        verdict = only_if(due, lambda verdict: verdict.closed(inner.archive), inner.verdict)
        return LoopState(Restart(inner.replace(verdict=verdict)), inner.finished)
