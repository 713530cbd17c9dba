"""One run on several devices. Each holds the whole state, and evaluates its share of every block.

Only the loop runs on all of them. The start, the results and the checkpoint use one device's copy.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxga.checkpoints.archive import Archive
from jaxga.checkpoints.identity import numbers_checksum
from jaxga.core.splitting import AXIS, on_all
from jaxga.drivers.distributed import gather, spans_processes
from jaxga.drivers.placement import local_devices
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine import status
from jaxga.engine.search import Search, State


class Split:
    """Under `jax.distributed`, all processes must make the same calls, since each waits for the others."""

    def __init__(self, search: Search, devices: Sequence[Any], supervisor: Supervisor) -> None:
        self._devices, self._supervisor, self._own = devices, supervisor, search
        self._mesh = Mesh(np.array(devices), (AXIS,))
        self.search = self.copied(search.replace(evaluator=search.evaluator.replace(mesh=self._mesh)))

    def copied(self, tree: Any) -> Any:
        """On every device. `jax.device_put` would compare the processes' values, one leaf at a time."""
        everywhere = NamedSharding(self._mesh, PartitionSpec())
        copies = [jax.device_put(tree, device) for device in local_devices(self._devices)]
        return jax.tree.map(
            lambda *own: jax.make_array_from_single_device_arrays(own[0].shape, everywhere, list(own)),
            *copies,
        )

    @staticmethod
    def local(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.addressable_data(0), tree)

    def first_state(self, own: State, words: Any) -> State:
        """That of process 0, which alone has the checkpoint."""
        if not spans_processes(self._devices):
            return own
        (sent := Archive({}, {}, {})).put("state", own)
        shapes = str([array.shape for array in sent.arrays.values()])
        marks = gather(numbers_checksum((self._own, words, shapes), np.float64), self._devices)
        if np.any(marks != marks[0]):
            raise ValueError(
                "the processes that share this run were given different arguments or data; "
                "give all the same, or pass devices=jax.local_devices() for a run on each"
            )
        state = Archive({}, {}, gather(sent.arrays, self._devices)[0]).get("state", own)
        # Gloo waits only 30 s for a first meeting of these devices, and compiling the loop can take longer.
        jax.block_until_ready(jax.jit(on_all(self._mesh, _count_devices))(self.copied(np.int32(1))))
        return state

    def agreed(self, steps: int) -> int:
        """The length of the next slice: the least that any process wants. With 0, all stop."""
        supervisor = self._supervisor
        if not spans_processes(self._devices):
            return steps
        reason = 0 if steps else status.INTERRUPTED if supervisor.failure else supervisor.ending
        wanted, reasons = np.transpose(gather(np.array([steps, reason or 0], np.int64), self._devices))
        if np.any(failed := reasons == status.INTERRUPTED):
            trouble = RuntimeError(f"the search failed or was interrupted on process {np.argmax(failed)}")
            supervisor.failure = supervisor.failure or trouble
        elif reasons.any():
            supervisor.ending = int(reasons.max())
        return int(wanted.min())


def _count_devices(one: Any) -> Any:
    return jax.lax.all_gather(one, AXIS).sum()
