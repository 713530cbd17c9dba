"""Algorithms that compare new points with members that they have kept."""

from typing import Any

import jax.numpy as jnp

from jaxga.core.evaluator import Evaluator
from jaxga.core.method import Method
from jaxga.core.population import Population
from jaxga.core.request import Outcome, Request


class KeepsMembers(Method):
    """Under shared noise, it evaluates the members again beside the points that compete with them."""

    def usual_block(self, evaluator: Evaluator) -> int:
        return super().usual_block(evaluator) * (1 + evaluator.shares_noise)

    def rivals(self, state: Any) -> Population:
        """The members with which the next points will be compared. There is one for each point."""
        return state.population

    def with_rivals(self, state: Any, rivals: Population) -> Any:
        return state.replace(population=rivals)

    def beside_rivals(self, state: Any, request: Request, evaluator: Evaluator) -> Request:
        if not evaluator.shares_noise:
            return request
        return request.replace(genomes=jnp.concatenate([self.rivals(state).genomes, request.genomes]))

    def apart_from_rivals(
        self, state: Any, request: Request, outcome: Outcome, evaluator: Evaluator
    ) -> tuple[Any, Population]:
        """The state with its members' new costs, and the new points."""
        if not evaluator.shares_noise:
            return state, Population(request.genomes, outcome.costs)
        rivals = self.rivals(state)
        state = self.with_rivals(state, rivals.replace(costs=outcome.costs[: rivals.size]))
        return state, Population(request.genomes[rivals.size :], outcome.costs[rivals.size :])
