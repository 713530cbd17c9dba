"""What makes a search the one it is, in a form that can be stored and compared in another process."""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import numpy as np

from jaxga.checkpoints import fingerprint
from jaxga.checkpoints.archive import Archive
from jaxga.checkpoints.contents import SIZE, Contents
from jaxga.checkpoints.migrations import ANY
from jaxga.checks import is_key
from jaxga.core.algorithm import Algorithm
from jaxga.engine import estimate
from jaxga.engine.search import Search, State
from jaxga.objectives.callback import HostFunction
from jaxga.objectives.host import Host
from jaxga.objectives.joint import Part
from jaxga.objectives.on_device import JaxFunction
from jaxga.pytree import Module
from jaxga.stop.budget import Budget
from jaxga.tracing.arguments import is_numeric

# A host function may change the objects in its args, say by counting its calls. So a file has their checksums
# from the search's start and from its last save, and either will do.
_OBJECTS = "checksums.args"
_RECIPE = "the search for noise or many variables"
_OTHER_NUMBERS = "{} gives other values, since numbers in it, in args or in what it reads have changed"


def identify(search: Search) -> Archive:
    """An archive with the search's settings and budgets, and marks of its functions and data."""
    evaluator, space = search.evaluator, search.evaluator.space
    settings = {
        "dtype": str(space.dtype),
        "the direction": "maximize" if evaluator.maximize else "minimize",
        "constraints": "absent" if evaluator.constraints is None else "present",
        "noisy samples": str(search.reserve // estimate.BLOCKS),
        "history": "log" if search.logarithmic_history else str(search.history),
    }
    if evaluator.objective.has_residuals:
        settings["least_squares"] = "used"
        residuals: Any = evaluator.objective
        fit: Any = residuals.fit if residuals.on_device else residuals.binding.fit
        # Raising an error or not makes no other search.
        settings |= {name: _text(value) for name, value in fit.changed().items() if _text(value) != "'raise'"}
    if evaluator.objectives:
        settings["the room for objectives"] = str(evaluator.objectives)
    options = {
        _RECIPE: evaluator.has_former and not evaluator.is_former,
        "shared noise": evaluator.shares_noise,
        "has_aux": evaluator.objective.has_aux,
    }
    settings |= {name: "used" for name, is_used in options.items() if is_used}
    if space.first_steps is not None:
        settings["scale in the unit box"] = _text(np.round(space.first_steps, 4))
    archive = Archive(settings, {"max_evaluations": int(evaluator.limit)}, {})
    _describe("bounds", space.structure.unflatten(space.variables), archive)
    settings["x0 in the unit box"] = _text(None if space.starts is None else np.round(space.starts, 6))
    _describe("algorithm", search.algorithm, archive)
    _describe("stop", search.stop, archive)
    objective = evaluator.objective
    if isinstance(objective, JaxFunction) and np.any(objective.args_checksum):
        settings["args"] = np.asarray(objective.args_checksum).tobytes().hex()
    elif isinstance(objective, HostFunction):
        settings["args"] = numbers_checksum(objective.binding.args, space.dtype).tobytes().hex()
    note_objects(archive, search)
    # A host function is not probed: its calls are expensive, and all of them count.
    for role, function in {"fun": objective, "constraints": evaluator.constraints}.items():
        if isinstance(function, JaxFunction):
            archive.put(
                f"probes.{role}", fingerprint.probe(function, space, evaluator.noisy and role == "fun")
            )
            archive.put(f"checksums.{role}", fingerprint.trace_checksums(function))
    return archive


def is_former(settings: dict[str, str]) -> bool:
    """For a problem that `has_former`: whether these are the settings of a run that was begun that way."""
    return bool(settings) and _RECIPE not in settings


def objects_checksum(host: Host, args: tuple[Any, ...]) -> bytes:
    """Of `args`, and of the data in a function that is a pytree, as with `--set`. Code does not count."""
    fun = host.fun.fun if isinstance(host.fun, Part) else host.fun
    own = jax.tree.leaves(fun, lambda node: isinstance(node, dict))
    return Contents().checksum([args, [leaf for leaf in own if leaf is not fun]])


def note_objects(archive: Archive, search: Search) -> None:
    """Add the checksum of a host function's args as they are now."""
    for function in (search.evaluator.objective, search.evaluator.constraints):
        if isinstance(function, HostFunction):
            now = objects_checksum(function.binding.host, function.binding.args)
            known = [row.tobytes() for row in archive.arrays.get(_OBJECTS, ())]
            _put_objects(archive, [*known, function.binding.first_checksum or now, now])
            return


def inherit_objects(archive: Archive, stored: Archive) -> None:
    """Keep the checksum from the very start, which is the one that a new process will have."""
    if _OBJECTS in archive.arrays and _OBJECTS in stored.arrays:
        rows = [stored.arrays[_OBJECTS][0], *archive.arrays[_OBJECTS]]
        _put_objects(archive, [row.tobytes() for row in rows])


def _put_objects(archive: Archive, checksums: list[bytes]) -> None:
    archive.arrays[_OBJECTS] = np.frombuffer(b"".join(dict.fromkeys(checksums)), np.uint8).reshape(-1, SIZE)


def difference(stored: Archive, present: Archive) -> str | None:
    """The first way in which two searches differ, their budgets aside."""
    names = [name for name in present.settings | stored.settings if name != "args"]
    for name in names:
        there, here = (archive.settings.get(name, "absent") for archive in (stored, present))
        if there not in (here, ANY):
            return f"{name} is {there} there and {here} here"
    # Ask/tell has neither args nor functions, so these are compared only where both sides have them.
    if len({archive.settings["args"] for archive in (stored, present) if "args" in archive.settings}) > 1:
        return "args holds other data"
    for name, differ, complaint in [
        (_OBJECTS, _are_disjoint, "args holds other data"),
        ("probes.fun", fingerprint.probes_differ, "fun gives other values"),
        ("probes.constraints", fingerprint.probes_differ, "constraints gives other values"),
        ("checksums.fun", fingerprint.traces_differ, _OTHER_NUMBERS.format("fun")),
        ("checksums.constraints", fingerprint.traces_differ, _OTHER_NUMBERS.format("constraints")),
    ]:
        both = [archive.arrays[name] for archive in (stored, present) if name in archive.arrays]
        if len(both) == 2 and differ(*both):
            return complaint
    return None


def difference_at_best(stored: Archive, search: Search, state: State) -> str | None:
    """Whether the objective still gives the stored best value; for a batch, that of its first run."""
    objective, probes = search.evaluator.objective, stored.arrays.get("probes.fun")
    if not isinstance(objective, JaxFunction) or probes is None or search.evaluator.noisy:
        return None
    best = jax.tree.map(lambda leaf: leaf[(0,) * np.ndim(state.steps)], state.tally.best)
    differs = fingerprint.best_value_differs(objective, search.evaluator.space, best, probes)
    return "fun gives other values at the best point" if differs else None


def _are_disjoint(stored: np.ndarray, present: np.ndarray) -> bool:
    return not (stored[:, None] == present).all(axis=-1).any()


def _describe(name: str, tree: Any, archive: Archive) -> None:
    for path, node in jax.tree.leaves_with_path(tree, lambda node: node is None or isinstance(node, Module)):
        label = name + jax.tree_util.keystr(path)
        if not isinstance(node, Module):
            archive.settings[label] = _text(node)
            continue
        archive.settings[label] = type(node).__name__
        if isinstance(node, Algorithm) and node.follows_from_problem:
            continue
        for field in dataclasses.fields(node):  # type: ignore[arg-type]
            part, value = f"{label}.{field.name}", getattr(node, field.name)
            if value is None and field.metadata.get("added"):
                continue
            if isinstance(node, Budget) and field.name == "limit":
                archive.budgets[part] = int(value)
            elif field.metadata.get("static"):
                archive.settings[part] = _text(value)
            else:
                _describe(part, value, archive)


def _text(value: Any) -> str:
    """Like `repr`, without what changes from one process or version of NumPy to the next."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, set | frozenset):
        return _text(sorted(map(_text, value)))
    if is_numeric(value):
        entries = np.ravel(value)
        if entries.size and np.all(entries == entries[0]):
            return str(entries[0])
        if entries.size <= 12:
            return f"[{', '.join(map(str, entries))}]"
        checksum = numbers_checksum(entries, entries.dtype).tobytes().hex()
        return f"{entries.size} numbers with checksum {checksum}"
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def numbers_checksum(tree: Any, dtype: Any) -> np.ndarray:
    """Eight bytes for the numbers and strings in a pytree. Other objects are skipped."""
    checksum = hashlib.blake2b(digest_size=8)
    for leaf in jax.tree.leaves(tree, _is_unsortable):
        leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
        if isinstance(leaf, str):
            checksum.update(ascii(leaf).encode())
        elif is_numeric(leaf) or hasattr(leaf, "to_numpy"):  # a table of pandas, say
            array = np.asarray(leaf)
            if array.dtype.kind in "biufc":
                with np.errstate(over="ignore"):
                    array = array.astype({"f": dtype, "c": complex}.get(array.dtype.kind, np.int64))
                checksum.update(str(array.shape).encode() + array.tobytes())
    return np.frombuffer(checksum.digest(), np.uint8)


def _is_unsortable(node: Any) -> bool:
    """Whether it is a dict that JAX cannot take apart."""
    try:
        sorted(node if isinstance(node, dict) else ())
    except TypeError:
        return True
    return False
