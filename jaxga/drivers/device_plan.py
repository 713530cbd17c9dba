"""How a search uses a kind of device. A CPU pays for arithmetic, and an accelerator for each step."""

from typing import Any

from jaxga.core.method import has_stages
from jaxga.engine.search import Search
from jaxga.objectives.callback import host_functions
from jaxga.process import platform_of
from jaxga.pytree import Module, static


class DevicePlan(Module):
    """Any plan runs on any device, so tests can run an accelerator's plan on a CPU.

    Attributes:
        in_sequence: The runs of an algorithm with stages step one after another, and not in lockstep.
        lane_bytes: How much state all lanes of one core or device should hold together.
        narrows: The last runs move to fewer lanes, which costs a compilation.
        widens: A single run of the default algorithm spends evaluations to save steps.
    """

    in_sequence: bool = static()
    lane_bytes: int = static()
    narrows: bool = static()
    widens: bool = static()

    def is_sequential(self, search: Search) -> bool:
        """A host function must get the points of all runs at once, to keep its workers busy."""
        return self.in_sequence and has_stages(search.algorithm) and not host_functions(search.evaluator)


# The state of all lanes should stay in a CPU core's cache, whereas a GPU needs many lanes to be busy.
CPU = DevicePlan(in_sequence=True, lane_bytes=2**17, narrows=True, widens=False)
ACCELERATOR = DevicePlan(in_sequence=False, lane_bytes=2**28, narrows=False, widens=True)
PLANS = {"cpu": CPU}  # by platform; any other is an accelerator


def plan_for(device: Any = None) -> DevicePlan:
    """By default, for the device on which JAX computes unless it is told otherwise."""
    return PLANS.get(platform_of(device), ACCELERATOR)
