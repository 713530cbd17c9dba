"""Loading a user's Python file, with a digest of all that it was made from."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.util
import os
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxga.experiments.faults import USER_FILES

_LIBRARIES = (Path(__file__).resolve().parents[1], Path(os.__file__).resolve().parent)
_recordings: list[dict[str, bool]] = []
_loaded_modules: set[str] = set()


@dataclasses.dataclass(frozen=True)
class Source:
    module: types.ModuleType
    digest: str


def load(path: Path, folder: Path) -> Source:
    """Run the file as a module, which can import its neighbours.

    The digest covers the file, and whatever it imports or reads meanwhile from its own folder or `folder`.
    """
    code = path.read_bytes()
    path, folder = path.resolve(), folder.resolve()
    # Neighbours may have changed since an earlier sweep in this process imported them.
    for name in _loaded_modules:
        sys.modules.pop(name, None)
    _loaded_modules.clear()
    importlib.invalidate_caches()
    before = set(sys.modules)
    # Under its own name, a process pool can find its functions; but it may not displace a real module.
    module = types.ModuleType(path.stem if _is_free(path) else "_jaxga_objective")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    USER_FILES.add(str(path))
    used = {path}
    try:
        with _opened_files() as opened:
            exec(compile(code, path, "exec", dont_inherit=True), vars(module))
    except SystemExit:
        raise ValueError(f'{path} exits when loaded; put that under `if __name__ == "__main__":`') from None
    finally:
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if file and _is_own(Path(file), path.parent, folder):
                _loaded_modules.add(name)
                used.add(Path(file).resolve())
                USER_FILES.add(file)
    used |= {
        Path(f) for f, written in opened.items() if not written and _is_own(Path(f), path.parent, folder)
    }
    digests = sorted({_digest(file) for file in used})
    return Source(module, hashlib.sha256("".join(digests).encode()).hexdigest())


def _is_free(path: Path) -> bool:
    if not path.stem.isidentifier() or path.stem in sys.modules:
        return False
    found = importlib.util.find_spec(path.stem)
    return found is None or found.origin == str(path)


def _is_own(file: Path, *folders: Path) -> bool:
    file = file.resolve()
    if not file.is_file() or any(map(file.is_relative_to, _LIBRARIES)):
        return False
    return any(
        not any(part.startswith(".") or part.endswith(("-packages", "__pycache__")) for part in inside.parts)
        for inside in (file.relative_to(folder) for folder in folders if file.is_relative_to(folder))
    )


def _digest(file: Path) -> str:
    if file.suffix == ".py":  # git changes line ends between systems
        return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with file.open("rb") as data:
        return hashlib.file_digest(data, "sha256").hexdigest()


@contextlib.contextmanager
def _opened_files() -> Iterator[dict[str, bool]]:
    """Collects the files that are opened, each with whether it was for writing."""
    _listen()
    _recordings.append({})
    try:
        yield _recordings[-1]
    finally:
        _recordings.pop()


@functools.cache  # a hook cannot be removed, so there is only ever one
def _listen() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if _recordings and event == "open" and not isinstance(arguments[0], int):
            file, opened = os.path.abspath(os.fsdecode(arguments[0])), _recordings[-1]
            opened[file] = opened.get(file, False) or bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))

    sys.addaudithook(note)
