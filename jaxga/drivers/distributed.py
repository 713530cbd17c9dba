"""The processes that share a batch: keeping in touch while they work, and exchanging what they found.

Gloo gives up on a process that is 30 s late for the first collective, or half an hour late for another. So
the processes first wait for one another elsewhere, then meet at short intervals while the work lasts.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxga import private_jax
from jaxga.drivers.supervisor import Supervisor

T = TypeVar("T")

_WORKING, _DONE, _FAILED = range(3)
_PAUSE = 10.0  # seconds between meetings
# JAX ends every process 100 s after one has died. One that is still at work stops in time to keep its runs.
_GRACE = 60.0
_PATIENCE_MS = 24 * 3600 * 1000  # for a process that is slow to reach its first batch
_connections = itertools.count()


class ExchangeError(RuntimeError):
    """The results could not be shared. `partial_result` has those of this process."""

    partial_result: Any = None

    def __init__(self, trouble: str) -> None:
        super().__init__(f"{trouble}; partial_result has the runs of this process")
        self.trouble = trouble


class ProcessGroup:
    """Start it before the work, and `exchange` afterwards, on every process."""

    def __init__(self, devices: Sequence[Any], supervisor: Supervisor) -> None:
        self._devices, self._supervisor = devices, supervisor
        self._state, self._states = _WORKING, np.zeros(0)
        self._error: Exception | None = None
        self._done = threading.Event()
        self._contact = threading.Thread(target=self._keep_in_touch, name="jaxga-team", daemon=True)
        self._contact.start()

    def exchange(self, share: Any) -> list[Any] | None:
        """The share of each process, all of one shape; or None, with the reason left to the supervisor."""
        self._state = _FAILED if self._supervisor.failure is not None or share is None else _DONE
        self._done.set()
        try:
            while self._contact.is_alive():
                self._contact.join(0.1)
            if self._error is not None:
                raise self._error
            if np.all(self._states == _DONE):
                return gather(share, self._devices)
            trouble = f"the batch failed or was interrupted on process {np.argmax(self._states == _FAILED)}"
            self._fail(trouble)
        except Exception as error:
            self._fail(f"the processes could not exchange their results ({_first_line(error)})")
        except KeyboardInterrupt as interruption:
            self._supervisor.failure = self._supervisor.failure or interruption
        return None

    def leave(self) -> None:
        """Tell the others that no share will come from here, without waiting for them."""
        self._state = _FAILED
        self._done.set()

    def _keep_in_touch(self) -> None:
        try:
            while True:
                self._states = np.array(gather(np.int32(self._state), self._devices))
                if not np.any(self._states == _WORKING):
                    return
                self._done.wait(_PAUSE)
        except Exception as error:
            self._error = error
            if not self._done.wait(_GRACE):
                self._fail(f"contact with the other processes was lost ({_first_line(error)})")

    def _fail(self, trouble: str) -> None:
        self._supervisor.failure = self._supervisor.failure or ExchangeError(trouble)


def spans_processes(devices: Sequence[Any]) -> bool:
    return len({device.process_index for device in devices}) > 1


def on_every_process(prepare: Callable[[], T], devices: Sequence[Any]) -> T:
    """`prepare()`. If it raises on one process, the others raise too, or they would wait for that one."""
    if not spans_processes(devices):
        return prepare()
    try:
        prepared = prepare()
    except BaseException:
        gather(True, devices)
        raise
    if any(failed := gather(False, devices)):
        raise RuntimeError(f"the search could not start on process {np.argmax(failed)}; its error says why")
    return prepared


def gather(tree: Any, devices: Sequence[Any]) -> list[Any]:
    """Each process's pytree of NumPy arrays, once all have given theirs. It crosses as bytes, unrounded."""
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
    packed = np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)
    firsts = {device.process_index: device for device in reversed(devices)}
    mesh = _connected(tuple(firsts[process] for process in sorted(firsts)))
    own = jax.device_put(packed[None], firsts[jax.process_index()])
    spread = jax.make_array_from_single_device_arrays(
        (mesh.size, packed.size), NamedSharding(mesh, PartitionSpec("processes")), [own]
    )
    with jax.set_mesh(None):
        rows = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(spread).addressable_data(0)
    ends = np.cumsum([leaf.nbytes for leaf in leaves])[:-1]

    def unpacked(row: np.ndarray) -> Any:
        parts = zip(np.split(row, ends), leaves, strict=True)
        arrays = [np.frombuffer(part.tobytes(), leaf.dtype).reshape(leaf.shape) for part, leaf in parts]
        return jax.tree.unflatten(structure, arrays)

    return list(map(unpacked, np.asarray(rows)))


def _same(array: jax.Array) -> jax.Array:
    return array


@functools.cache
def _connected(devices: tuple[Any, ...]) -> Mesh:
    private_jax.wait_for_other_processes(f"jaxga-{next(_connections)}", _PATIENCE_MS)
    return Mesh(np.array(devices), ("processes",))


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
