"""The file of a batch: archives one after another, each followed by a mark and its length.

A save adds a record that stays, and replaces the last one, so its cost does not depend on the earlier ones.
Records are found by their marks, so damage to one does not hide the others.
"""

import io
import mmap
import os
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO

from jaxga.checkpoints.archive import Archive, Damaged, dump, parse, read, replacing

_MARK = b"\njaxga record 1\n"
_LENGTH_BYTES = 8


def latest_first(path: Path) -> Generator[tuple[int, Archive]]:
    """The sound records, each with the place where it ends. A file without any is read as one archive."""
    found = False
    for end, content in _marked(path):
        try:
            archive, found = parse(path, io.BytesIO(content)), True
        except Damaged:
            continue
        yield end, archive
    if not found:
        yield 0, read(path)


def _marked(path: Path) -> Iterator[tuple[int, bytes]]:
    if not (place := path.stat().st_size):
        return
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        while (place := content.rfind(_MARK, 0, place)) >= 0:
            end = place + len(_MARK) + _LENGTH_BYTES
            length = int.from_bytes(content[end - _LENGTH_BYTES : end], "little")
            if length <= place and end <= len(content):
                yield end, content[place - length : place]


def write(path: Path, kept: int | None, added: Archive | None, last: Archive) -> int:
    """Put two records after the first `kept` bytes, or in a new file. Give the place where `last` starts."""
    first = b"" if added is None else _record(added)
    content = first + _record(last)
    if kept is None:
        with replacing(path) as file:
            file.write(content)
        return len(first)
    with open(path, "r+b") as file:
        size = file.seek(0, os.SEEK_END)
        # A copy goes beyond the old last record first, so that a crash at any moment leaves one of the two.
        try:
            _put(file, max(size, kept + len(content)), content)
        except OSError:
            os.truncate(path, size)
            raise
        _put(file, kept, content)
        file.truncate()
    return kept + len(first)


def _record(archive: Archive) -> bytes:
    dump(buffer := io.BytesIO(), archive)
    buffer.write(_MARK + buffer.tell().to_bytes(_LENGTH_BYTES, "little"))
    return buffer.getvalue()


def _put(file: IO[bytes], place: int, content: bytes) -> None:
    file.seek(place)
    file.write(content)
    file.flush()
    os.fsync(file.fileno())
