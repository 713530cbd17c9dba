"""The data behind a user's objective, however it was read.

Python cannot see what a C library such as SQLite or HDF5 opens. But what was read on import is now held by
the objective, and what will be read later is named by it.
"""

import dataclasses
import functools
import hashlib
import os
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxga.checkpoints.contents import Contents
from jaxga.experiments.config.faults import USER_FILES
from jaxga.experiments.config.reader import Config
from jaxga.experiments.config.sources import file_digest
from jaxga.experiments.config.tasks import Task
from jaxga.experiments.results.folder import INDEX, OUTPUTS

_LONGEST_NAME = 1024
_NESTING = 3  # named folders within named folders


@dataclasses.dataclass(frozen=True)
class _File:
    path: Path
    stamp: Any
    checksum: str


@dataclasses.dataclass(frozen=True)
class Inputs:
    """A checksum of the values that an objective can reach, and of each file that it names."""

    values: str
    files: dict[str, _File]

    def record(self) -> dict[str, Any]:
        """What a cell keeps. A file that has changed during the sweep is an output, marked by None."""
        files = {
            name: file.checksum if _stamp(file.path) == file.stamp else None
            for name, file in sorted(self.files.items())
        }
        return {"values": self.values, "files": files}

    def differ_from(self, recorded: dict[str, Any], outputs: set[str]) -> bool:
        compared = (recorded["files"].keys() & self.files.keys()) - outputs
        return recorded["values"] != self.values or any(
            recorded["files"][name] != self.files[name].checksum for name in compared
        )


def inputs_of(config: Config, out: Path | None) -> dict[str, Inputs]:
    """For each problem from a user's file, by its identity. Take them before any objective is called."""
    ours = [path.resolve() for path in (config.file, out) if path is not None]
    read = functools.cache(lambda path: _File(path, _stamp(path), _checksum(path)))
    found = {}
    for problem in config.problems:
        if problem.value.sources:
            values, paths = _reached(problem.value)
            home = problem.value.sources[0].folders[0]
            files = {
                (path.relative_to(home) if path.is_relative_to(home) else path).as_posix(): read(path)
                for path in paths
                if not _is_ours(path, ours)
            }
            found[problem.identity] = Inputs(values, files)
    return found


def _reached(task: Task) -> tuple[str, set[Path]]:
    reach = _Reach()
    values = reach.checksum([task.arguments[name] for name in ("fun", "constraints", "bounds")])
    names = reach.names
    if reach.met_handle:  # it was opened on import, under a name that the objective need not mention
        names = names.union(*(source.names for source in task.sources))
    folders = [Path.cwd(), *(folder for source in task.sources for folder in source.folders)]
    return values.hex(), set(_existing(names, folders))


def _is_ours(path: Path, ours: list[Path]) -> bool:
    """Whether it is the config or was written by the sweep, whose folder may hold the user's files too."""
    return path in ours or (path.parent in ours and path.name in (INDEX, *OUTPUTS))


class _Reach(Contents):
    """Also follows the user's functions to the globals that they mention, and notes every text on the way."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def text(self, text: str) -> Any:
        self.names.add(text)
        return None if os.path.isabs(text) else text  # a project may move, and a scratch folder always does

    def code(self, value: Any) -> Any:
        if isinstance(value, type):
            members = {name: getattr(each, "fget", each) for name, each in vars(value).items()}
            functions = [each for each in members.values() if isinstance(each, types.FunctionType)]
            if not _is_users(sys.modules.get(value.__module__)) and not any(map(_is_users, functions)):
                return None
            own = {name: each for name, each in members.items() if name[:2] != "__" or each in functions}
            return own, value.__bases__
        if not isinstance(value, types.FunctionType) or not _is_users(value):
            return None
        codes = list(_codes(value.__code__))
        self.names.update(each for code in codes for each in _texts(code.co_consts))
        return _mentioned(value.__globals__, {name for code in codes for name in code.co_names}, _NESTING)


def _is_users(value: Any) -> bool:
    file = value.__code__.co_filename if hasattr(value, "__code__") else getattr(value, "__file__", None)
    return file is not None and os.path.realpath(file) in USER_FILES


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _texts(constants: Iterable[Any]) -> Iterator[str]:
    for constant in constants:
        if isinstance(constant, tuple | frozenset):
            yield from _texts(constant)
        elif isinstance(constant, str | bytes):
            yield os.fsdecode(constant)


def _mentioned(variables: dict[str, Any], names: set[str], depth: int) -> dict[str, Any]:
    """The variables of these names, with the user's modules among them opened likewise."""
    found = {name: variables[name] for name in sorted(names & variables.keys() - {"__name__"})}
    for name, value in found.items():
        if depth and isinstance(value, types.ModuleType) and _is_users(value):
            found[name] = _mentioned(vars(value), names, depth - 1)
    return found


def _existing(names: set[str], folders: list[Path]) -> Iterator[Path]:
    names = {name for name in names if 0 < len(name) < _LONGEST_NAME and "\0" not in name}
    names |= {name.lstrip("/\\") for name in names}  # as in f"{folder}/data.h5"
    seen, places = set(folders), set(folders)
    for _ in range(_NESTING):
        paths = [os.path.join(place, os.path.expanduser(name)) for place in places for name in names]
        yield from (Path(path).resolve() for path in paths if os.path.isfile(path))
        places = {Path(path).resolve() for path in paths if os.path.isdir(path)} - seen
        seen |= places


def _parts(path: Path) -> list[Path]:
    """The file, and the log in which SQLite may keep its latest changes. Empty ones hold nothing."""
    return [part for part in (path, Path(f"{path}-wal")) if os.path.isfile(part) and part.stat().st_size]


def _stamp(path: Path) -> Any:
    return [(part.stat().st_size, part.stat().st_mtime_ns) for part in _parts(path)]


def _checksum(path: Path) -> str:
    try:
        return hashlib.sha256("".join(map(file_digest, _parts(path))).encode()).hexdigest()
    except OSError:  # then the objective cannot read it either
        return "unreadable"
