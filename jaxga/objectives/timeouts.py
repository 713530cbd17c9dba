"""Giving up on a call that hangs. It is timed where it runs, so waiting for a worker does not count."""

import contextvars
import ctypes
import faulthandler
import threading
import time
from collections.abc import Callable
from typing import Any

_LONGEST = threading.TIMEOUT_MAX / 2
_GRACE = 3.0  # seconds, after which a worker process that has not even noticed the timeout is ended


class Lost:
    """In place of the output of a call that took too long, or whose worker died."""


class _Abandoned(BaseException):
    """Raised within such a call, past its `except Exception`."""


def within(seconds: float, fun: Callable[..., Any], *arguments: Any) -> Any:
    """`fun(*arguments)` on a thread of its own, which can be left behind."""
    endings: list[tuple[Any, BaseException | None, float]] = []
    finished = threading.Event()

    def call() -> None:
        start = time.monotonic()
        try:
            endings.append((fun(*arguments), None, time.monotonic() - start))
        except _Abandoned:
            pass
        except BaseException as error:
            endings.append((None, error, time.monotonic() - start))
        finished.set()

    thread = threading.Thread(target=contextvars.copy_context().run, args=(call,), daemon=True)
    thread.start()
    try:
        finished.wait(min(seconds, _LONGEST))
    finally:
        if not endings:  # this strikes at its next line of Python
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_Abandoned)
            )
    if not endings or endings[0][2] > seconds:
        return Lost()
    output, error, _ = endings[0]
    if error is not None:
        raise error
    return output


def within_or_exit(seconds: float, fun: Callable[..., Any], *arguments: Any) -> Any:
    """For a worker process: compiled code that hangs while it holds the GIL lets no other thread run."""
    faulthandler.dump_traceback_later(min(seconds + _GRACE, _LONGEST), exit=True, file=2)
    try:
        return within(seconds, fun, *arguments)
    finally:
        faulthandler.cancel_dump_traceback_later()
