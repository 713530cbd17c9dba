"""Facts about this process: the sources that it has imported, and whether JAX can run in it."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path
from typing import Any

import jax

from jaxga import private_jax

_PACKAGE = Path(__file__).parent
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process


def checksum_of_sources() -> str:
    """Of the package's files as they are on disk now. They are read again only if one has been touched."""
    files = []
    for folder, _, names in os.walk(_PACKAGE):
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            with contextlib.suppress(OSError):  # an upgrade has just removed it
                facts = os.stat(path)
                files.append((path, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns))
    return _checksum_of(tuple(files))


@functools.lru_cache(1)
def _checksum_of(files: tuple[tuple[Any, ...], ...]) -> str:
    checksum = hashlib.blake2b(digest_size=16)
    for path in sorted(Path(file[0]) for file in files):
        with contextlib.suppress(OSError):
            checksum.update(os.fsencode(path.relative_to(_PACKAGE).as_posix()) + path.read_bytes())
    return checksum.hexdigest()


IMPORTED_SOURCES = checksum_of_sources()


def cpu_devices(local: bool = True) -> list[Any]:
    """None at all if JAX has no CPU backend, as under `JAX_PLATFORMS=cuda`."""
    try:
        return jax.local_devices(backend="cpu") if local else jax.devices("cpu")
    except RuntimeError:
        return []


def share_of_memory_maps_used() -> float:
    """Of those that Linux allows a process. Other systems have no such limit, and give 0."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def check_not_forked() -> None:
    if _threads_are_lost:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX's threads are gone and a search would "
            'hang. Start workers with multiprocessing.get_context("spawn"), or fork before JAX is first used.'
        )


def _lost_threads_before_import() -> bool:
    """Only Linux tells: the process is a fork, and has none of the threads that XLA names."""
    with contextlib.suppress(OSError):
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = (path.read_bytes() for path in Path("/proc/self/task").glob("*/comm"))
        return bool(flags & _FORKED_WITHOUT_EXEC) and not any(name.startswith(b"tf_") for name in names)
    return False


def _note_fork() -> None:
    global _threads_are_lost
    _threads_are_lost = private_jax.has_started()


_threads_are_lost = private_jax.has_started() and _lost_threads_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def platform_of(device: Any = None) -> str:
    """Such as "cpu" or "gpu"; by default that of JAX's default device."""
    chosen = device or jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen)
