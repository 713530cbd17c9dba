"""The cells of a sweep: planning them, and running one."""

import dataclasses
import hashlib
import itertools
import json
import platform
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxga
from jaxga.checkpoints.batch import Scratch
from jaxga.experiments.comparison import stops_of
from jaxga.experiments.config.faults import describe
from jaxga.experiments.config.pairing import program_of
from jaxga.experiments.config.reader import CellSettings, Choice, Config
from jaxga.experiments.config.tasks import Task
from jaxga.experiments.results import records, runtimes
from jaxga.experiments.results.folder import Folder
from jaxga.experiments.sweeps.inputs import Inputs, inputs_of
from jaxga.stop.shadow_rules import ShadowRules
from jaxga.views import convergence, tables

_SHORT_HISTORY = 128
_MOST_RUNS_WITH_LONG_HISTORY = 2_000


@dataclasses.dataclass(frozen=True)
class Cell:
    """One problem, algorithm and rule. `skipped` says why they cannot work together, if they cannot."""

    problem: Choice
    algorithm: Choice
    stop: Choice
    settings: CellSettings
    watch: tuple[Choice, ...] = ()
    unwatched: tuple[tuple[str, str], ...] = ()  # the labels of rules that cannot watch it, with the reasons
    skipped: str | None = None
    program: Hashable = None
    inputs: Inputs | None = None  # the data of a user's problem
    is_former: bool = False  # an earlier release began it, and it must go on with the same records

    @property
    def key(self) -> str:
        """The name of its results, which depends on its settings and its code, and on no other cell."""
        identities = [choice.identity for choice in (self.problem, self.algorithm, self.stop, *self.watch)]
        settings = self.settings.stored() | ({} if self.watch else {"tolerance": None})
        return hashlib.sha256(json.dumps([identities, settings], sort_keys=True).encode()).hexdigest()[:24]

    @property
    def title(self) -> str:
        return f"{self.problem.label} / {self.algorithm.label} / {self.stop.label}"

    @property
    def task(self) -> Task:
        return self.problem.value if self.settings.gradients else self.problem.value.without_gradients()

    def entry(self) -> dict[str, Any]:
        """What the folder's index says of it."""
        task = self.problem.value
        optional = {
            name: getattr(task, name) for name in ("residuals", "pareto", "unit", "reference", "names")
        }
        return {
            "key": self.key,
            "problem": self.problem.label,
            "algorithm": self.algorithm.label,
            "stop": self.stop.label,
            "watch": [rule.label for rule in self.watch],
            "unwatched": dict(self.unwatched),
            "skipped": self.skipped,
            "maximize": task.maximize,
            "optimum": task.optimum,
            **{name: value for name, value in optional.items() if value},
        }


def plan(config: Config, out: Path | None = None) -> list[Cell]:
    """`out` is the sweep's folder."""
    with config.settings.applied():
        inputs, watch = inputs_of(config, out), tuple(config.watch)
        return [
            _fitted(
                Cell(problem, algorithm, stop, config.settings, watch, inputs=inputs.get(problem.identity))
            )
            for problem, algorithm, stop in itertools.product(
                config.problems, config.algorithms, config.stops
            )
        ]


def outdated(cells: list[Cell], folder: Folder) -> set[str]:
    """The keys of the finished cells that were computed from other data than their objectives have now."""
    records = {cell.key: folder.record(cell.key) or {} for cell in cells if cell.inputs is not None}
    recorded = {key: record["inputs"] for key, record in records.items() if "inputs" in record}
    outputs = {name for each in recorded.values() for name, mark in each["files"].items() if mark is None}
    return {
        cell.key
        for cell in cells
        if cell.inputs and cell.key in recorded and cell.inputs.differ_from(recorded[cell.key], outputs)
    }


def _fitted(cell: Cell) -> Cell:
    """The cell with its program, and without the watching rules that do not fit; or else skipped."""
    if cell.problem.value.pareto:
        reason = "rules watch one best value, and a front has none"
        cell = dataclasses.replace(cell, watch=(), unwatched=tuple((r.label, reason) for r in cell.watch))
    program, misfit = _try(cell)
    if misfit is None:
        return dataclasses.replace(cell, program=program)
    alone = dataclasses.replace(cell, watch=())
    if misfit := _try(alone)[1]:
        return dataclasses.replace(alone, skipped=misfit)
    misfits = {rule.label: _try(dataclasses.replace(alone, stop=rule))[1] for rule in cell.watch}
    able = dataclasses.replace(
        cell,
        watch=tuple(rule for rule in cell.watch if not misfits[rule.label]),
        unwatched=tuple((label, reason) for label, reason in misfits.items() if reason),
    )
    return dataclasses.replace(able, program=_try(able)[0])


def _try(cell: Cell) -> tuple[Hashable, str | None]:
    try:
        return program_of(cell.task, **_options(cell)), None
    except ValueError as error:
        return None, describe(error)
    except Exception:  # a fault in a user's part, which the run will report as the cell's failure
        return None, None


def _options(cell: Cell) -> dict[str, Any]:
    stop = cell.stop.value
    if cell.watch:
        own_scale = (cell.problem.value.optimum is None and not cell.is_former) or None
        stop = ShadowRules(
            tuple(rule.value for rule in cell.watch), stop, cell.settings.tolerance, own_scale=own_scale
        )
    return {"algorithm": cell.algorithm.value, "stop": stop, "max_evaluations": cell.settings.max_evaluations}


def run_cell(cell: Cell, progress: bool = False, folder: Folder | None = None) -> dict[str, Any]:
    """The record of its runs, or of its `failure`. They are saved in the folder as they go."""
    inputs, checkpoint = cell.inputs and cell.inputs.record(), None
    if folder is not None:
        former = folder.checkpoint(cell.key, inputs)
        cell = dataclasses.replace(cell, is_former=any(former.parent.glob(f"{former.name}*")))
        checkpoint = Scratch(former if cell.is_former else folder.checkpoint(cell.key, [inputs, "log"]))
    try:
        with cell.settings.applied():
            record = _measure(cell, progress, checkpoint) | {"environment": environment()}
    except Exception as error:
        return {"failure": describe(error)}
    return record if cell.inputs is None else record | {"inputs": cell.inputs.record()}


def _measure(cell: Cell, progress: bool, checkpoint: Scratch | None) -> dict[str, Any]:
    task, settings = cell.task, cell.settings
    is_short = cell.is_former or settings.runs > _MOST_RUNS_WITH_LONG_HISTORY
    result = task.solve(
        **_options(cell),
        **({} if task.pareto else {"history": _SHORT_HISTORY if is_short else "log"}),
        key=settings.seed,
        runs=settings.runs,
        progress=progress,
        max_seconds=settings.max_seconds,
        checkpoint=checkpoint,
    )
    return records.jsonable(_of_fronts(result, task) if task.pareto else _of_runs(result, cell))


def _of_runs(result: jaxga.Result, cell: Cell) -> dict[str, Any]:
    batch = tables.as_batch(result)
    runs = tables.figures(batch) | {"x": records.rows(batch.x)}
    watch = [stops._asdict() for stops in stops_of(batch)] if cell.watch else []
    record = {"runs": runs, "curve": convergence.curve(batch), "watch": watch}
    if batch.fit is not None:
        runs["x_stderr"] = records.rows(batch.fit.stderr)
    if cell.task.noise_free is not None:
        runs["noise_free"] = np.asarray(jax.vmap(cell.task.noise_free)(batch.x))
    if batch.stderr is None:  # a noisy value may reach a target by luck
        record["improvements"] = convergence.improvements(batch, runtimes.MOST_RUNS)
    return record


def _of_fronts(result: jaxga.Result, task: Task) -> dict[str, Any]:
    fronts, runs = tables.each_front(result), tables.figures(tables.as_batch(result))
    del runs["fun"]
    return {
        "runs": runs | {"x": [records.rows(front.x) for front in fronts]},
        "fronts": [front.fun for front in fronts],
        "names": tables.objective_names(result, None),
        "corners": task.true_front and np.percentile(task.true_front(), [0, 100], axis=0),
        "watch": [],
    }


def environment() -> dict[str, Any]:
    devices = jax.devices()
    return {
        "jaxga": jaxga.__version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "device": devices[0].device_kind,
        "devices": len(devices),
        "processes": jax.process_count(),
    }
