"""Which of an algorithm's tasks a pass of the loop does; see `Algorithm.pending_tasks`.

A schedule changes only when a run takes its steps, and never what they are.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.lockstep import count
from jaxga.pytree import Module, static

# A task keeps its turn until another has this many times the runs, so that they move in large groups.
_SWITCH_RATIO = 6


class Schedule(Module):
    """By default, every pass does whichever task a run has pending.

    Attributes:
        compiled: The only tasks that the program holds. One run then need not compile what it never uses.
        turn: The one task of this pass. The runs of a batch then do not pay for one another's tasks.
    """

    compiled: frozenset[int] | None = static(default=None)
    turn: Array | None = None

    @classmethod
    def in_turns(cls) -> "Schedule":
        return cls(turn=jnp.int32(0))

    @property
    def allows_all(self) -> bool:
        return self.turn is None and self.compiled is None

    def allows(self, task: int, condition: Any = True) -> Any:
        """Whether the task may be done and the condition holds. Plain False if the program lacks it."""
        if self.compiled is not None:
            return condition if task in self.compiled else False
        return condition if self.turn is None else condition & (self.turn == task)

    def next_turn(self, pending: Array) -> "Schedule":
        """`pending` has a flag for each task that this run waits for."""
        assert self.turn is not None
        waiting = count(pending)
        keeps_turn = _SWITCH_RATIO * waiting[self.turn] >= jnp.max(waiting)
        return self.replace(turn=jnp.where(keeps_turn, self.turn, jnp.argmax(waiting)).astype(np.int32))


ALL_TASKS = Schedule()
