"""Reading and checking the config of a sweep."""

import dataclasses
import itertools
import json
import math
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxga.algorithms import GA, Algorithm
from jaxga.checks import check_choice, check_count, check_number, check_seconds, plain
from jaxga.experiments.config import registry, tasks
from jaxga.experiments.config.faults import located
from jaxga.experiments.config.notation import Call, write
from jaxga.experiments.config.own import Own, as_table, identity_of
from jaxga.experiments.config.pairing import search_of
from jaxga.experiments.config.sources import Files
from jaxga.experiments.config.spelling import respell
from jaxga.files.text import read_text
from jaxga.precision.choice import chosen
from jaxga.problems.catalogue import SUITES
from jaxga.stop import Rule
from jaxga.stop.shadow_rules import MAX_WATCHED

VERSION = 1
MAX_CHARACTERS = 1_000_000
MAX_CELLS = 10_000
MAX_ROWS = 5_000_000
DEFAULT = "default"  # the algorithm of `minimize`, or an algorithm's own rule
_LISTS = {"problems": [], "algorithms": [DEFAULT], "stops": [DEFAULT], "watch": []}
_UNSWEPT = ("bounds", "x0")
_SHOWN = ("label", "names", "reference")  # they change how results are shown, and no result
_FOR_FILES = ("workers", "timeout")  # hold for every function in a file that does not state its own


@dataclasses.dataclass(frozen=True)
class CellSettings:
    """What holds for every cell."""

    runs: int = 32
    seed: int = 0
    max_evaluations: int | None = None
    precision: str = "float64"
    tolerance: float = 1e-4
    max_seconds: float | None = None
    gradients: bool = True

    def stored(self) -> dict[str, Any]:
        """As a sweep's folder knows them. Version 1 began without the last two, so they are optional."""
        absent = [("max_seconds", None), ("gradients", True)]
        return {name: value for name, value in vars(self).items() if (name, value) not in absent}

    def applied(self) -> Any:
        """A context in which JAX works in this precision."""
        return chosen(float64=self.precision == "float64")


class Choice(NamedTuple):
    """One problem, algorithm or rule. Results are stored under its `identity` and shown under its `label`."""

    label: str
    identity: str
    value: Any


@dataclasses.dataclass(frozen=True)
class Config:
    name: str
    text: str
    settings: CellSettings
    problems: list[Choice]
    algorithms: list[Choice]
    stops: list[Choice]
    watch: list[Choice]
    file: Path | None
    table: dict[str, Any]


class _Entry(NamedTuple):
    place: str
    shown: dict[str, Any]
    call: Call


def read_config(source: str | os.PathLike[str] | Mapping[str, Any]) -> Config:
    """Check a TOML file, or the same as a dict, and build all that it names."""
    if isinstance(source, Mapping):
        name, folder, table, file = "config", Path.cwd(), as_table(source), None
        text = json.dumps(table, indent=2, default=str)
    else:
        name, folder, text = os.fspath(source), Path(source).parent, read_text(source)
        with located(name):
            table, file = _parse(text), Path(source)
    with located(name):
        _check_version(next((value for key, value in table.items() if key.lower() == "version"), VERSION))
        table = respell(table, ["version", *_LISTS, *vars(CellSettings()), *_FOR_FILES], "key")
        settings = _settings({key: value for key, value in table.items() if key in vars(CellSettings())})
        with settings.applied():
            files = Files(folder)
            entries = {key: _entries(key, table.get(key, default), files) for key, default in _LISTS.items()}
            _check_size(entries, settings.runs)
            shared = _for_files(table, entries["problems"])
            rules = {key: _choices(entries[key], partial(_built, Rule)) for key in ("stops", "watch")}
            algorithms = _choices(entries["algorithms"], partial(_built, Algorithm))
            problems = _choices(entries["problems"], partial(_task, files, shared))
    return Config(Path(name).name, text, settings, problems, algorithms, **rules, file=file, table=table)


def _parse(text: str) -> dict[str, Any]:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"the file has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hint = (
            "; names need quotes, and true and false are in lower case"
            if "Invalid value" in str(error)
            else ""
        )
        if "\\" in line:
            hint = "; write a path with / or in 'single quotes'"
        if stray := re.search("[“”„‘’\u00a0\u200b−]", line):
            hint = f"; replace the typographic character {stray[0]!r} with a plain one"
        raise ValueError(f"this is not valid TOML: {error}{hint}") from None


def _check_version(version: Any) -> None:
    if version != VERSION:
        raise ValueError(f"version must be {VERSION}, got {version!r}; a later one needs a newer jaxga")


def _settings(given: dict[str, Any]) -> CellSettings:
    for key, value in given.items():
        if isinstance(value, list | dict):
            raise ValueError(f"{key} takes one value for the whole sweep, got {write(value)}")
    for key, low, high in (("runs", 1, MAX_ROWS), ("seed", 0, 2**63), ("max_evaluations", 1, 2**31 - 1)):
        if key in given:
            check_count(key, given[key], low, high)
            given[key] = int(given[key])
    if "max_seconds" in given:
        check_seconds("max_seconds", given["max_seconds"])
        given["max_seconds"] = None if math.isinf(given["max_seconds"]) else float(given["max_seconds"])
    settings = CellSettings(**given)
    if not isinstance(settings.gradients, bool):
        raise ValueError(f"gradients must be true or false, got {write(settings.gradients)}")
    check_number("tolerance", settings.tolerance, 0, 1e30)
    check_choice("precision", precision := str(settings.precision).strip().lower(), ("float64", "float32"))
    return dataclasses.replace(settings, precision=precision, tolerance=float(settings.tolerance))


def _for_files(table: dict[str, Any], problems: list[_Entry]) -> dict[str, Any]:
    shared = {key: table[key] for key in _FOR_FILES if key in table}
    if shared and not any(tasks.is_users(entry.call) for entry in problems):
        raise ValueError(
            f"{next(iter(shared))} is for functions in files, and no problem is one; leave it out"
        )
    return shared


def _entries(key: str, listed: Any, files: Files) -> list[_Entry]:
    listed = listed if isinstance(listed, list) else [listed]
    if not listed and key != "watch":
        example = {"problems": "branin", "algorithms": "ga", "stops": "variance"}[key]
        raise ValueError(f'{key} needs at least one entry, as in {key} = ["{example}"]')
    if len(listed) > MAX_CELLS:
        raise ValueError(f"{key} has {len(listed):,} entries, and the limit is {MAX_CELLS:,} cells; split it")
    entries = []
    for number, entry in enumerate(listed, start=1):
        with located(place := f"{key}, entry {number}"):
            entry, shown = _parted(entry, _SHOWN if key == "problems" else ("label",))
            if "label" in shown and key == "problems" and len(_suite(entry)) > 1:
                raise ValueError("a suite's problems keep their own names; leave label out")
            for call in _resolve(key, entry, files):
                # The settings of a user's function are too long to show.
                own = {"label": call.name} if key == "problems" and tasks.is_users(call) else {}
                entries.append(_Entry(place, own | shown, call))
    return entries


def _parted(entry: Any, keys: tuple[str, ...]) -> tuple[Any, dict[str, Any]]:
    """The entry without these keys, and their values."""
    if not isinstance(entry, dict):
        return entry, {}
    shown = {plain(key): value for key, value in entry.items() if plain(key) in keys}
    entry = {key: value for key, value in entry.items() if plain(key) not in keys}
    if "fun" in entry and "names" in keys:  # as `minimize` calls it; a name beside it is a label
        shown = ({"label": entry["name"]} if "name" in entry else {}) | shown
        entry["name"] = entry.pop("fun")
    return entry, shown


def _resolve(key: str, entry: Any, files: Files) -> list[Call]:
    if key == "problems":
        return list(map(tasks.resolve, _suite(entry)))
    call = registry.as_call(entry)
    if key != "watch" and call == Call(call.name) and plain(call.name) == DEFAULT:
        return [Call(DEFAULT)]
    return [registry.resolve(Algorithm if key == "algorithms" else Rule, call, files)]


def _suite(entry: Any) -> list[Any]:
    """An entry for each problem of a suite, if it names one."""
    try:
        call = registry.as_call(entry)
    except ValueError:  # `tasks.resolve` explains it, or reads it as a file
        return [entry]
    if isinstance(call, Own) or plain(call.name) not in SUITES:
        return [entry]
    return [dataclasses.replace(call, name=name) for name in SUITES[plain(call.name)]]


def _check_size(entries: dict[str, list[_Entry]], runs: int) -> None:
    counts = dict.fromkeys(entries, 0)
    for key, listed in entries.items():
        for entry in listed:
            with located(entry.place):
                counts[key] += _count(entry.call)
    cells = counts["problems"] * counts["algorithms"] * counts["stops"]
    for what, count, limit in (
        ("cells", cells, MAX_CELLS),
        ("watching rules", counts["watch"], MAX_WATCHED),
        ("rows of results", cells * runs * (1 + counts["watch"]), MAX_ROWS),
    ):
        if count > limit:
            raise ValueError(f"the sweep has {count:,} {what}, and the limit is {limit:,}; split it")


def _count(value: Any) -> int:
    """The length of `_alternatives`, found without listing them."""
    if isinstance(value, Call):
        return _count(value.positional) * _count({k: v for k, v in value.named.items() if k not in _UNSWEPT})
    if isinstance(value, dict | tuple):
        return math.prod(map(_count, value.values() if isinstance(value, dict) else value))
    if value == []:
        raise ValueError("an empty list leaves nothing to run; give it a value")
    return sum(map(_count, value)) if isinstance(value, list) else 1


def _alternatives(value: Any) -> list[Any]:
    """Every way to choose one item from each list within the value."""
    if isinstance(value, Call):
        swept = {key: part for key, part in value.named.items() if key not in _UNSWEPT}
        ways = itertools.product(_alternatives(value.positional), _alternatives(swept))
        return [
            dataclasses.replace(value, positional=first, named=value.named | rest) for first, rest in ways
        ]
    if isinstance(value, dict):
        return [dict(zip(value, parts, strict=True)) for parts in _alternatives(tuple(value.values()))]
    if isinstance(value, tuple):
        return list(itertools.product(*map(_alternatives, value)))
    return [one for item in value for one in _alternatives(item)] if isinstance(value, list) else [value]


def _choices(entries: list[_Entry], make: Callable[[Call, dict[str, Any]], tuple[str, Any]]) -> list[Choice]:
    choices: dict[str, Choice] = {}
    labels: set[str] = set()
    for place, shown, swept in entries:
        for call in _alternatives(swept):
            with located(place):
                identity, value = make(call, shown)
            if identity not in choices:
                first = _label(shown.get("label"), call, swept)
                candidates = itertools.chain([first], (f"{first} #{n}" for n in itertools.count(2)))
                labels.add(unique := next(text for text in candidates if text not in labels))
                choices[identity] = Choice(unique, identity, value)
    return list(choices.values())


def _label(label: Any, call: Call, swept: Call) -> str:
    if label is None:
        return str(call)
    varied = {key: value for key, value in call.named.items() if value != swept.named[key]}
    return str(Call(str(label), (), varied))


def _built(kind: type, call: Call, shown: dict[str, Any]) -> tuple[str, Any]:
    return identity_of(call), None if call == Call(DEFAULT) else registry.build(kind, call)


def _task(files: Files, shared: dict[str, Any], call: Call, shown: dict[str, Any]) -> tuple[str, tasks.Task]:
    is_users = tasks.is_users(call)
    task = tasks.build(dataclasses.replace(call, named=shared | call.named) if is_users else call, files)
    if is_users:  # faults of the bounds or the objective, which no other pairing would fix
        search_of(task, algorithm=None if task.pareto else GA())
    given = {key: _for_front(key, shown[key], task) for key in ("names", "reference") if key in shown}
    return task.identity, dataclasses.replace(task, **given)  # type: ignore[arg-type]


def _for_front(key: str, value: Any, task: tasks.Task) -> tuple[Any, ...]:
    if not task.pareto:
        raise ValueError(f"{key} is for a front of several objectives; add pareto = true, or leave it out")
    kinds, what = ((str,), "different names") if key == "names" else ((int, float), "finite numbers")
    is_sound = isinstance(value, list) and len(value) > 1 and all(type(each) in kinds for each in value)
    if not is_sound or not (len(set(value)) == len(value) if key == "names" else np.isfinite(value).all()):
        raise ValueError(f"{key} must be a list of {what}, one for each objective, got {write(value)}")
    return tuple(value)
