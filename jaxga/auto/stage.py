"""The interface of a stage in a restart of `Auto`."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxga.auto.findings import Findings
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request
from jaxga.pytree import Module
from jaxga.spaces import Space


class Stage(Module):
    """One kind of work in a restart. Stages communicate only through the findings.

    A stage's state has a flag `done`. A state of zeros must mean that the stage has not run in this restart,
    because a checkpoint that is older than the stage gives it zeros.
    """

    may_take_over: ClassVar[bool] = False

    @property
    def key_count(self) -> int:
        """With more than one, `propose` is given so many keys, one for each block of a wide step."""
        return 1

    def init(self, key: Array, space: Space, growth: Array, earlier_best: Array) -> Any:
        """The state in a new restart, ready to step in case this stage opens the restart.

        A larger `growth` asks for a larger population. `earlier_best` is the best cost of earlier restarts.
        """
        raise NotImplementedError

    def takes_over(self, state: Any, evaluator: Evaluator) -> Array:
        """Whether this stage does the whole search by itself. Called only if `may_take_over` is set."""
        raise NotImplementedError

    def is_due(self, state: Any, findings: Findings, evaluator: Evaluator) -> Array:
        """Whether this stage has work to do. The first stage in the list that has work runs next."""
        return jnp.bool_(False)  # by default a stage runs only to open a restart

    def begin(self, state: Any, findings: Findings, evaluator: Evaluator) -> Any:
        """The state in which the stage starts that work."""
        return state.replace(done=jnp.bool_(False))

    def propose(
        self, state: Any, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> Request:
        """The next block of points. `tally.best` is the best point of this restart."""
        raise NotImplementedError

    def update(
        self,
        state: Any,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[Any, Findings]:
        """Update the state and the findings from the outcome of that block."""
        raise NotImplementedError

    def conclude(
        self, state: Any, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[Any, Findings]:
        """Add the results of the finished stage to the findings. `best` is the restart's best point."""
        raise NotImplementedError

    def resumed(
        self, state: Any, was_running: Array, tally: Tally, evaluator: Evaluator
    ) -> tuple[Any, Tally]:
        """The state in which it follows an objective that has changed. Only CMA's stage and GA's have one."""
        raise NotImplementedError

    def block_size(self, space: Space) -> int | None:
        """The most points in a step, if more than `findings.members`. None if ask/tell is not supported."""
        return 0


class BestOfBlock(Stage):
    """A stage of one step, which keeps the best of its points in its state's `start`."""

    def update(
        self,
        state: Any,
        findings: Findings,
        request: Request,
        outcome: Outcome,
        tally: Tally,
        evaluator: Evaluator,
    ) -> tuple[Any, Findings]:
        start = Population(request.genomes, outcome.costs).take(jnp.argmin(outcome.costs))
        return state.replace(start=start, done=jnp.bool_(True)), findings
