"""The checkpoint file: a JSON header and NumPy arrays in a zip archive, each leaf under its path."""

import contextlib
import dataclasses
import io
import json
import os
import threading
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checkpoints.migrations import MIGRATIONS, stand_in
from jaxga.checks import is_key
from jaxga.packing import packed_like, unpacked

FORMAT = "jaxga checkpoint"
VERSION = max(MIGRATIONS) + 1
_HEADER = "header.json"


class Damaged(ValueError):
    """The bytes are not those of an archive."""


@dataclasses.dataclass
class Archive:
    """What a file holds. `settings` must match on resuming, whereas `budgets` may change."""

    settings: dict[str, str]
    budgets: dict[str, int]
    arrays: dict[str, np.ndarray]
    migrated: bool = False

    def has(self, name: str) -> bool:
        return any(path.startswith(f"{name}.") for path in self.arrays)

    def put(self, name: str, tree: Any) -> None:
        for path, leaf in jax.tree.leaves_with_path(unpacked(jax.device_get(tree))):
            leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
            self.arrays[name + jax.tree_util.keystr(path)] = np.asarray(leaf)

    def get(self, name: str, like: Any, batch: tuple[int, ...] = ()) -> Any:
        """The tree stored under `name`. It has the structure, dtypes and shapes of `like`, after `batch`."""

        def fetch(path: Any, leaf: Any) -> Any:
            label = name + jax.tree_util.keystr(path)
            wanted = jax.eval_shape(jax.random.key_data, leaf) if is_key(leaf) else leaf
            array = self.arrays.get(label)
            if array is None and label.endswith(".args_hash"):  # only `jaxga.search` stores one
                array = np.zeros(batch, np.uint32)
            if array is None and label.startswith("state.told."):  # only ask/tell stores its answers
                array = np.zeros(batch + wanted.shape, wanted.dtype)
            if array is None and self.migrated and (value := stand_in(label)) is not None:
                array = np.full(batch + wanted.shape, value, wanted.dtype)
            if array is None or (array.shape, array.dtype) != (batch + wanted.shape, wanted.dtype):
                found = "missing" if array is None else f"{array.dtype}{list(array.shape)}"
                raise LookupError(f"{label} is {found} there and {wanted.dtype}{list(wanted.shape)} here")
            return jax.random.wrap_key_data(jnp.asarray(array), dtype=leaf.dtype) if is_key(leaf) else array

        return packed_like(like, jax.tree.map_with_path(fetch, unpacked(like)))


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, such as 'search.npz', got {path!r}")
    resolved = Path(path).expanduser().resolve()
    if resolved.is_dir():
        raise ValueError(f"{name} must name a file, got the folder {os.fspath(path)!r}; add a file name")
    return resolved


def write(path: Path, archive: Archive) -> None:
    with replacing(path) as file:
        dump(file, archive)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Replace the file in one step, so that a crash or a full disk leaves the old one whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}-{threading.get_native_id()}.tmp")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def dump(file: IO[bytes], archive: Archive) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": archive.settings,
        "budgets": archive.budgets,
        "arrays": list(archive.arrays),
    }
    with zipfile.ZipFile(file, "w") as zipped:
        zipped.writestr(_HEADER, json.dumps(header, indent=1))
        for name, array in archive.arrays.items():
            with zipped.open(f"{name}.npy", "w", force_zip64=array.nbytes > 2**30) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read(path: Path) -> Archive:
    with open(path, "rb") as file:
        return parse(path, file)


def parse(path: Path, file: IO[bytes]) -> Archive:
    """The file's contents, brought up to the present version."""
    try:
        version, archive = _parse(file)
    except Exception as error:  # damage shows as any of a dozen errors of zipfile, json and NumPy
        raise Damaged(
            f"{path} is damaged or is not a jaxga checkpoint ({error}); it was left as it is. "
            "Restore it from a copy, delete it or name another file."
        ) from error
    if archive is None:
        raise ValueError(
            f"the checkpoint {path} has format version {version}, and this jaxga reads up to {VERSION}; "
            "it was left as it is. Upgrade jaxga to open it."
        )
    for step in range(version, VERSION):
        MIGRATIONS[step](archive.settings, archive.arrays)
    archive.migrated = version < VERSION
    return archive


def _parse(file: Any) -> tuple[int, Archive | None]:
    with zipfile.ZipFile(file) as zipped:
        if any(entry.compress_type != zipfile.ZIP_STORED for entry in zipped.infolist()):
            raise ValueError("its entries are compressed")  # so a small file cannot fill the memory
        header = json.loads(zipped.read(_HEADER))
        if header["format"] != FORMAT or type(header["version"]) is not int or header["version"] < 1:
            raise ValueError("its header names another format")
        if header["version"] > VERSION:
            return header["version"], None
        arrays = {name: _read_array(zipped, f"{name}.npy") for name in header["arrays"]}
    return header["version"], Archive(dict(header["settings"]), dict(header["budgets"]), arrays)


def _read_array(zipped: zipfile.ZipFile, name: str) -> np.ndarray:
    # On Windows, zipfile turns each backslash in an entry's name into a slash, when writing and when reading.
    entry = name if name in zipped.NameToInfo else name.replace("\\", "/")
    # Reading an entry whole verifies its checksum.
    return np.lib.format.read_array(io.BytesIO(zipped.read(entry)), allow_pickle=False)
