"""Loading a user's Python file, with a digest of all that it was made from."""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import importlib.util
import os
import re
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxga.experiments.config.faults import USER_FILES, located
from jaxga.experiments.config.notation import Call
from jaxga.experiments.config.own import Own
from jaxga.experiments.config.reach import LIBRARIES
from jaxga.experiments.config.spelling import choose

_FILE = re.compile(r"(?P<name>.+?\.py:[\w.]+)\s*(?P<arguments>\(.*\))?", re.DOTALL | re.IGNORECASE)
_recordings: list[dict[str, bool]] = []
_loaded_modules: set[str] = set()


@dataclasses.dataclass(frozen=True)
class Source:
    module: types.ModuleType
    digest: str
    folders: tuple[Path, ...]  # the config's, and its own
    code_files: frozenset[Path]

    def member(self, file: str, name: str, what: str) -> Any:
        """`name` may have dots, and may be spelt loosely. `file` and `what` are for errors."""
        found: Any = self.module
        for part in name.split("."):
            if not hasattr(found, part):
                known = [key for key, value in vars(found).items() if callable(value) and key[0] != "_"]
                with located(file):
                    part = choose(part, known, what)
            found = getattr(found, part)
        return found

    def function(self, file: str, name: str) -> Any:
        if not callable(found := self.member(file, name, "function")):
            raise ValueError(f"{file}: {name} must be a function, got {type(found).__name__}")
        return found

    @functools.cached_property
    def names(self) -> set[str]:
        """The texts in its code and its variables, any of which may name a file."""
        statements = [
            statement
            for file in self.code_files
            for statement in ast.parse(file.read_bytes(), file).body
            if not (isinstance(statement, ast.If) and "__main__" in ast.unparse(statement.test))
        ]
        nodes = (node for statement in statements for node in ast.walk(statement))
        texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
        return {os.fspath(t) for t in (*texts, *vars(self.module).values()) if isinstance(t, str | Path)}


def split_file_entry(text: str) -> tuple[str, str] | None:
    """FILE.py:NAME and the brackets after it, if that is what the text is."""
    found = _FILE.fullmatch(text.strip())
    return found and (found["name"].replace("\\", "/"), found["arguments"] or "")


class Files:
    """Those that one config names, relative to its folder. Each is run once, so its parts compile once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._load = functools.cache(lambda path: load(path, folder))

    def path(self, file: str) -> Path:
        return self._folder / Path(file).expanduser()

    def source(self, file: str) -> Source:
        return self._load(self.path(file))

    def part(self, call: Call, what: str) -> Own:
        if (found := split_file_entry(call.name)) is None:
            raise ValueError(f"write your own {what} as FILE.py:NAME, got {call.name!r}")
        file, _, name = found[0].rpartition(":")
        source = self.source(file)
        mark = f"{name} from {source.digest}"
        return Own(found[0], call.positional, call.named, source.member(file, name, what), mark)


def load(path: Path, folder: Path) -> Source:
    """Run the file as a module, which can import its neighbours.

    The digest covers the file, what it imports from its own folder, and what it reads from there or from
    `folder` while it loads.
    """
    code = path.read_bytes()
    path, folder = path.resolve(), folder.resolve()
    USER_FILES.add(str(path))
    with _fresh_imports(path.parent) as imported, _opened_files() as opened:
        # Under its own name, a process pool can find its functions; but it may not displace a real module.
        module = types.ModuleType(path.stem if _is_free(path) else "_jaxga_objective")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        try:
            exec(compile(code, path, "exec", dont_inherit=True), vars(module))
        except SystemExit:
            raise ValueError(f'{path} exits on import; put that under `if __name__ == "__main__":`') from None
    read = {Path(file).resolve() for file, written in opened.items() if not written}
    used = _named_modules(path) | imported | {file for file in read if _is_own(file, path.parent, folder)}
    USER_FILES.update(map(str, used))
    digest = hashlib.sha256("".join(sorted(set(map(file_digest, used)))).encode()).hexdigest()
    code_files = frozenset({path} | {file for file in used if file.suffix == ".py"})
    return Source(module, digest, (folder, path.parent), code_files)


@contextlib.contextmanager
def _fresh_imports(folder: Path) -> Iterator[set[Path]]:
    """Imports look in `folder` first, and collect the files that they find there.

    What earlier files imported is set aside meanwhile: it may have changed, or be a namesake from elsewhere.
    """
    aside = {name: sys.modules.pop(name) for name in _loaded_modules if name in sys.modules}
    before, files = set(sys.modules), set[Path]()
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    try:
        yield files
    finally:
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))  # for imports within functions, and for worker processes
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if file and _is_own(Path(file), folder):
                _loaded_modules.add(name)
                files.add(Path(file).resolve())
        for name, module in aside.items():
            sys.modules.setdefault(name, module)


def _named_modules(path: Path) -> set[Path]:
    """The file and the neighbours that it names, even those imported within a function or beforehand."""
    found, waiting = {path}, [path]
    while waiting:
        file = waiting.pop()
        for node in ast.walk(ast.parse(file.read_bytes(), file)):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            level, package = getattr(node, "level", 0), getattr(node, "module", None) or ""
            for alias in node.names:
                place = file.parents[level - 1] if level else path.parent
                for part in filter(None, f"{package}.{alias.name}".split(".")):
                    place /= part
                    new = {
                        f
                        for f in (place.with_suffix(".py"), place / "__init__.py")
                        if _is_own(f, path.parent)
                    }
                    waiting += new - found
                    found |= new
    return found


def _is_free(path: Path) -> bool:
    if not path.stem.isidentifier() or path.stem in sys.modules:
        return False
    found = importlib.util.find_spec(path.stem)
    return found is None or found.origin == str(path)


def _is_own(file: Path, *folders: Path) -> bool:
    file = file.resolve()
    if not file.is_file() or any(map(file.is_relative_to, LIBRARIES)):
        return False
    return any(
        not any(part.startswith(".") or part.endswith(("-packages", "__pycache__")) for part in inside.parts)
        for inside in (file.relative_to(folder) for folder in folders if file.is_relative_to(folder))
    )


def file_digest(file: Path) -> str:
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
