"""The user's own parts within a config: what a file defines, and the objects in a dict."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxga.checks import plain
from jaxga.experiments.config.notation import Call, write
from jaxga.experiments.config.reach import CodeReach

# An object may change while a sweep runs, say by counting its calls. It keeps the checksum that it had
# before, which is also the one that it will have in a new process.
_FORMER_CHECKSUMS: dict[str, str] = {}


@dataclasses.dataclass(frozen=True)
class Own(Call):
    """A config entry that refers to the user's own class, function or object, which is `target`.

    The entry's arguments go to `target`. `mark` is a checksum of its code and its data.
    """

    target: Any = dataclasses.field(default=None, compare=False)
    mark: str = ""
    is_object: bool = False


def held(value: Any) -> Own:
    checksum = CodeReach().checksum(value).hex()
    return Own(title_of(value), (), {}, value, _FORMER_CHECKSUMS.get(checksum, checksum), True)


def title_of(value: Any) -> str:
    while not hasattr(value, "__name__") and (inner := getattr(value, "fun", getattr(value, "func", None))):
        value = inner
    return str(getattr(value, "__name__", type(value).__name__)).strip("<>")


def note_changes(table: Any) -> None:
    """After a sweep, record any change that running made to the user's objects, so that it is no edit."""
    for part in _owns(table):
        _FORMER_CHECKSUMS[CodeReach().checksum(part.target).hex()] = part.mark


def _owns(value: Any) -> Iterator[Own]:
    if isinstance(value, Own):
        yield value
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _owns(part)


def as_table(value: Any, keeps_arrays: bool = False) -> Any:
    """A dict as a file would have it, with every other object held. An array is a list, except as data."""
    if isinstance(value, Mapping):
        has_function = any(plain(str(key)) in ("name", "fun") and callable(value[key]) for key in value)
        return {
            str(key): _table_entry(plain(str(key)), part, has_function, keeps_arrays)
            for key, part in value.items()
        }
    if isinstance(value, list | tuple | range) and not hasattr(value, "_fields"):
        return [as_table(part, keeps_arrays) for part in value]
    if isinstance(value, np.generic) or (
        hasattr(value, "tolist") and not callable(value) and not keeps_arrays
    ):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | int | float | None) else held(value)


def _table_entry(key: str, value: Any, has_function: bool, keeps_arrays: bool) -> Any:
    if has_function and key in ("x0", "scale") and not isinstance(value, str | int | float | list):
        return held(value)
    return as_table(value, keeps_arrays or (has_function and key == "parameters"))


def unwrapped(value: Any) -> Any:
    """With the objects themselves."""
    if isinstance(value, dict):
        return {key: unwrapped(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(unwrapped, value))
    return value.target if isinstance(value, Own) else value


def identity_of(call: Call) -> str:
    """Its text, with marks for the user's parts. Where those lie does not count."""
    return write(_marked(call))


def _marked(value: Any) -> Any:
    if isinstance(value, Call):
        name = value.mark if isinstance(value, Own) else value.name
        return Call(name, _marked(value.positional), _marked(value.named))
    if isinstance(value, dict):
        return {key: _marked(part) for key, part in value.items()}
    return type(value)(map(_marked, value)) if isinstance(value, list | tuple) else value
