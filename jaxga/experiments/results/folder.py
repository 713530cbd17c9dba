"""A sweep's folder: an index, a file for each finished cell, and what is made from those."""

import contextlib
import errno
import gzip
import itertools
import json
import os
import re
import sys
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from jaxga.checks import warn

FORMAT, VERSION = "jaxga sweep", 1
INDEX, RESULTS, RULES, REPORT = "sweep.json", "results.csv", "rules.csv", "report.html"
OUTPUTS = (RESULTS, RULES, REPORT)
EXTRAS = ".extras.json"  # lists the other tables and the figures, whose names a user's files may have too
RUNNING = "running"  # the checkpoints of unfinished cells
_INDEX_KEYS = {"name", "config", "settings", "environment", "cells"}
_EXTRA = re.compile(r"[a-z]+\.csv|figures/[a-z0-9-]+\.pdf")
_CHECKPOINT = re.compile(r"\.?([0-9a-f]{24})-[0-9a-f]{8}\.checkpoint")
_thread_locks: dict[Path, threading.Lock] = {}


class Folder:
    """Every file appears whole or not at all, so a crash at any moment loses no finished cell."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def index(self) -> dict[str, Any] | None:
        """The plan of the latest sweep into this folder, or None if there has been none."""
        file = self.path / INDEX
        if self.path.is_file():
            raise ValueError(f"{self.path} is a file; name a folder")
        if not file.exists():
            return None
        try:
            index = json.loads(file.read_bytes())
        except ValueError:
            index = None
        if isinstance(index, dict) and index.get("format") == FORMAT:
            _check_version(file, index.get("version"))
            if index.keys() >= _INDEX_KEYS:
                return index
        raise ValueError(
            f"{file} is damaged or not a sweep's; remove it and sweep again, which keeps the cells"
        )

    def check_ours(self) -> None:
        """Refuse a folder in which a sweep would overwrite someone else's files."""
        if self.index() is None and not any(self.path.glob("cells/*.json.gz")):
            for name in OUTPUTS:
                if (self.path / name).exists():
                    raise ValueError(f"{self.path / name} was not written by a sweep; choose another folder")

    def begin(self, index: dict[str, Any], outdated: set[str]) -> None:
        """Record a plan. If it leaves out finished cells, the tables that show them are set aside.

        So are the files of the cells in `outdated`, which must run again under the same keys.
        """
        old, keys = self.index(), {cell["key"] for cell in index["cells"]}
        dropped = outdated.union(c["key"] for c in (old["cells"] if old else ()) if c["key"] not in keys)
        if finished := sum(map(self.is_finished, dropped)):
            places = (self.path / "superseded" / str(number) for number in itertools.count(1))
            (aside := next(place for place in places if not place.exists())).mkdir(parents=True)
            if old:
                with self.writing(aside.relative_to(self.path) / INDEX) as file:
                    file.write((self.path / INDEX).read_bytes())
            for name in filter(lambda name: (self.path / name).exists(), [*OUTPUTS, *self.extras()]):
                (aside / name).parent.mkdir(exist_ok=True)
                os.replace(self.path / name, aside / name)
            for cell in map(_cell_file, outdated):
                (aside / cell).parent.mkdir(exist_ok=True)
                os.replace(self.path / cell, aside / cell)
            warn(
                f"{finished:,} finished cells in {self.path} do not fit this config, since an entry, an "
                f"objective, its data, the seed or another setting changed; their tables are now in {aside}"
            )
        with self.writing(INDEX) as file:
            file.write(json.dumps({"format": FORMAT, "version": VERSION, **index}, indent=1).encode())

    def record(self, key: str) -> dict[str, Any] | None:
        """A cell's results or failure, or None if it has no sound file."""
        file = self.path / _cell_file(key)
        try:
            record = json.loads(gzip.decompress(file.read_bytes()))
        except FileNotFoundError:
            return None
        except (ValueError, EOFError, zlib.error, gzip.BadGzipFile):
            record = None
        if isinstance(record, dict) and record.get("key") == key:
            _check_version(file, record.get("version"))
            return record
        warn(f"{file} is damaged, so its cell counts as not yet run")
        return None

    def is_finished(self, key: str) -> bool:
        return "runs" in (self.record(key) or ())

    def store(self, key: str, record: dict[str, Any]) -> None:
        text = json.dumps({"version": VERSION, "key": key, **record}, allow_nan=False, separators=(",", ":"))
        with self.writing(_cell_file(key)) as file:
            file.write(gzip.compress(text.encode(), compresslevel=3, mtime=0))  # gzip adds a checksum

    def extras(self) -> dict[str, str | None]:
        """The names of those that a sweep has written, each with any checksum of what it shows."""
        try:
            listed = json.loads((self.path / EXTRAS).read_bytes())["files"]
            own = (name for name in listed if _EXTRA.fullmatch(name) and (self.path / name).exists())
            return {name: listed[name] for name in own}
        except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            return {}

    def write_extras(self, extras: Mapping[str, tuple[str | None, Callable[[IO[bytes]], None]]]) -> None:
        """Each has a checksum and a writer. One that is there with the same checksum stays as it is."""

        def note(files: Mapping[str, str | None]) -> None:
            with self.writing(EXTRAS) as file:
                file.write(json.dumps({"version": VERSION, "files": files}).encode())

        old = self.extras()
        if taken := [name for name in extras if name not in old and (self.path / name).exists()]:
            warn(
                f"{self.path / taken[0]} was not written by a sweep, so it is left alone; move it to get ours"
            )
        new = {name: checksum for name, (checksum, _) in extras.items() if name not in taken}
        due = [name for name, checksum in new.items() if checksum is None or checksum != old.get(name)]
        note(old | dict.fromkeys(due))  # beforehand, so that a crash leaves none that seems to be the user's
        for name in due:
            with self.writing(name) as file:
                extras[name][1](file)
        for name in old.keys() - new.keys():
            (self.path / name).unlink()
        note(new)

    def checkpoint(self, key: str, inputs: Any) -> Path:
        """That of a running cell. A checkpoint cannot see a host function's data, so the name must."""
        return self.path / RUNNING / f"{key}-{zlib.crc32(json.dumps(inputs).encode()):08x}.checkpoint"

    def drop_checkpoints(self, is_spent: Callable[[str], bool]) -> None:
        """Those of some keys, with the files of other processes and any that a crash has left half made."""
        with contextlib.suppress(OSError):  # the folder is absent, or not empty in the end
            for file in list((self.path / RUNNING).iterdir()):
                if (found := _CHECKPOINT.match(file.name)) and is_spent(found[1]):
                    file.unlink()
            (self.path / RUNNING).rmdir()

    @contextlib.contextmanager
    def writing(self, name: str | Path) -> Iterator[IO[bytes]]:
        """A file that takes its place once it is whole and on disk. The caller holds the lock."""
        target, partial = self.path / name, self.path / ".partial"
        try:
            target.parent.mkdir(exist_ok=True)
            with open(partial, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        except OSError as error:
            remedy = "finished cells are safe, and the same command goes on from them"
            raise OSError(error.errno, f"{error.strerror or error}; {remedy}", str(target)) from error
        finally:
            partial.unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other sweeps out. The system frees the lock when its holder dies, so it is never stale."""
        self.path.mkdir(parents=True, exist_ok=True)
        busy = BlockingIOError(f"another sweep is using {self.path}; wait for it, or choose another folder")
        # The system's lock belongs to the process, and does not part its threads.
        own = _thread_locks.setdefault(self.path.resolve(), threading.Lock())
        if not own.acquire(blocking=False):
            raise busy
        try:
            with open(self.path / ".lock", "ab") as file:
                try:
                    _lock(file.fileno())
                except OSError as error:
                    if error.errno in (errno.EACCES, errno.EAGAIN):
                        raise busy from None
                    raise OSError(f"{self.path} cannot be locked ({error}); choose another disk") from error
                yield
        finally:
            own.release()


def _cell_file(key: str) -> Path:
    if not re.fullmatch(r"[0-9a-f]+", str(key)):
        raise ValueError(f"{INDEX} is damaged: {key!r} is not a cell's key; remove it and sweep again")
    return Path("cells", f"{key}.json.gz")


def _check_version(file: Path, version: Any) -> None:
    if version != VERSION:
        raise ValueError(f"{file} has format version {version!r}, and this jaxga reads {VERSION}; upgrade it")


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike flock, this is not inherited by an objective's worker processes, which may outlive a kill.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
