"""Which of an algorithm's tasks a pass of the loop does; see `Algorithm.pending_tasks`.

A schedule changes only when a run takes its steps, and never what they are.
"""

from typing import Any

from jaxga.pytree import Module, static


class Schedule(Module):
    """By default, every pass does whichever task a run has pending.

    Attributes:
        compiled: The only tasks that the program holds. One run then need not compile what it never uses.
    """

    compiled: frozenset[int] | None = static(default=None)

    @property
    def allows_all(self) -> bool:
        return self.compiled is None

    def allows(self, task: int, condition: Any = True) -> Any:
        """The condition, or plain False if the program lacks the task."""
        return condition if self.compiled is None or task in self.compiled else False


ALL_TASKS = Schedule()
