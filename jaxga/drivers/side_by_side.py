"""Compiling a run's two programs at the same time."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from jaxga.drivers.placement import core_count
from jaxga.settings import Settings
from jaxga.tracing import compiling


def has_spare_core() -> bool:
    return core_count() > 1


def make_both(make: Callable[[bool, threading.Event], None], is_traced: bool = True) -> None:
    """Call `make(late, traced)` for each program. It sets `traced` when XLA takes over from Python.

    The second starts only then, since two threads would trace no faster than one. Programs that are loaded
    from disk need no tracing, and start at once.
    """
    traced, settings = threading.Event(), Settings.current()

    def make_late() -> None:
        if is_traced:
            traced.wait()
        settings.call(make, True, traced)

    with compiling.program_call(), ThreadPoolExecutor(1, "jaxga") as pool:
        compiling.begin()
        late = pool.submit(make_late)
        try:
            make(False, traced)
        finally:
            traced.set()
        late.result()
