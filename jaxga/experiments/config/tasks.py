"""What is to be optimised: a built-in problem, or a user's function."""

import contextlib
import dataclasses
import inspect
import re
import sys
from collections.abc import Callable
from typing import Any

import jaxga
from jaxga.checks import check_number, check_size, plain
from jaxga.experiments.config import functions, registry
from jaxga.experiments.config.bounds import read_bounds
from jaxga.experiments.config.faults import located
from jaxga.experiments.config.notation import Call, parse, write
from jaxga.experiments.config.own import Own, identity_of, unwrapped
from jaxga.experiments.config.sources import Files, Source, split_file_entry
from jaxga.experiments.config.spelling import respell
from jaxga.experiments.config.workers import MAX_PROCESSES, Remote, Workers
from jaxga.objectives.fit_options import FitOptions
from jaxga.objectives.noise import Noisy
from jaxga.problems import FrontProblem, Problem
from jaxga.problems.catalogue import SUITES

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
_ROLES = ("fun", "constraints")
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
    is_users: bool = False
    unit: float | None = None  # of errors, where the optimum's size says nothing of them
    reference: tuple[float, ...] | None = None  # the corner of a front's hypervolume
    names: tuple[str, ...] | None = None  # of a front's objectives

    def without_gradients(self) -> "Task":
        blocked = {role: functions.without_gradient(self.arguments[role]) for role in _ROLES}
        return dataclasses.replace(self, arguments=self.arguments | blocked)

    def solve(self, **options: Any) -> jaxga.Result:
        entry: Any = jaxga.maximize if self.maximize else jaxga.minimize
        entry = jaxga.least_squares if self.residuals else jaxga.pareto if self.pareto else entry
        with contextlib.ExitStack() as stack:
            arguments = self.arguments | (stack.enter_context(self.workers.started()) if self.workers else {})
            return entry(arguments.pop("fun"), **(arguments | options))


def is_users(call: Call) -> bool:
    return isinstance(call, Own) or split_file_entry(call.name) is not None


def resolve(entry: Any) -> Call:
    """A problem's entry in its one spelling. Lists of alternatives are kept."""
    table = dict(entry) if isinstance(entry, dict) else {"name": entry}
    key = next((key for key in table if plain(key) == "name"), "name")
    name = table.pop(key, None)
    if isinstance(name, Own) and isinstance(name.target, Problem | FrontProblem):
        respell(table, [], "setting of a built problem")
        return dataclasses.replace(name, name=name.target.name)
    if isinstance(name, Own):
        if not callable(name.target):
            raise ValueError(f"a problem must be a name or a function, got {name.target!r}")
        return dataclasses.replace(name, named=respell(table, FILE_SETTINGS, "setting of a function"))
    if (found := split_file_entry(name) if isinstance(name, str) else None) is None:
        if isinstance(name, str) and re.search(r"\.py\b|:", name):
            raise ValueError(f"write a function in a file as FILE.py:FUNCTION, got {name!r}")
        return registry.resolve_problem(entry)
    inline = registry.as_call("file" + found[1])
    if inline.positional:
        raise ValueError(f"the settings of {found[0]} need names, as in bounds=(-5, 5), got {name!r}")
    return Call(found[0], (), respell(inline.named | table, FILE_SETTINGS, "setting of a file's function"))


def build(call: Call, files: Files) -> Task:
    if not is_users(call):
        return _built_in(registry.build_problem(call), str(call))
    if isinstance(call, Own) and isinstance(call.target, Problem | FrontProblem):
        return _built_in(call.target, call.mark)
    return _users_task(call, files)


def _built_in(problem: Problem | FrontProblem, identity: str) -> Task:
    if isinstance(problem, FrontProblem):
        return Task(problem.arguments(), False, None, identity, pareto=True, true_front=problem.front)
    noise_free, unit = problem if problem.noisy else None, 1.0 if problem.name in SUITES["bbob"] else None
    return Task(
        problem.arguments(), problem.maximize, float(problem.optimum), identity, noise_free, unit=unit
    )


def _users_task(call: Call, files: Files) -> Task:
    settings, (file, _, name) = call.named, call.name.rpartition(":")
    _check_settings(settings)
    places = {} if isinstance(call, Own) else {"fun": (file, name)}
    module = files.source(file).module if places else None
    fun = call.target if isinstance(call, Own) else files.source(file).function(file, name)

    constraints = settings.get("constraints", "constraints" * hasattr(module, "constraints"))
    if isinstance(constraints, Own | list):
        constraints = unwrapped(constraints)
    elif str(constraints).lower() in ("", "none", "false", "true"):
        constraints = str(constraints).lower() == "true" or None
    else:
        other, _, function = str(constraints).replace("\\", "/").rpartition(":")
        if not (other := other or file):
            raise ValueError(f"constraints must be a function or FILE.py:FUNCTION, got {write(constraints)}")
        constraints, places["constraints"] = files.source(other).function(other, function), (other, function)

    with located("bounds"):
        bounds = _stated_bounds(settings, fun, module, file)
    x0 = unwrapped(settings["x0"]) if "x0" in settings else None if bounds is not None else module.x0  # type: ignore[union-attr]
    makers = [each for each in (bounds, x0) if inspect.isfunction(each)]
    parameters = functions.spelled(unwrapped(settings.get("parameters", {})), fun, name, makers)
    with located("bounds"):
        bounds = functions.made(bounds, parameters)
        if "dim" in settings and "bounds" not in settings and bounds is not None:
            bounds = read_bounds(bounds, settings["dim"])
    x0 = functions.made(x0, parameters)
    if callable(constraints):
        constraints = functions.with_parameters(constraints, parameters, only_named=True)

    arguments = _declared(functions.with_parameters(fun, parameters), constraints, settings)
    arguments |= {"bounds": bounds} | _fit_settings(settings)
    if x0 is not None:
        arguments["x0"] = x0 if isinstance(settings.get("x0"), Own | None) else read_point(x0, bounds)
    arguments |= {key: unwrapped(settings[key]) for key in ("scale", "has_aux") if key in settings}
    # The number of workers changes no result, so a sweep can go on with another.
    count, used = settings.get("workers"), tuple(files.source(file) for file, _ in places.values())
    telling = {k: v for k, v in settings.items() if k != "workers"} | ({"host": True} if count else {})
    spelling = identity_of(Call(call.mark if isinstance(call, Own) else name, (), telling))
    remotes = {role: Remote(files.path(file).resolve(), name) for role, (file, name) in places.items()}
    pooled = {role: (arguments[role], remotes.get(role)) for role in _ROLES if callable(arguments[role])}
    return Task(
        arguments,
        settings.get("maximize", False),
        settings.get("optimum"),
        f"{spelling} from {' '.join(each.digest for each in used)}",
        sources=used,
        residuals=settings.get("residuals", False),
        workers=Workers(count, pooled) if count else None,
        pareto=settings.get("pareto", False),
        is_users=True,
    )


def _check_settings(settings: dict[str, Any]) -> None:
    for switch in _SWITCHES:
        if not isinstance(settings.get(switch, False), bool):
            raise ValueError(f"{switch} must be true or false, got {settings[switch]!r}")
    if settings.get("residuals") and settings.get("maximize"):
        raise ValueError("maximize cannot go with residuals; leave it out")
    for other in ("maximize", "residuals", "noisy"):
        if settings.get("pareto") and settings.get(other):
            raise ValueError(f"{other} cannot go with pareto; leave it out")
    if settings.get("optimum") is not None:
        check_number("optimum", settings["optimum"], -_LARGEST, _LARGEST)
    if not isinstance(parameters := settings.get("parameters", {}), dict):
        raise ValueError(f"parameters must be a table such as {{ scale = 2 }}, got {write(parameters)}")
    if settings.get("workers") is not None:
        check_size("workers", settings["workers"], high=MAX_PROCESSES)


def _declared(fun: Any, constraints: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The two functions, in the wrappers that the settings ask for."""
    timeout = settings.get("timeout")
    if any(map(settings.get, ("host", "vectorized", "workers"))) or timeout is not None:
        fun = functions.on_host(fun, settings.get("vectorized", False), timeout)
    if timeout is not None and callable(constraints):
        constraints = functions.on_host(constraints, False, timeout)
    if settings.get("noisy") and not isinstance(fun, Noisy):
        fun = jaxga.noisy(fun)
    if settings.get("shared"):
        if not isinstance(fun, Noisy):
            raise ValueError("shared is for a noisy function; add noisy, or leave it out")
        fun = dataclasses.replace(fun, shared=True)
    return {"fun": fun, "constraints": constraints}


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


def _stated_bounds(settings: dict[str, Any], fun: Any, module: Any, file: str) -> Any:
    if "bounds" in settings:
        return read_bounds(settings["bounds"], settings.get("dim"))
    for owner, name in ((fun, "bounds"), (module, "bounds"), (module, "BOUNDS")):
        if hasattr(owner, name):
            return getattr(owner, name)
    if "x0" in settings or hasattr(module, "x0"):
        return None
    in_file = f", or define `bounds` in {file}" * bool(file)
    raise ValueError(f'none are given; state them, as in "(-5, 10), (0, 15)"{in_file}; or give x0')


def read_point(entry: Any, bounds: Any) -> Any:
    point = parse(entry) if isinstance(entry, str) else entry
    if isinstance(point, int | float) and (bounds is None or getattr(bounds, "shape", None) == (1,)):
        return [point]
    return list(point) if isinstance(point, tuple) and not isinstance(bounds, tuple) else point
