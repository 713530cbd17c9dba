"""The data behind a user's objective, however it was read.

Python cannot see what a C library such as SQLite or HDF5 opens. But what was read on import is now held by
the objective, and what will be read later is named by it.
"""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxga.experiments.config.reach import CodeReach, Reach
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
    """For each problem of the user's, by its identity. Take them before any objective is called."""
    ours = [path.resolve() for path in (config.file, out) if path is not None]
    read = functools.cache(lambda path: _File(path, _stamp(path), _checksum(path)))
    found = {}
    for problem in config.problems:
        if problem.value.is_users:
            values, paths = _reached(problem.value)
            home = problem.value.sources[0].folders[0] if problem.value.sources else Path.cwd()
            files = {
                (path.relative_to(home) if path.is_relative_to(home) else path).as_posix(): read(path)
                for path in paths
                if not _is_ours(path, ours)
            }
            found[problem.identity] = Inputs(values, files)
    return found


def _reached(task: Task) -> tuple[str, set[Path]]:
    reach = Reach() if task.sources else CodeReach()
    values = reach.checksum([task.arguments[name] for name in ("fun", "constraints", "bounds")])
    names = reach.names
    if reach.met_handle:  # it was opened on import, under a name that the objective need not mention
        names = names.union(*(source.names for source in task.sources))
    folders = [Path.cwd(), *(folder for source in task.sources for folder in source.folders)]
    # The values behind an object are a part of its identity already.
    return values.hex() if task.sources else "", set(_existing(names, folders))


def _is_ours(path: Path, ours: list[Path]) -> bool:
    """Whether it is the config or was written by the sweep, whose folder may hold the user's files too."""
    return path in ours or (path.parent in ours and path.name in (INDEX, *OUTPUTS))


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
