"""Bringing the settings and arrays of an older checkpoint up to date, in place.

Whoever renames, adds or reshapes a field of a state, an algorithm or a rule adds a function to `MIGRATIONS`,
which raises the format's version. For a new stage of `Auto` that function does nothing: what an older file
lacks of a stage's state is read as zeros, and a stage that is gone is not read.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.algorithms.optima import room_for_places
from jaxga.checkpoints.old_orders import next_round
from jaxga.objectives.constraints import SPARE

Settings = dict[str, str]
Arrays = dict[str, np.ndarray]

ANY = "not known"  # a stored setting that matches every value


# What an older file lacks, by a pattern in its path. Only the present search knows the shapes.
_STAND_INS = {
    r"\.slots\[|\.findings\.|\.shared\.": 0,  # a stage that has not run
    r"\.orders\.": 0,  # parallel restarts that have made no request
    r"\.tally\.(failures|lost)$|^result\.nfail$": 0,
    r"\.gaps\.(fewest|outdated)$|'fit'\]\.(dof|inexact)$": 0,
    r"^result\.details\['noise'\]$": 0,
    r"\.first_nan$": -1,
    r"\.recorder\.moments$|^result\.history\.(mean|std|spread)$": np.nan,
    r"'fit'\]\.(reduced_chi2|correlation)$|\['resolution'\]$|\['evidence'\]\.risk$": np.nan,
    r"\.tally\.scales\.sizes$": 1,  # its costs are of constraints in their own units
    r"\.tally\.scales\.scarce$|^result\.active$|\.has_differed$": False,
    r"\.draws\.constraints$": SPARE,
    r"(\.best|^result)\.constraints$": np.nan,
}


def stand_in(path: str) -> float | None:
    return next((value for pattern, value in _STAND_INS.items() if re.search(pattern, path)), None)


def _from_version_1(settings: Settings, arrays: Arrays) -> None:
    """`Restarts` gains a flag, and the phases of `Auto` become stages. The new checksums may be absent."""
    for path, flag in list(arrays.items()):
        if path.endswith(".distant_rival"):
            arrays[path.removesuffix("distant_rival") + "retesting"] = np.zeros_like(flag)
    for name in [name for name, value in settings.items() if value == "Relay" and f"{name}.cma" in settings]:
        inner = {
            part.removeprefix(name): settings.pop(part)
            for part in list(settings)
            if part.startswith(f"{name}.")
        }
        settings[name] = "Stages"
        for root in [path.removesuffix("course.phase") for path in arrays if path.endswith(".course.phase")]:
            old = {
                path.removeprefix(root): arrays.pop(path) for path in list(arrays) if path.startswith(root)
            }
            arrays.update({root + path: array for path, array in _phases_to_stages(old, inner).items()})


def _phases_to_stages(old: Arrays, settings: Settings) -> Arrays:
    """The stage that takes over draws the very points that its phase would have drawn next."""
    exploring, descending, finishing, rescuing, probing, scanning, zooming, retrying, _ = (
        old["course.phase"] == phase for phase in range(9)
    )
    steps, cost, record, optimum = (
        old[name] for name in ("course.steps", "course.cost", "record", "course.optimum")
    )
    none, no, unknown = np.zeros_like(steps), np.zeros_like(exploring), np.full_like(cost, np.inf)
    has_gradient = settings[".local"] != "None"
    all_real = "GA" not in settings.values()
    allowance = old["allowance"] * np.int32(all_real)

    def moved(source: str, target: str) -> Arrays:
        return {
            target + path.removeprefix(source): old[path] for path in old if path.startswith(f"{source}.")
        }

    def run(source: str, allowance: np.ndarray) -> Arrays:
        best = np.where(zooming, unknown, np.minimum(cost, old["population.costs"].min(axis=-1)))
        own = {"best": best, "record": record, "allowance": allowance, "steps": steps}
        return moved(source, "engine") | moved("watch", "watch") | own

    def slot(name: str, running: np.ndarray, state: Arrays, within: str = "") -> Arrays:
        root = f"slots[{name!r}]"
        return {f"{root}.running": running} | {f"{root}.state.{within}{path}": state[path] for path in state}

    new: Arrays = {}
    for turn in range(2):
        if engine := settings.get(f".engines[{turn}]"):
            new |= slot(engine.lower(), exploring & (old["turn"] == turn), run(f"engines[{turn}]", allowance))
    by_cma = (exploring & (old["turn"] < 0)) | finishing | rescuing | probing | zooming
    new |= slot("converge", by_cma, run("course.cma", allowance * (exploring & has_gradient)), "run.")
    new |= slot("converge", by_cma, {"following": ~exploring, "recovering": rescuing})
    new |= slot(
        "descend", descending | retrying, moved("course.local", "local") | {"lead": none + 1, "steps": steps}
    )
    scans = old["course.escapes"] + (scanning | zooming | retrying)
    new |= slot(
        "scan", scanning, {"steps": steps, "length": old["course.scans"], "scans": scans, "cost": cost}
    )
    new |= slot("hop", no, {"hops": old["course.zooms"]})

    findings = moved("population", "members") | {
        "record": record,
        "optimum": optimum,
        "cost": cost,
        "resolution": old["course.resolution"],
        "funds": none + 2**30,
        "scale": old["watch.scale"],
        "lead.genome": optimum,
        "lead.cost": np.where(zooming | retrying, unknown, cost),
        "lead.spans": np.zeros_like(optimum),
        "lead.number": none + ~exploring,
        "lead.open": ~exploring & (by_cma | descending | retrying),
        "centre": _folded(old["course.cma.mean"]),
        "width": np.ptp(old["population.genomes"], axis=-2).max(axis=-1),
        "stalled": no,
        "correlated": old["course.tangled"],
        "noisy": no,
        "rugged": old["course.rugged"],
        "idle": old["course.idle"],
    }
    return new | {f"findings.{path}": array for path, array in findings.items()}


def _folded(mean: np.ndarray) -> np.ndarray:
    """The genome at a mean of version 1's CMA, which bent the last 5% of each range."""
    inside = np.maximum(np.minimum(mean, 1 - mean), -0.05)
    inside = np.where(inside < 0.05, (inside + 0.05) ** 2 / 0.2, inside)
    return np.where(mean < 0.5, inside, 1 - inside).astype(mean.dtype)


def _from_version_2(settings: Settings, arrays: Arrays) -> None:
    """Tallies gain a flag for lost calls. Version 2 counted those among the failures, so any may be one.

    A stored fit gains its correlations. Its degrees of freedom are not known.
    """
    if (covariance := arrays.get("result.details['fit'].covariance")) is not None:
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diagonal(covariance))
            arrays["result.details['fit'].correlation"] = covariance / errors / errors[:, None]
    for path, failures in list(arrays.items()):
        if path.endswith(".tally.failures"):
            arrays[path.removesuffix("failures") + "lost"] = (failures > 0) & ("probes.fun" not in arrays)


# The fields that version 4 renames, with a row for each class. A stored path does not name its classes, and a
# user's class may have a field of the same name. So each row's key lists leaves that together identify ours.
_RENAMED_FIELDS = {
    "gauge.sizes gauge.scarce noise_seed": {"gauge": "scales"},
    "epoch.typical optima.descents distant_rival": {"epoch": "restart", "epochs": "completed"},
    "tracks.orders.placed ladder.misses": {"tracks": "jobs", "ladder": "schedule", "legacy": "shared"},
    "epoch.typical orders.placed": {"epoch": "restart"},
    "level misses calm": {"calm": "unimodal"},
    "epochs workers terms whole": {"epochs": "concurrent"},
    "scouts.merits probe.weights": {"scouts": "explorers", "probe": "scalarised", "listing": "enumeration"},
    "lead.spans funds record": {
        "pinned": "at_bound",
        "lead": "start_point",
        "funds": "budget",
        "arrived": "reached_best",
        "record": "earlier_best",
        "record_at": "earlier_optimum",
        "record_smooth": "earlier_smooth",
        "record_pinned": "earlier_at_bound",
        "calm": "unimodal",
        "calm_epochs": "unimodal_restarts",
    },
    "genome spans number open": {"open": "pending", "rough": "multimodal"},
    "watch.scale record allowance": {"watch": "convergence", "record": "earlier_best"},
    "run.allowance following recovering": {"following": "refining"},
    "local.genome local.cost lead steps": {"lead": "start_point", "promise": "predicted"},
    "start.genomes evaluated followed": {"followed": "refined"},
    "landing.genomes hops": {"landing": "start"},
    "start.genomes funds since": {"funds": "budget"},
    "starts growth before lead": {"lead": "start_point"},
    "start.genomes tried vain": {"vain": "failures"},
    "foot.genomes ray cliffs": {"foot": "low_side"},
    "walker.levels temperature price": {"price": "penalty"},
    "paid.genomes shape_sum skipped": {"paid": "history"},
    "line.strides widths probes": {"probes": "samples"},
    "damping promise sloped": {"promise": "predicted", "sloped": "needs_jacobian"},
    "plan.imbalance promise banded": {"promise": "predicted"},
}
_RENAMED_CLASSES = {"Abreast": "ParallelRestarts", "FrontEpochs": "FrontRestarts"}


def _from_version_3(settings: Settings, arrays: Arrays) -> None:
    """Private fields and classes are renamed."""
    for owner in {name.rpartition(".")[0] for name, value in settings.items() if value == "Stages"}:
        if settings.get(owner) in _RENAMED_CLASSES:
            settings[owner] = _RENAMED_CLASSES[settings[owner]]
    _rename_fields(settings)
    _rename_fields(arrays)
    if settings.get("algorithm") == "FrontRestarts" and settings.get("algorithm.stages") == "Stages":
        _front_into_restart_loop(settings, arrays)


def _front_into_restart_loop(settings: Settings, arrays: Arrays) -> None:
    """A front's phases become the algorithm within a loop of restarts."""
    settings["algorithm.algorithm"] = "FrontPhases"
    for name in ("stages", "block", "objectives", "constraints"):
        settings[f"algorithm.algorithm.{name}"] = settings.pop(f"algorithm.{name}")
    for root in [path.removesuffix("verdict.misses") for path in arrays if path.endswith(".verdict.misses")]:
        old = {path.removeprefix(root): arrays.pop(path) for path in list(arrays) if path.startswith(root)}
        arrays.update({f"{root}restart.algorithm.{path}": array for path, array in old.items()})
        arrays[f"{root}ended"] = np.zeros_like(old["exhausted"])


def _rename_fields(entries: dict[str, Any]) -> None:
    new_names: dict[str, str] = {}  # by the old path of each field
    for leaves, fields in _RENAMED_FIELDS.items():
        first, *others = leaves.split()
        for owner in [path.removesuffix(first) for path in entries if path.endswith(f".{first}")]:
            if all(owner + leaf in entries for leaf in others):
                new_names |= {owner + old: new for old, new in fields.items()}

    def new_name(field: re.Match[str]) -> str:
        return new_names.get(field.string[: field.end()], field[0])

    renamed = {re.sub(r"\w+", new_name, path): entry for path, entry in entries.items()}
    entries.clear()
    entries.update(renamed)


def _from_version_4(settings: Settings, arrays: Arrays) -> None:
    """Parallel restarts keep whole requests. The round that they had planned is still evaluated first.

    A descent by gradients in few variables learns its curvature anew.
    """
    owners = [name for name, value in settings.items() if value == "ParallelRestarts"]
    for path in [path for path in arrays if path.endswith(".jobs.orders.placed") and owners]:
        root, top = path.removesuffix("jobs.orders.placed"), path.partition(".")[0]
        own = {name.removeprefix(root): array for name, array in arrays.items() if name.startswith(root)}
        workers, whole = (int(settings[f"{owners[0]}.{name}"]) for name in ("workers", "whole"))
        arrays |= {f"{root}round.{name}": array for name, array in next_round(own, workers, whole).items()}
        arrays[f"{top}.tally.gradients"] = np.asarray(
            arrays[f"{top}.tally.gradients"] + own.get("gradients", 0)
        )


def _from_version_5(settings: Settings, arrays: Arrays) -> None:
    """It lacks only a history's moments and the opening of an expensive search, which have stand-ins."""


def _from_version_6(settings: Settings, arrays: Arrays) -> None:
    """Optima are told apart by place too, `multistart` does the work of `hop`, and the risk is estimated."""
    for path in [path for path in arrays if path.endswith(".distant_rival")]:
        root = path.removesuffix("distant_rival")
        order = np.argsort(arrays[f"{root}optima.costs"], axis=-1, kind="stable")
        rows = room_for_places(arrays[f"{root}optima.genomes"].shape[-1])
        for name, unused in {"genomes": 0, "costs": np.inf, "resolutions": np.inf, "hits": 0}.items():
            old = arrays[f"{root}optima.{name}"]
            old = np.take_along_axis(
                old, order.reshape(order.shape + (1,) * (old.ndim - order.ndim)), order.ndim - 1
            )
            arrays[f"{root}places.{name}"] = _resized(old, order.ndim - 1, rows, unused)
    for path in [path for path in arrays if path.endswith(".slots['hop'].running")]:
        own, is_hopping = path.replace("'hop'].running", "'multistart']"), arrays[path]
        none = np.zeros_like(is_hopping, np.int32)
        hops = arrays.get(path.replace(".running", ".state.hops"), none)
        arrays[f"{own}.running"] = is_hopping | arrays.get(f"{own}.running", False)
        arrays[f"{own}.state.done"] = ~is_hopping & arrays.get(f"{own}.state.done", False)
        arrays[f"{own}.state.is_logarithmic"] = is_hopping
        # The first of every four such starts is drawn as a hop was, so any pending trials stay the same.
        arrays[f"{own}.state.log_starts"] = np.where(is_hopping, (hops - 1) // 4 * 4, hops).astype(np.int32)
    _evidence_as_optima(arrays, settings.get("the direction") == "maximize")
    _without_discrete_confirmation(settings)


def _evidence_as_optima(arrays: Arrays, maximize: bool) -> None:
    """A stored result knows one point for each value."""
    old, new = "result.details['evidence'].", "result.details['optima']."
    if (hits := arrays.get(f"{old}hits")) is None:
        return
    points = (array for path, array in arrays.items() if path.startswith(f"{old}x"))
    rows = room_for_places(sum(math.prod(array.shape[hits.ndim :]) for array in points))
    for name in [
        path.removeprefix(old) for path in arrays if re.match(rf"{re.escape(old)}(x|fun|hits)", path)
    ]:
        unused = (-np.inf if maximize else np.inf) if name == "fun" else 0
        arrays[new + name] = _resized(arrays[old + name], hits.ndim - 1, rows, unused)


def _resized(array: np.ndarray, axis: int, rows: int, unused: float) -> np.ndarray:
    padding = [(0, rows * (each == axis)) for each in range(array.ndim)]
    return np.pad(array, padding, constant_values=unused).take(range(rows), axis)


def _without_discrete_confirmation(settings: Settings) -> None:
    """`Auto` used to add one for discrete variables. The user may have asked for that number too."""
    kinds = {"Integer", "Categorical", "Binary", "Permutation", "Stepped"}
    is_discrete = any(name.startswith("bounds") and value in kinds for name, value in settings.items())
    if (
        is_discrete
        and settings.get("algorithm.algorithm") == "Stages"
        and "algorithm.confirmations" in settings
    ):
        raised = settings["algorithm.confirmations"]
        settings["algorithm.confirmations"] = str(int(raised) - 1)
        for name, value in settings.items():
            if name.startswith("stop.") and name.endswith(".confirmations") and value == raised:
                settings[name] = ANY


def _from_version_7(settings: Settings, arrays: Arrays) -> None:
    """Restarts note the growth that reached the best value. Ask/tell and `recombine` begin with no memory."""
    for root in [path.removesuffix("places.hits") for path in arrays if path.endswith(".places.hits")]:
        arrays[f"{root}best_growth"] = arrays[f"{root}growth"]


# MIGRATIONS[n] turns version n into version n + 1.
MIGRATIONS: dict[int, Callable[[Settings, Arrays], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
    5: _from_version_5,
    6: _from_version_6,
    7: _from_version_7,
}
