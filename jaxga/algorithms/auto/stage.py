"""What an epoch of `Auto` asks of a stage."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.auto.findings import Findings
from jaxga.core.evaluator import Best, Evaluator, Tally
from jaxga.pytree import Module
from jaxga.spaces import Space


class Stage(Module):
    """One kind of work in an epoch. It learns of the other stages only through the findings.

    Its state has a flag `done`. A state of zeros must mean that the stage has not run in this epoch: that is
    what it gets from a checkpoint that is older than it is.
    """

    def init(self, key: Array, space: Space, growth: Array, record: Array) -> Any:
        """The state in a new epoch, ready to step if the stage opens it. `growth` asks for more members."""
        raise NotImplementedError

    def takes_over(self, state: Any, evaluator: Evaluator) -> Array | None:
        """Whether it makes the whole search by itself, if that can depend on the bounds and the cap."""
        return None

    def is_due(self, state: Any, findings: Findings, evaluator: Evaluator) -> Array:
        """Whether it has work to do. Of the stages that have, the first in the list goes next."""
        return jnp.bool_(False)  # it only opens epochs

    def begin(self, state: Any, findings: Findings, evaluator: Evaluator) -> Any:
        """The state in which it takes up that work."""
        return state.replace(done=jnp.bool_(False))

    def step(
        self, state: Any, findings: Findings, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[Any, Findings, Tally]:
        """Evaluate one block."""
        raise NotImplementedError

    def conclude(
        self, state: Any, findings: Findings, best: Best, evaluator: Evaluator
    ) -> tuple[Any, Findings]:
        """Once it is done, hand on what it has learnt. `best` is the epoch's best point."""
        raise NotImplementedError

    def is_foreseeable(self, state: Any) -> Any:
        """Whether the next step's points are likely to be the same whatever the last step's values were."""
        return False

    def block_size(self, space: Space) -> int | None:
        """The most points in a step, if that exceeds `findings.members`. None if ask/tell cannot serve it."""
        return 0
