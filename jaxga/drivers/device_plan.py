"""How a search uses a kind of device. A CPU pays for arithmetic, and an accelerator for each step."""

from typing import Any

from jaxga.core.schedule import ALL_TASKS, Schedule
from jaxga.engine.search import Search, State
from jaxga.process import platform_of
from jaxga.pytree import Module, static


class DevicePlan(Module):
    """Any plan runs on any device, so tests can run an accelerator's plan on a CPU.

    Attributes:
        takes_turns: A pass does one task, for the runs that wait for it. Otherwise every live run advances.
        narrows: The last runs move to fewer lanes, which costs a compilation.
        widens: A single run of the default algorithm spends evaluations to save steps.
    """

    takes_turns: bool = static()
    narrows: bool = static()
    widens: bool = static()

    def schedule(self, search: Search, state: State) -> Schedule:
        """Of a batch, as one of its runs sees it under `vmap`."""
        if (pending := search.algorithm.pending_tasks(state.algorithm)) is None:
            return ALL_TASKS
        # The runs of a front must stay in phase, to merge their archives in the same pass.
        if self.takes_turns and not search.algorithm.keeps_front:
            return Schedule.in_turns()
        # With its tasks named, an algorithm leaves an ended run alone, and the loop need not copy its state.
        return Schedule(frozenset(range(len(pending))))


CPU = DevicePlan(takes_turns=True, narrows=True, widens=False)
ACCELERATOR = DevicePlan(takes_turns=False, narrows=False, widens=True)
PLANS = {"cpu": CPU}  # by platform; any other is an accelerator


def plan_for(device: Any = None) -> DevicePlan:
    """By default, for the device on which JAX computes unless it is told otherwise."""
    return PLANS.get(platform_of(device), ACCELERATOR)
