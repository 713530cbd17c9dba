"""From names and parameters to problems, algorithms, operators, rules and variables.

Whatever a package exports is found by itself, with its dataclass fields as parameters. An entry is a text in
the notation, a `Call`, or a table with a `name`.
"""

import dataclasses
import functools
import inspect
import operator
import re
import typing
from collections.abc import Iterable
from typing import Any

from jaxga import algorithms, local, operators, problems, spaces, stop
from jaxga.checks import nearest
from jaxga.experiments.config.notation import Call, parse, write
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


def plain(name: str) -> str:
    """A name without letter case, spaces, - and _."""
    return re.sub(r"[-_\s]", "", name).lower()


def choose(name: Any, known: Iterable[str], what: str) -> str:
    """The known name that `name` spells, or an error that offers the nearest."""
    spellings = {plain(word): word for word in known}
    if isinstance(name, str) and plain(name) in spellings:
        return spellings[plain(name)]
    if not spellings:
        raise ValueError(f"unknown {what} {name!r}; there are none")
    guess = spellings[nearest(plain(str(name))[:100], spellings)]
    others = f" The choices are {', '.join(spellings.values())}" if 1 < len(spellings) <= 20 else ""
    raise ValueError(f"unknown {what} {name!r}; did you mean {guess!r}?{others}")


def respell(table: dict[str, Any], known: Iterable[str], what: str) -> dict[str, Any]:
    """The table with its keys as they are spelled in `known`, and in that order."""
    known, spelled = list(known), {}
    for key, value in table.items():
        name = choose(key, known, what)
        if name in spelled:
            raise ValueError(f"{name} is given twice; keep one")
        spelled[name] = value
    return {name: spelled[name] for name in known if name in spelled}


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
    entry = parse(entry) if isinstance(entry, str) else entry
    if isinstance(entry, str):
        return Call(entry)
    if isinstance(entry, dict):
        key = next((key for key in entry if plain(key) == "name"), None)
        if key is None or not isinstance(entry[key], str):
            raise ValueError(f'a table needs a key such as name = "ga", got {write(entry)}')
        call = as_call(entry[key])
        return Call(call.name, call.positional, call.named | {k: v for k, v in entry.items() if k != key})
    if not isinstance(entry, Call):
        raise ValueError(f"expected a name, or a name with parameters, got {write(entry)}")
    return entry


def resolve(kind: type, entry: Any) -> Call:
    """The entry in its one spelling, with every argument named. Lists of alternatives are kept."""
    call = as_call(entry)
    if call.name in _JOINS:
        if kind is not stop.Rule or call.named:
            raise ValueError(f"only rules combine with | and &, each with its own parameters, got {call}")
        if len(call.positional) > MAX_JOINED:
            raise ValueError(f"at most {MAX_JOINED} rules combine, got {len(call.positional)}")
        return Call(call.name, tuple(_resolve_part(kind, part) for part in call.positional))
    name = choose(call.name, members(kind), KINDS[kind][0])
    fields = parameters(members(kind)[name])
    given = _name_arguments(name, call, list(fields))
    for key, field in fields.items():
        if key in given and (inner := _kind_of(field.type)):
            given[key] = _resolve_part(inner, given[key])
        elif key not in given and default_of(field) is dataclasses.MISSING:
            raise ValueError(f"{name} needs its parameter {key}; write {name}({key}=...)")
    return Call(name, (), given)


def build(kind: type, entry: Any) -> Any:
    """The object that an entry describes, as in `build(Rule, "stall(20) | generations(500)")`."""
    call = resolve(kind, entry)
    if call.name in _JOINS:
        return functools.reduce(_JOINS[call.name], (build(kind, part) for part in call.positional))
    cls = members(kind)[call.name]
    fields = parameters(cls)
    return cls(**{key: _build_part(fields[key], value, kind) for key, value in call.named.items()})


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
    if isinstance(value, tuple):
        return tuple(map(entry_of, value))
    if not isinstance(value, Module):
        return value
    fields = parameters(type(value))
    changed = (key for key, field in fields.items() if repr(getattr(value, key)) != repr(default_of(field)))
    return Call(name_of(type(value)), (), {key: entry_of(getattr(value, key)) for key in changed})


def _name_arguments(name: str, call: Call, known: list[str]) -> dict[str, Any]:
    if len(call.positional) > len(known):
        raise ValueError(f"{name} takes {', '.join(known) or 'no parameters'}, got {call}")
    placed = dict(zip(known, call.positional, strict=False))
    named = respell(call.named, known, f"{name} parameter")
    if twice := placed.keys() & named.keys():
        raise ValueError(f"{min(twice)} is given twice in {call}; keep one")
    return placed | named


def _kind_of(annotation: Any) -> type | None:
    """The kind that a field holds, alone, in a union or in a tuple."""
    if isinstance(annotation, type):
        return next((kind for kind in KINDS if issubclass(annotation, kind)), None)
    return next(filter(None, map(_kind_of, typing.get_args(annotation))), None)


def _resolve_part(kind: type, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_resolve_part(kind, part) for part in value)
    if value is None or isinstance(value, bool) or (isinstance(value, str) and plain(value) == "none"):
        return value if isinstance(value, bool) else None
    return resolve(kind, value)


def _build_part(field: dataclasses.Field[Any], value: Any, owner: type) -> Any:
    if isinstance(value, list) and owner is not spaces.Variable:
        raise ValueError(f"{field.name} takes one value, got {write(value)}; only a config sweeps over lists")
    if isinstance(value, tuple):
        return tuple(_build_part(field, part, owner) for part in value)
    if isinstance(value, Call) and (kind := _kind_of(field.type)):
        return build(kind, value)
    if field.type is bool and not isinstance(value, bool):
        raise ValueError(f"{field.name} must be true or false, got {value!r}")
    if isinstance(value, str) and owner is not spaces.Variable:
        return None if plain(value) == "none" else value.strip().lower()  # TOML has no null
    return value
