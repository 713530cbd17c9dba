"""A search called from plain Python, which can show progress, drop finished runs and be interrupted."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax

from jaxga.checkpoints.checkpoint import Checkpoint
from jaxga.drivers.batch import run_batch
from jaxga.drivers.jobs import Batch
from jaxga.drivers.placement import local_devices
from jaxga.drivers.single import run_single
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine.result import Interrupted, Result, without_spare_slots
from jaxga.engine.search import Search
from jaxga.objectives.callback import host_functions


def run_eagerly(
    search: Search,
    keys: list[Any],
    batch: Batch | None,
    devices: Sequence[Any],
    supervisor: Supervisor,
    shown: bool,
    path: Any = None,
) -> Result:
    """The search starts from the first of `keys`. A checkpoint may have started from another."""
    hosted = host_functions(search.evaluator)
    keys = jax.device_get(keys)  # a key may be bound to another device
    words, bindings = keys[0], [function.binding for function in hosted]
    try:
        if batch is None:
            local = local_devices(devices)[0]
            checkpoint = None if path is None else Checkpoint(path, search, keys)
            for binding in bindings:
                binding.journal = None if checkpoint is None else checkpoint.journal
            result = run_single(search, words, local, supervisor, shown, checkpoint)
        else:
            result = run_batch(search, words, batch, devices, supervisor, shown)
            result = None if result is None else batch.arranged(result, supervisor.stopping)
            supervisor.failure = supervisor.failure or batch.failure(bindings)
    finally:
        for function in hosted:
            function.release()
    if result is not None:
        result = without_spare_slots(jax.device_get(result))
        # A host search is in float64, which a JAX array would lose at its next use.
        result = (
            result.replace(x=search.evaluator.space.label(result.x)) if hosted else jax.device_put(result)
        )
    failure = supervisor.failure
    if failure is None:
        assert result is not None
        return result
    if isinstance(failure, KeyboardInterrupt) and result is not None:
        raise Interrupted(result) from None
    with contextlib.suppress(AttributeError):  # an exception may refuse new attributes
        failure.partial_result = result  # type: ignore[attr-defined]
    raise failure
