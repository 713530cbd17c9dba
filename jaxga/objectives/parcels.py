"""Bringing a call's output or exception back from a worker process.

Python's pool breaks if it cannot unpickle a reply, which looks just like the death of a worker. So a reply
crosses as bytes, and the search unpickles it, where a failure is an ordinary error.
"""

import contextlib
import pickle
import traceback
from collections.abc import Callable
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple


class Parcel(NamedTuple):
    """What a call returned."""

    content: bytes

    def open(self) -> Any:
        try:
            return pickle.loads(self.content)
        except Exception as error:
            error.add_note("The function's output cannot be unpickled; return numbers or NumPy arrays.")
            raise


class ErrorParcel(NamedTuple):
    """What a call raised, in several forms, of which the first that gives the same message is used."""

    forms: list[bytes]
    message: str
    trace: str

    @classmethod
    def of(cls, error: Exception) -> "ErrorParcel":
        forms = []
        kind, message = type(error), str(error)
        for form in (error, _Bare(kind, error.args, vars(error)), _Bare(kind, (message,), {})):
            with contextlib.suppress(Exception):  # it may hold a lock, or its class may be local
                forms.append(bytes(ForkingPickler.dumps(form)))
        return cls(forms, message, "".join(traceback.format_exception(error)).rstrip())

    def open(self) -> Any:
        error = self._rebuilt()
        raise error from RuntimeError(f"in a worker process:\n{self.trace}")

    def _rebuilt(self) -> Exception:
        for form in self.forms:
            with contextlib.suppress(Exception):
                if str(error := pickle.loads(form)) == self.message:
                    return error
        return RuntimeError(f"a worker raised an exception that cannot be pickled:\n{self.trace}")


class _Bare(NamedTuple):
    """Unpickles as an exception without calling its `__init__`, whose parameters need not match `args`."""

    kind: type
    args: tuple[Any, ...]
    attributes: dict[str, Any]

    def __reduce__(self) -> Any:
        return _bare_exception, tuple(self)


def _bare_exception(kind: Any, args: tuple[Any, ...], attributes: dict[str, Any]) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def packed(fun: Callable[..., Any], *arguments: Any) -> Parcel | ErrorParcel:
    """Make the call, in the worker."""
    try:
        return Parcel(bytes(ForkingPickler.dumps(fun(*arguments))))
    except Exception as error:
        return ErrorParcel.of(error)
