"""From names and parameters to problems, algorithms, operators, rules and variables.

Whatever a package exports is found by itself, with its dataclass fields as parameters. An entry is a text in
the notation, a `Call`, or a table with a `name`. A name may also be FILE.py:NAME, or a user's object.
"""

import dataclasses
import functools
import inspect
import operator
import re
import typing
from pathlib import Path
from typing import Any

from jaxga import algorithms, local, operators, problems, spaces, stop
from jaxga.checks import plain
from jaxga.experiments.config.notation import Call, parse, write
from jaxga.experiments.config.own import Own, title_of
from jaxga.experiments.config.sources import Files, split_file_entry
from jaxga.experiments.config.spelling import choose, respell
from jaxga.problems.catalogue import BUILDERS
from jaxga.pytree import Module

# Each kind's base class, with the word for it in messages and the package that exports its members.
KINDS: dict[type, tuple[str, Any]] = {
    algorithms.Algorithm: ("algorithm", algorithms),
    stop.Rule: ("rule", stop),
    operators.Selection: ("selection", operators),
    operators.Crossover: ("crossover", operators),
    operators.Mutation: ("mutation", operators),
    operators.Replacement: ("replacement", operators),
    local.LocalSearch: ("local search", local),
    spaces.Variable: ("variable", spaces),
}
_ABSTRACT = (*KINDS, algorithms.Generational)
_JOINS = {"|": operator.or_, "&": operator.and_}
MAX_JOINED = 16


def name_of(cls: type) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", cls.__name__).lower()


def members(kind: type) -> dict[str, type]:
    """The classes of one kind, by name."""
    package = KINDS[kind][1]
    exported = (getattr(package, name) for name in package.__all__)
    classes = (cls for cls in exported if isinstance(cls, type) and issubclass(cls, kind))
    return {name_of(cls): cls for cls in classes if cls not in _ABSTRACT}


def parameters(cls: type) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(cls) if field.init}


def default_of(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def as_call(entry: Any) -> Call:
    if isinstance(entry, str):
        entry = _parsed(entry)
    if isinstance(entry, str):
        return Call(entry)
    if isinstance(entry, dict):
        key = next((key for key in entry if plain(key) == "name"), None)
        if key is None or not isinstance(entry[key], str | Own):
            raise ValueError(f'a table needs a key such as name = "ga", got {write(entry)}')
        call = as_call(entry[key])
        return dataclasses.replace(call, named=call.named | {k: v for k, v in entry.items() if k != key})
    if not isinstance(entry, Call):
        raise ValueError(f"expected a name, or a name with parameters, got {write(entry)}")
    return entry


def _parsed(text: str) -> Any:
    try:
        return parse(text)
    except ValueError:
        if (found := split_file_entry(text)) is None:
            raise
    # The path has spaces or brackets.
    return dataclasses.replace(as_call(f"file{found[1]}"), name=found[0])


def resolve(kind: type, entry: Any, files: Files | None = None) -> Call:
    """The entry in its one spelling, with every argument named. Lists of alternatives are kept."""
    call, files = as_call(entry), files or Files(Path())
    if call.name in _JOINS:
        if kind is not stop.Rule or call.named:
            raise ValueError(f"only rules combine with | and &, each with its own parameters, got {call}")
        if len(call.positional) > MAX_JOINED:
            raise ValueError(f"at most {MAX_JOINED} rules combine, got {len(call.positional)}")
        return Call(call.name, tuple(_resolve_part(kind, part, files) for part in call.positional))
    if _is_users(call):
        call = _own_part(kind, call, files)
    else:
        call = dataclasses.replace(call, name=choose(call.name, members(kind), KINDS[kind][0]))
    target = _target(kind, call)
    arguments, takes_any = _arguments(target)
    given = _name_arguments(call.name, call, list(arguments), takes_any)
    for key, value in given.items():
        given[key] = _resolve_part(_kind_in(arguments.get(key)), value, files)
    for key, argument in arguments.items():
        if key not in given and argument.default is argument.empty and not isinstance(target, kind):
            raise ValueError(f"{call.name} needs its parameter {key}; write {call.name}({key}=...)")
    return dataclasses.replace(call, positional=(), named=given)


def build(kind: type, entry: Any, files: Files | None = None) -> Any:
    """The object that an entry describes, as in `build(Rule, "stall(20) | generations(500)")`."""
    call = resolve(kind, entry, files)
    if call.name in _JOINS:
        return functools.reduce(_JOINS[call.name], (build(kind, part) for part in call.positional))
    target, is_ours = _target(kind, call), not isinstance(call, Own)
    arguments = _arguments(target)[0]
    given = {
        key: _build_part(key, arguments.get(key), part, kind, is_ours) for key, part in call.named.items()
    }
    if isinstance(target, kind):
        return target.replace(**given) if given else target  # type: ignore[attr-defined]
    if not isinstance(built := target(**given), kind):
        raise ValueError(f"{call.name} must give {_one(kind)}, got {type(built).__name__}")
    return built


def _is_users(call: Call) -> bool:
    return isinstance(call, Own) or re.search(r"\.py\b", call.name, re.IGNORECASE) is not None


def _own_part(kind: type, call: Call, files: Files) -> Call:
    """A class, an object, or a function that makes one."""
    own = call if isinstance(call, Own) else files.part(call, KINDS[kind][0])
    target = own.target
    if kind is algorithms.Algorithm and _is_from_evosax(target):
        cls = dataclasses.replace(own, positional=(), named={})
        return Call("evosax", (cls, *own.positional), own.named)
    if isinstance(target, kind):
        return dataclasses.replace(own, name=str(entry_of(target))) if own.is_object else own
    if isinstance(target, Module) or not (
        issubclass(target, kind) if isinstance(target, type) else callable(target)
    ):
        raise ValueError(f"{own.name} must be {_one(kind)}, got {target!r}")
    return own


def _one(kind: type) -> str:
    word, package = KINDS[kind]
    return f"{'an' if word[0] == 'a' else 'a'} {word}, made from {package.__name__}.{kind.__name__}"


def _is_from_evosax(target: Any) -> bool:
    return any(base.__module__.startswith("evosax.") for base in getattr(target, "__mro__", ()))


def _target(kind: type, call: Call) -> Any:
    return call.target if isinstance(call, Own) else members(kind)[call.name]


def _arguments(target: Any) -> tuple[dict[str, inspect.Parameter], bool]:
    """What it can be given, with a class's fields in their order; and whether it takes any other keyword."""
    maker = type(target) if isinstance(target, Module) else target
    try:
        found = inspect.signature(maker, eval_str=True).parameters
    except NameError:  # an annotation names what is imported only for a type checker
        found = inspect.signature(maker).parameters
    named = {
        key: each for key, each in found.items() if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    }
    fields = [key for key in (parameters(maker) if dataclasses.is_dataclass(maker) else ()) if key in named]
    return {key: named[key] for key in [*fields, *named]}, any(
        e.kind is e.VAR_KEYWORD for e in found.values()
    )


def problem_parameters(name: str) -> dict[str, Any]:
    """A built-in problem's parameters, with their defaults."""
    own = inspect.signature(BUILDERS[name]).parameters
    return {key: parameter.default for key, parameter in own.items()} | {"shift": None}


def resolve_problem(entry: Any) -> Call:
    """`resolve` for a built-in problem."""
    call = as_call(entry)
    name = choose(call.name, BUILDERS, "problem")
    # The catalogue explains best why a problem takes no dim.
    known = list(dict.fromkeys([*problem_parameters(name), "dim"]))
    return Call(name, (), _name_arguments(name, call, known))


def build_problem(entry: Any) -> problems.Problem | problems.FrontProblem:
    call = resolve_problem(entry)
    return problems.get(call.name, **call.named)


def entry_of(value: Any) -> Any:
    """The inverse of `build`, with only those parameters that differ from their defaults."""
    if type(value) is tuple:
        return tuple(map(entry_of, value))
    if isinstance(value, tuple) and any(map(callable, value)):  # such as one of optax's optimisers
        return title_of(value)
    if callable(value) and not isinstance(value, Module):
        return title_of(value)
    if not isinstance(value, Module):
        return value
    fields = parameters(type(value))
    changed = (key for key, field in fields.items() if repr(getattr(value, key)) != repr(default_of(field)))
    return Call(name_of(type(value)), (), {key: entry_of(getattr(value, key)) for key in changed})


def _name_arguments(name: str, call: Call, known: list[str], takes_any: bool = False) -> dict[str, Any]:
    if len(call.positional) > len(known):
        raise ValueError(f"{name} takes {', '.join(known) or 'no parameters'}, got {call}")
    placed = dict(zip(known, call.positional, strict=False))
    others = sorted(key for key in call.named if plain(key) not in map(plain, known)) if takes_any else []
    named = respell(call.named, known + others, f"{name} parameter")
    if twice := placed.keys() & named.keys():
        raise ValueError(f"{min(twice)} is given twice in {call}; keep one")
    return placed | named


def _kind_of(annotation: Any) -> type | None:
    """The kind that a field holds, alone, in a union or in a tuple."""
    if isinstance(annotation, type):
        return next((kind for kind in KINDS if issubclass(annotation, kind)), None)
    return next(filter(None, map(_kind_of, typing.get_args(annotation))), None)


def _kind_in(argument: inspect.Parameter | None) -> type | None:
    return None if argument is None else _kind_of(argument.annotation) or _kind_of(type(argument.default))


def _resolve_part(kind: type | None, value: Any, files: Files) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_resolve_part(kind, part, files) for part in value)
    if kind is None:
        names_file = isinstance(value, str | Call) and split_file_entry(str(value))
        return files.part(as_call(value), "name") if names_file and not isinstance(value, Own) else value
    if value is None or isinstance(value, bool) or (isinstance(value, str) and plain(value) == "none"):
        return value if isinstance(value, bool) else None
    return resolve(kind, value, files)


def _build_part(name: str, argument: inspect.Parameter | None, value: Any, owner: type, is_ours: bool) -> Any:
    if isinstance(value, list) and owner is not spaces.Variable:
        raise ValueError(f"{name} takes one value, got {write(value)}; only a config sweeps over lists")
    if isinstance(value, tuple):
        return tuple(_build_part(name, argument, part, owner, is_ours) for part in value)
    if isinstance(value, Call) and (kind := _kind_in(argument)):
        return build(kind, value)
    if isinstance(value, Own):
        return (
            value.target(*value.positional, **value.named)
            if value.positional or value.named
            else value.target
        )
    if name == "optimizer" and isinstance(value, Call | str | dict) and plain(str(value)) != "none":
        return _optimizer(as_call(value))
    if argument is not None and argument.annotation is bool and not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    if isinstance(value, str) and owner is not spaces.Variable:
        if plain(value) == "none":  # TOML has no null
            return None
        return value.strip().lower() if is_ours else value
    return value


def _optimizer(call: Call) -> Any:
    import optax

    known = [name for name in optax.__all__ if inspect.isfunction(getattr(optax, name, None))]
    return getattr(optax, choose(call.name, known, "optax optimiser"))(*call.positional, **call.named)
