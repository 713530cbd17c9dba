"""What is to be optimised: a built-in problem, or a function in a user's file."""

import contextlib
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
from jaxga.checks import check_number, check_size
from jaxga.experiments.config import registry
from jaxga.experiments.config.bounds import read_bounds
from jaxga.experiments.config.faults import located
from jaxga.experiments.config.notation import Call, parse, write
from jaxga.experiments.config.sources import Source, load
from jaxga.experiments.config.workers import MAX_PROCESSES, Remote, Workers
from jaxga.objectives.fit_options import FitOptions
from jaxga.objectives.host import Host
from jaxga.objectives.noise import Noisy
from jaxga.objectives.vectorized import Vectorized

_FILE = re.compile(r"(?P<name>.+?\.py:[\w.]+)\s*(?P<arguments>\(.*\))?", re.DOTALL | re.IGNORECASE)
_SWITCHES = ("maximize", "noisy", "shared", "host", "vectorized", "residuals", "pareto", "has_aux")
FIT_SETTINGS = ("nan_policy", "absolute_sigma", "loss", "f_scale")
FILE_SETTINGS = (
    "bounds",
    "dim",
    "constraints",
    "x0",
    "scale",
    "optimum",
    *_SWITCHES,
    "parameters",
    "workers",
    "timeout",
    *FIT_SETTINGS,
)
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
    workers: Workers | None = None
    pareto: bool = False  # `fun` gives several objectives
    true_front: Callable[[], Any] | None = None

    def solve(self, **options: Any) -> jaxga.Result:
        entry: Any = jaxga.maximize if self.maximize else jaxga.minimize
        entry = jaxga.least_squares if self.residuals else jaxga.pareto if self.pareto else entry
        with contextlib.ExitStack() as stack:
            arguments = self.arguments | (stack.enter_context(self.workers.started()) if self.workers else {})
            return entry(arguments.pop("fun"), **arguments, **options)


def is_file(call: Call) -> bool:
    return _FILE.fullmatch(call.name) is not None


def resolve(entry: Any) -> Call:
    """A problem's entry in its one spelling. Lists of alternatives are kept."""
    table = dict(entry) if isinstance(entry, dict) else {"name": entry}
    key = next((key for key in table if plain(key) == "name"), "name")
    name = table.pop(key, None)
    found = _FILE.fullmatch(name.strip()) if isinstance(name, str) else None
    if found is None:
        if isinstance(name, str) and re.search(r"\.py\b|:", name):
            raise ValueError(f"write a function in a file as FILE.py:FUNCTION, got {name!r}")
        return registry.resolve_problem(entry)
    inline = registry.as_call("file" + (found["arguments"] or ""))
    if inline.positional:
        raise ValueError(f"the settings of {found['name']} need names, as in bounds=(-5, 5), got {name!r}")
    settings = respell(inline.named | table, FILE_SETTINGS, "setting of a file's function")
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
        if isinstance(problem, jaxga.problems.FrontProblem):
            return Task(problem.arguments(), False, None, str(call), pareto=True, true_front=problem.front)
        noise_free = problem if problem.noisy else None
        return Task(problem.arguments(), problem.maximize, float(problem.optimum), str(call), noise_free)

    def _users_task(self, call: Call) -> Task:
        settings, (file, _, name) = call.named, call.name.rpartition(":")
        for switch in _SWITCHES:
            if not isinstance(settings.get(switch, False), bool):
                raise ValueError(f"{switch} must be true or false, got {settings[switch]!r}")
        if settings.get("residuals") and settings.get("maximize"):
            raise ValueError("maximize cannot go with residuals; leave it out")
        for other in ("maximize", "residuals", "noisy"):
            if settings.get("pareto") and settings.get(other):
                raise ValueError(f"{other} cannot go with pareto; leave it out")
        if (optimum := settings.get("optimum")) is not None:
            check_number("optimum", optimum, -_LARGEST, _LARGEST)
        source = self._source(file)
        fun, used, places = source.function(file, name), [source], {"fun": (file, name)}
        with located("bounds"):
            bounds = _bounds(settings, fun, source, file)

        constraints = settings.get("constraints", "constraints" * hasattr(source.module, "constraints"))
        if str(constraints).lower() in ("", "none", "false"):
            constraints = None
        else:
            other, _, function = str(constraints).replace("\\", "/").rpartition(":")
            used.append(self._source(other or file))
            constraints = used[-1].function(other or file, function)
            places["constraints"] = (other or file, function)

        parameters = settings.get("parameters", {})
        if not isinstance(parameters, dict):
            raise ValueError(f"parameters must be a table such as {{ scale = 2 }}, got {write(parameters)}")
        if not _takes_any_keyword(fun):
            parameters = respell(parameters, _keywords(fun), f"{name} parameter")
        if constraints is not None:
            shared = {key: value for key, value in parameters.items() if key in _keywords(constraints)}
            constraints = _with_keywords(constraints, shared)
        fun = _with_keywords(fun, parameters)
        if (count := settings.get("workers")) is not None:
            check_size("workers", count, high=MAX_PROCESSES)
        timeout = settings.get("timeout")
        if settings.get("host") or settings.get("vectorized") or count or timeout is not None:
            fun = _on_host(fun, settings.get("vectorized", False), timeout)
        if timeout is not None and constraints is not None:
            constraints = _on_host(constraints, False, timeout)
        if settings.get("noisy") and not isinstance(fun, Noisy):
            fun = jaxga.noisy(fun)
        if settings.get("shared"):
            if not isinstance(fun, Noisy):
                raise ValueError("shared is for a noisy function; add noisy, or leave it out")
            fun = dataclasses.replace(fun, shared=True)

        arguments = {"fun": fun, "bounds": bounds, "constraints": constraints} | _fit_settings(settings)
        if "x0" in settings:
            arguments["x0"] = read_point(settings["x0"], bounds)
        elif bounds is None:
            arguments["x0"] = source.module.x0
        arguments |= {name: settings[name] for name in ("scale", "has_aux") if name in settings}
        # The number of workers changes no result, so a sweep can go on with another.
        telling = {key: value for key, value in settings.items() if key != "workers"} | (
            {"host": True} if count else {}
        )
        identity = f"{Call(name, (), telling)} from {' '.join(each.digest for each in used)}"
        remotes = {
            role: (arguments[role], Remote(self._path(file).resolve(), function))
            for role, (file, function) in places.items()
        }
        return Task(
            arguments,
            settings.get("maximize", False),
            optimum,
            identity,
            None,
            tuple(used),
            settings.get("residuals", False),
            Workers(count, remotes) if count else None,
            settings.get("pareto", False),
        )

    def _source(self, file: str) -> Source:
        return self._load(self._path(file))

    def _path(self, file: str) -> Path:
        return self._folder / Path(file).expanduser()


def _fit_settings(settings: dict[str, Any]) -> dict[str, Any]:
    given = {name: settings[name] for name in FIT_SETTINGS if name in settings}
    if given and not settings.get("residuals"):
        raise ValueError(f"{next(iter(given))} is for a fit; add residuals, or leave it out")
    # The notation reads a bare word as a call.
    given = {
        name: str(value).lower() if isinstance(value, Call | str) else value for name, value in given.items()
    }
    FitOptions(**given)
    return given


def _on_host(fun: Any, vectorized: bool, timeout: Any) -> Any:
    """It keeps what its file has declared."""
    if isinstance(fun, Noisy):
        return dataclasses.replace(fun, fun=_on_host(fun.fun, vectorized, timeout))
    own = fun if isinstance(fun, Host) else Host(fun)
    return jaxga.host(
        fun, vectorized or own.vectorized, own.executor, timeout=own.timeout if timeout is None else timeout
    )


def _bounds(settings: dict[str, Any], fun: Any, source: Source, file: str) -> Any:
    if "bounds" in settings:
        return read_bounds(settings["bounds"], settings.get("dim"))
    for owner, name in ((fun, "bounds"), (source.module, "bounds"), (source.module, "BOUNDS")):
        if hasattr(owner, name):
            bounds = getattr(owner, name)
            return read_bounds(bounds, settings["dim"]) if "dim" in settings else bounds
    if "x0" in settings or hasattr(source.module, "x0"):
        return None
    raise ValueError(
        f'none are given; state them, as in "(-5, 10), (0, 15)", or define `bounds` in {file}; or give x0'
    )


def read_point(entry: Any, bounds: Any) -> Any:
    point = parse(entry) if isinstance(entry, str) else entry
    if isinstance(point, int | float) and (bounds is None or getattr(bounds, "shape", None) == (1,)):
        return [point]
    return list(point) if isinstance(point, tuple) and not isinstance(bounds, tuple) else point


def _signature(fun: Any) -> list[inspect.Parameter]:
    if isinstance(fun, Host | Noisy | Vectorized):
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
    if isinstance(fun, Host | Noisy | Vectorized):
        return dataclasses.replace(fun, fun=_with_keywords(fun.fun, keywords))
    return jax.tree_util.Partial(fun, **keywords)  # a pytree, so that new numbers do not recompile
