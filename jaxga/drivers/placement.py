"""Where a search that is called from plain Python runs."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from jaxga.objectives.on_device import JaxFunction
from jaxga.process import cpu_devices


@dataclasses.dataclass(frozen=True)
class Placement:
    """`devices` is empty for functions that spread their own work over a mesh: JAX then places the search."""

    devices: Sequence[Any]
    on_host: bool
    float64: bool  # whatever JAX's setting
    sharing: Sequence[Any] = ()  # the devices that split a single run, if there are several

    @classmethod
    def of(cls, functions: list[JaxFunction | None], devices: Any, float64: bool) -> "Placement":
        """`functions` are the objective and any constraints, with None for one that runs on the host."""
        on_host = functions[0] is None
        traced = [function for function in functions if function is not None]
        if any(function.mesh_use.needs_mesh for function in traced):
            _check_spread(traced, devices)
            return cls([], on_host, float64 or on_host)
        if devices is None:
            return cls(_default_devices(on_host), on_host, float64 or on_host)
        # One program can neither span two kinds of device, nor call the host just once from several.
        alike = [each for each in dict.fromkeys(_checked(devices)) if each.platform == devices[0].platform]
        splits = len(alike) > 1 and len(traced) == len(functions)
        return cls(devices, on_host, float64 or on_host, alike if splits else ())

    @property
    def local(self) -> Any:
        """The device of a single run."""
        return local_devices(self.devices)[0]

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self.devices:
                stack.enter_context(jax.set_mesh(None))
            if self.float64:
                stack.enter_context(jax.enable_x64(True))
            if self.on_host:
                stack.enter_context(jax.default_device(self.local))
            yield


def local_devices(devices: Sequence[Any]) -> list[Any]:
    """Those of this process, or `[None]` where JAX is left to choose."""
    return [device for device in devices if device.process_index == jax.process_index()] or [None]


def _default_devices(on_host: bool) -> Sequence[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        return (cpu_devices() if on_host and chosen.platform != "cpu" else []) or [chosen]
    # The first array on a GPU reserves most of its memory, which a simulator may need.
    return (cpu_devices(local=False) if on_host else []) or jax.devices(chosen)


def _checked(devices: Any) -> Sequence[Any]:
    if not isinstance(devices, list | tuple) or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"devices must be a list of JAX devices, such as jax.devices()[:2], got {devices!r}")
    processes = {device.process_index for device in devices}
    if jax.process_index() not in processes or len(processes) not in (1, jax.process_count()):
        raise ValueError(f"devices must belong to this process alone or to all processes, got {devices!r}")
    return devices


def _check_spread(functions: list[JaxFunction], devices: Any) -> None:
    if devices is not None:
        raise ValueError(
            f"devices cannot place a function that has a mesh of its own, got {devices!r}; leave it out"
        )
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(functions)):
        raise ValueError(
            "args are sharded over several processes, which must then keep in step; "
            "call minimize inside jax.jit, with those arrays as its arguments"
        )


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
