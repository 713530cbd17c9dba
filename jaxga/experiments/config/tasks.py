"""What is to be optimised: a built-in problem, or a function in a user's file."""

import dataclasses
import functools
import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxga
from jaxga.checks import check_number
from jaxga.experiments.config import registry
from jaxga.experiments.config.bounds import read_bounds
from jaxga.experiments.config.faults import located
from jaxga.experiments.config.notation import Call, parse, write
from jaxga.experiments.config.sources import Source, load
from jaxga.objectives.host import Host
from jaxga.objectives.noise import Noisy

_FILE = re.compile(r"(?P<name>.+?\.py:[\w.]+)\s*(?P<arguments>\(.*\))?", re.DOTALL | re.IGNORECASE)
_SWITCHES = ("maximize", "noisy", "host", "vectorized", "residuals")
FILE_SETTINGS = ("bounds", "dim", "constraints", "x0", "optimum", *_SWITCHES, "parameters")
_LARGEST = sys.float_info.max


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem that is ready to run. `identity` changes whenever its settings or its code do."""

    arguments: dict[str, Any]  # of `minimize`
    maximize: bool
    optimum: float | None
    identity: str
    noise_free: Callable[[Any], Any] | None = None
    sources: tuple[Source, ...] = ()  # the user's files that define it
    residuals: bool = False  # `fun` gives them

    def solve(self, **options: Any) -> jaxga.Result:
        if self.residuals:
            others = {name: value for name, value in self.arguments.items() if name != "fun"}
            return jaxga.least_squares(self.arguments["fun"], **others, **options)
        return (jaxga.maximize if self.maximize else jaxga.minimize)(**self.arguments, **options)


def is_file(call: Call) -> bool:
    return _FILE.fullmatch(call.name) is not None


def resolve(entry: Any) -> Call:
    """A problem's entry in its one spelling. Lists of alternatives are kept."""
    table = dict(entry) if isinstance(entry, dict) else {"name": entry}
    key = next((key for key in table if registry.plain(key) == "name"), "name")
    name = table.pop(key, None)
    found = _FILE.fullmatch(name.strip()) if isinstance(name, str) else None
    if found is None:
        if isinstance(name, str) and re.search(r"\.py\b|:", name):
            raise ValueError(f"write a function in a file as FILE.py:FUNCTION, got {name!r}")
        return registry.resolve_problem(entry)
    inline = registry.as_call("file" + (found["arguments"] or ""))
    if inline.positional:
        raise ValueError(f"the settings of {found['name']} need names, as in bounds=(-5, 5), got {name!r}")
    settings = registry.respell(inline.named | table, FILE_SETTINGS, "setting of a file's function")
    return Call(found["name"].replace("\\", "/"), (), settings)


class Loader:
    """Builds tasks, with paths relative to `folder`. Each file is run once, so its functions compile once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._load = functools.cache(lambda path: load(path, folder))

    def task(self, call: Call) -> Task:
        if is_file(call):
            return self._users_task(call)
        problem = registry.build_problem(call)
        noise_free = problem if problem.noisy else None
        return Task(problem.arguments(), problem.maximize, float(problem.optimum), str(call), noise_free)

    def _users_task(self, call: Call) -> Task:
        settings, (file, _, name) = call.named, call.name.rpartition(":")
        for switch in _SWITCHES:
            if not isinstance(settings.get(switch, False), bool):
                raise ValueError(f"{switch} must be true or false, got {settings[switch]!r}")
        if settings.get("residuals") and settings.get("maximize"):
            raise ValueError("maximize cannot go with residuals; leave it out")
        if (optimum := settings.get("optimum")) is not None:
            check_number("optimum", optimum, -_LARGEST, _LARGEST)
        source = self._source(file)
        fun, used = _function(source, file, name), [source]
        with located("bounds"):
            bounds = _bounds(settings, fun, source, file)

        constraints = settings.get("constraints", "constraints" * hasattr(source.module, "constraints"))
        if str(constraints).lower() in ("", "none", "false"):
            constraints = None
        else:
            other, _, function = str(constraints).replace("\\", "/").rpartition(":")
            used.append(self._source(other or file))
            constraints = _function(self._source(other or file), other or file, function)

        parameters = settings.get("parameters", {})
        if not isinstance(parameters, dict):
            raise ValueError(f"parameters must be a table such as {{ scale = 2 }}, got {write(parameters)}")
        if not _takes_any_keyword(fun):
            parameters = registry.respell(parameters, _keywords(fun), f"{name} parameter")
        if constraints is not None:
            shared = {key: value for key, value in parameters.items() if key in _keywords(constraints)}
            constraints = _with_keywords(constraints, shared)
        fun = _with_keywords(fun, parameters)
        if settings.get("host") or settings.get("vectorized"):
            fun = jaxga.host(fun, settings.get("vectorized", False), getattr(fun, "executor", None))
        if settings.get("noisy") and not isinstance(fun, Noisy):
            fun = jaxga.noisy(fun)

        arguments = {"fun": fun, "bounds": bounds, "constraints": constraints}
        if "x0" in settings:
            arguments["x0"] = read_point(settings["x0"], bounds)
        identity = f"{Call(name, (), settings)} from {' '.join(each.digest for each in used)}"
        return Task(
            arguments,
            settings.get("maximize", False),
            optimum,
            identity,
            None,
            tuple(used),
            settings.get("residuals", False),
        )

    def _source(self, file: str) -> Source:
        return self._load(self._folder / Path(file).expanduser())


def _function(source: Source, file: str, name: str) -> Any:
    found: Any = source.module
    for part in name.split("."):
        if not hasattr(found, part):
            known = [key for key, value in vars(found).items() if callable(value) and key[0] != "_"]
            with located(file):
                part = registry.choose(part, known, "function")
        found = getattr(found, part)
    if not callable(found):
        raise ValueError(f"{file}: {name} must be a function, got {type(found).__name__}")
    return found


def _bounds(settings: dict[str, Any], fun: Any, source: Source, file: str) -> Any:
    if "bounds" in settings:
        return read_bounds(settings["bounds"], settings.get("dim"))
    for owner, name in ((fun, "bounds"), (source.module, "bounds"), (source.module, "BOUNDS")):
        if hasattr(owner, name):
            bounds = getattr(owner, name)
            return read_bounds(bounds, settings["dim"]) if "dim" in settings else bounds
    raise ValueError(f'none are given; state them, as in "(-5, 10), (0, 15)", or define `bounds` in {file}')


def read_point(entry: Any, bounds: Any) -> Any:
    point = parse(entry) if isinstance(entry, str) else entry
    if isinstance(point, int | float) and getattr(bounds, "shape", None) == (1,):
        return [point]
    return list(point) if isinstance(point, tuple) and not isinstance(bounds, tuple) else point


def _signature(fun: Any) -> list[inspect.Parameter]:
    if isinstance(fun, Host | Noisy):
        return _signature(fun.fun)
    try:
        return list(inspect.signature(fun).parameters.values())
    except ValueError:  # compiled functions may not tell
        return []


def _keywords(fun: Any) -> list[str]:
    return [parameter.name for parameter in _signature(fun)[1:]]


def _takes_any_keyword(fun: Any) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in _signature(fun))


def _with_keywords(fun: Any, keywords: dict[str, Any]) -> Any:
    if not keywords:
        return fun
    if isinstance(fun, Host | Noisy):
        return dataclasses.replace(fun, fun=_with_keywords(fun.fun, keywords))
    return jax.tree_util.Partial(fun, **keywords)  # a pytree, so that new numbers do not recompile
