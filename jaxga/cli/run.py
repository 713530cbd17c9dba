"""Optimise a built-in problem or a function in a file, and say why the search ended."""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxga
from jaxga.algorithms import Algorithm, Auto
from jaxga.checks import check_count, check_seconds, plain
from jaxga.cli import FAILED, INTERRUPTED, devices, outputs
from jaxga.cli.streams import chatter_aside
from jaxga.drivers.distributed import ExchangeError
from jaxga.engine import status
from jaxga.engine.result import comparing
from jaxga.experiments.config import registry, tasks
from jaxga.experiments.config.faults import located
from jaxga.experiments.config.notation import Call, parse
from jaxga.experiments.config.sources import Files
from jaxga.experiments.results import records
from jaxga.precision.choice import chosen
from jaxga.stop import Rule
from jaxga.views import fronts, tables

_JSON_VERSION = 1
_TOLERANCE = 1e-4
_FILE_OPTIONS = (
    "bounds",
    "constraints",
    "maximize",
    "noisy",
    "shared",
    "has_aux",
    "scale",
    "host",
    "vectorized",
    "residuals",
    "pareto",
    "workers",
    "timeout",
    *tasks.FIT_SETTINGS,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # so that "--bounds -5,5" is not an option
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help="a name from `jaxga list`, or FILE.py:FUNCTION")
    add("--runs", type=_whole, metavar="N", help="make N independent runs as one batch")
    add("--seed", type=int, default=0, help="the key (default: 0)")
    add("--algorithm", metavar="NAME", help='such as tsoulos or "ga(population=128, mutation=gaussian)"')
    add(
        "--stop",
        metavar="RULE",
        help='such as "stall(50) | generations(1000)" (default: the algorithm\'s own)',
    )
    add("--max-evaluations", type=_whole, metavar="N", help="a hard cap on each run")
    add("--max-seconds", type=float, metavar="S", help="a limit on the wall time, compiling aside")
    add("--float32", action="store_true", help="work in single precision (default: float64)")
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save the search there, and go on from it if it exists",
    )

    add = parser.add_argument_group("the problem").add_argument
    add(
        "--dim", type=int, metavar="N", help="the size of a scalable problem, or repeats of one --bounds pair"
    )
    add("--shift", type=int, metavar="SEED", help="move a built-in problem's optimum within its box")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter of the problem or function",
    )
    add("--x0", metavar="POINT", help='a point for the first population, such as "1, 2.5"')

    add = parser.add_argument_group("a function in a file").add_argument
    add(
        "--bounds",
        metavar="SPACE",
        help='such as "(-5, 10), (0, 15)" or "rate=real(1e-5, 1, log=true), layers=integer(1, 4)" '
        "(default: `bounds` in the file; or none, with --x0 or `x0` in the file)",
    )
    add(
        "--constraints",
        metavar="FUNCTION",
        help="at most 0 where feasible, or true if the function returns them (default: the file's)",
    )
    add("--maximize", action="store_true", default=None, help="look for the highest value")
    add("--noisy", action="store_true", default=None, help="it is random, and takes a key after x")
    add("--shared", action="store_true", default=None, help="points that are compared get the same key")
    add("--has-aux", action="store_true", default=None, help="it returns (value, aux)")
    add("--scale", type=float, metavar="SIZE", help="the size of the first steps from x0")
    add(
        "--host",
        action="store_true",
        default=None,
        help="it is NumPy or plain Python; do not try to trace it",
    )
    add("--vectorized", action="store_true", default=None, help="it is NumPy, and scores an (n, d) array")
    add("--residuals", action="store_true", default=None, help="it gives residuals; fit by least squares")
    add("--pareto", action="store_true", default=None, help="it gives several objectives; find their front")
    add(
        "--workers",
        type=_whole,
        metavar="N",
        help="call it on N processes, which the default search then fills",
    )
    add("--timeout", type=float, metavar="S", help="count a call that takes longer as NaN, and go on")

    add = parser.add_argument_group("a fit, with --residuals").add_argument
    add("--nan-policy", metavar="POLICY", help="omit: leave out residuals that are always NaN; or raise")
    add("--loss", metavar="NAME", help="against outliers: soft_l1, huber, cauchy or arctan (default: linear)")
    add("--f-scale", type=float, metavar="C", help="the residual from which that loss gives way (default: 1)")
    add(
        "--absolute-sigma", action="store_true", default=None, help="the residuals are in standard deviations"
    )

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence, or a front (PNG, SVG or PDF)")
    add("--csv", type=Path, metavar="FILE", help="write a front's points and values")
    add("--names", nargs="+", metavar="NAME", help="of a front's objectives, for its table and its figure")
    add("--quiet", action="store_true", help="show no progress bar")
    devices.add_arguments(parser)


def run(options: argparse.Namespace) -> int:
    call = _problem(options)
    checks: dict[str, Any] = dict.fromkeys(("runs", "max_evaluations", "workers"), check_count)
    for name, check in (checks | dict.fromkeys(("max_seconds", "timeout"), check_seconds)).items():
        if getattr(options, name) is not None:
            check("--" + name.replace("_", "-"), getattr(options, name))
    if options.runs is None and devices.is_distributed(options) and _is_on_host(options):
        raise ValueError("processes cannot share one run of a host function; give --runs N, or use --workers")
    leading = devices.connect(options)
    if options.plot is not None and leading:
        outputs.check_plot(options.plot)
    if options.csv is not None and leading:
        outputs.check_csv(options.csv)
    unshared = None
    with chosen(float64=not options.float32), chatter_aside(leading):
        files = Files(Path())
        algorithm, stop = _part(Algorithm, "algorithm", options, files), _part(Rule, "stop", options, files)
        task = tasks.build(call, files)
        more: dict[str, Any] = {"checkpoint": options.checkpoint, "max_seconds": options.max_seconds}
        if options.runs is None and devices.is_distributed(options):
            more["devices"] = jax.devices()
        if not task.pareto:
            more["history"] = options.plot is not None
            if options.csv is not None:
                raise ValueError("--csv writes a front of several objectives; for one, use --json")
            if options.names is not None:
                raise ValueError("--names is for a front of several objectives; leave it out")
        if algorithm is None and task.workers is not None:
            algorithm = Auto(workers=-(-task.workers.count // (options.runs or 1)))
        if options.x0 is not None:
            with located("--x0"):
                more["x0"] = tasks.read_point(options.x0, task.arguments["bounds"])
        try:
            result = task.solve(
                key=options.seed,
                algorithm=algorithm,
                stop=stop,
                max_evaluations=options.max_evaluations,
                runs=options.runs,
                progress=leading and not options.quiet,
                **more,
            )
            interrupted = False
        except jaxga.Interrupted as interruption:
            result, interrupted = interruption.result, True
        except ExchangeError as error:
            if error.partial_result is None:
                raise
            result, interrupted, unshared = error.partial_result, False, error
        result = comparing(jax.device_get(result), "runs")
    if options.names is not None:
        try:
            tables.of_fronts(result, options.names)
        except ValueError as error:  # their number is known only now, and the result must not be lost
            print(f"jaxga: warning: --names is ignored: {error}", file=sys.stderr)
            options.names = None
    title = call.name if tasks.is_users(call) else str(call)
    if leading or unshared:
        facts = _facts(title, task, result, options) | {"interrupted": interrupted}
        print(_as_json(facts) if options.json else _describe(title, task, result, options.names), flush=True)
        if leading:
            _write_files(title, task, result, options)
    if unshared:
        print(f"jaxga: error: {unshared.trouble}; these are the runs of this process alone", file=sys.stderr)
        return FAILED
    if interrupted:
        return INTERRUPTED
    failures = (status.NO_FINITE_VALUE, status.INFEASIBLE, status.UNBOUNDED)
    return FAILED if np.isin(result.status if task.pareto else result.best.status, failures).all() else 0


def _is_on_host(options: argparse.Namespace) -> bool:
    return any(getattr(options, name) for name in ("host", "vectorized", "workers", "timeout"))


def _write_files(title: str, task: tasks.Task, result: jaxga.Result, options: argparse.Namespace) -> None:
    if options.csv is not None:  # scripts read f1, f2 and so on, whatever the function calls them
        names = options.names or tables.numbered(result.fun.shape[-1])
        tables.write_csv(options.csv, tables.of_fronts(result, names))
    if options.plot is not None and task.pareto:
        truth = task.true_front and task.true_front()
        fronts.draw(result, title, options.names, truth).savefig(options.plot, dpi=150)
    elif options.plot is not None:
        result.plot(options.plot, title=title, optimum=task.optimum)


def _whole(text: str) -> int:
    """An integer, which may be written as 1e5."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")


def _part(kind: type, name: str, options: argparse.Namespace, files: Files) -> Any:
    entry = getattr(options, name)
    with located(f"--{name}"):
        return None if entry is None or plain(entry) == "default" else registry.build(kind, entry, files)


def _problem(options: argparse.Namespace) -> Call:
    given = {name: getattr(options, name) for name in ("dim", "shift", *_FILE_OPTIONS)}
    given = {name: value for name, value in given.items() if value is not None}
    parameters: dict[str, Any] = {}
    for text in options.set:
        with located("--set"):
            if not isinstance(pairs := parse(text), dict):
                raise ValueError(f"expected NAME=VALUE, got {text!r}")
        parameters |= pairs
    if tasks.is_users(tasks.resolve(options.problem)):
        if "shift" in given:
            raise ValueError("--shift is for built-in problems; leave it out")
        parameters = {"parameters": parameters} if parameters else {}
        if options.x0 is not None:  # with one, the file needs no bounds
            with located("--x0"):
                given["x0"] = parse(options.x0)
    elif stray := [name for name in _FILE_OPTIONS if name in given]:
        raise ValueError(
            f"--{stray[0].replace('_', '-')} is for a function in a file, and {options.problem} has its own; "
            "leave it out"
        )
    return tasks.resolve({"name": options.problem, **given, **parameters})


def _facts(title: str, task: tasks.Task, result: jaxga.Result, options: argparse.Namespace) -> dict[str, Any]:
    each: dict[str, Any] = tables.figures(tables.as_batch(result))
    runs = tables.each_front(result) if task.pareto else []
    best = runs[0] if runs else result.best
    figures = {name: getattr(best, name) for name in (*each, "message")}
    if hasattr(result.evidence, "risk"):
        figures["risk"], each["risk"] = best.evidence.risk, np.atleast_1d(result.evidence.risk)
    if runs:
        each |= {"fun": [run.fun for run in runs], "x": [records.rows(run.x) for run in runs]}
    return {
        "version": _JSON_VERSION,
        "x": each["x"][0] if runs else best.x,
        **figures,
        "problem": title,
        "maximize": task.maximize,
        "optimum": task.optimum,
        "algorithm": options.algorithm or "default",
        "stop": options.stop or "default",
        "seed": options.seed,
        "runs": np.size(result.status),
        "each_run": each,
        **({} if best.fit is None else {"fit": vars(best.fit)}),
    }


def _as_json(facts: dict[str, Any]) -> str:
    """One line for each key, since arrays with a line for each number would bury the rest."""
    lines = (
        f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in records.jsonable(facts).items()
    )
    return "{\n" + ",\n".join(lines) + "\n}"


def _describe(title: str, task: tasks.Task, result: jaxga.Result, names: Any) -> str:
    notes = ["maximised" if task.maximize else "fitted by least squares" if task.residuals else "minimised"]
    if task.arguments["constraints"] is not None:
        notes.append("under constraints")
    lines = [f"  problem: {title}, {' '.join(notes)}", repr(result)]
    if task.pareto:
        lines += outputs.front_lines(result, names)
    elif task.optimum is not None:
        lines.append(f"  optimum: {task.optimum:.12g}")
        if task.noise_free is None:
            reach = _TOLERANCE * max(1, abs(task.optimum))
            errors = (np.asarray(result.fun) - task.optimum) * (-1 if task.maximize else 1)
            solved = int(np.sum((errors <= reach) & (np.asarray(result.violation) == 0)))
            found = f"by {solved:,} of {errors.size:,} runs" if errors.ndim else "by this run"
            lines[-1] += (
                f", {'reached' if solved or errors.ndim else 'not reached'} within {reach:.2g} {found}"
            )
    return "\n".join(lines)
