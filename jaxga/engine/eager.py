"""A search called from plain Python, which can show progress, drop finished runs and be interrupted."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax

from jaxga.engine.batch import run_batch
from jaxga.engine.callback import HostFunction
from jaxga.engine.checkpoint import Checkpoint
from jaxga.engine.result import Interrupted, Result
from jaxga.engine.search import Search
from jaxga.engine.single import run_single
from jaxga.engine.supervisor import Supervisor


def run_eagerly(
    search: Search,
    words: Any,
    runs: int | None,
    devices: Any,
    supervisor: Supervisor,
    shown: bool,
    path: Any = None,
) -> Result:
    functions = search.evaluator.objective, search.evaluator.constraints
    hosted = [function for function in functions if isinstance(function, HostFunction)]
    devices = _as_devices(devices)
    try:
        if runs is None:
            local = next(device for device in devices if device.process_index == jax.process_index())
            checkpoint = None if path is None else Checkpoint(path, search, words)
            for function in hosted:
                function.binding.journal = None if checkpoint is None else checkpoint.journal
            result = run_single(search, words, local, supervisor, shown, checkpoint)
        else:
            result = run_batch(search, words, runs, devices, supervisor, shown)
    finally:
        for function in hosted:
            function.release()
    if result is not None:
        result = jax.device_get(result)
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


def _as_devices(devices: Any) -> Sequence[Any]:
    if devices is None:
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)
    if not isinstance(devices, list | tuple) or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"devices must be a list of JAX devices, such as jax.devices()[:2], got {devices!r}")
    processes = {device.process_index for device in devices}
    if jax.process_index() not in processes or len(processes) not in (1, jax.process_count()):
        raise ValueError(f"devices must belong to this process alone or to all processes, got {devices!r}")
    return devices
