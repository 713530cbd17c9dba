"""What `minimize` and its siblings do with their arguments: check them, settle the precision, and run."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxga import random
from jaxga.assembly import assemble, check_options, make_evaluator
from jaxga.callee import Callee, callees, is_declared_host
from jaxga.checkpoints.checkpoint import stored_settings
from jaxga.checkpoints.identity import is_former
from jaxga.checks import check_count, check_seconds, check_size
from jaxga.drivers.device_plan import DevicePlan, plan_for
from jaxga.drivers.distributed import gather, spans_processes
from jaxga.drivers.eager import run_eagerly
from jaxga.drivers.jobs import Batch
from jaxga.drivers.supervisor import Supervisor
from jaxga.drivers.traced import run_traced
from jaxga.engine.result import Interrupted, Result
from jaxga.engine.search import Search
from jaxga.objectives.aux import aux_on_host
from jaxga.objectives.data_sets import DataSets
from jaxga.objectives.fit_options import FitOptions
from jaxga.precision import choice, refit
from jaxga.precision.choice import Problem
from jaxga.process import check_not_forked
from jaxga.settings import Settings, is_tracing
from jaxga.spaces import as_space
from jaxga.spaces.skeleton import Skeleton, without_bounds
from jaxga.width import with_width

MAX_RUNS = 100_000_000
_BEGUN_IN_FLOAT32 = "the run in the checkpoint was begun in float32"


def solve(
    *,
    fun: Any,
    bounds: Any,
    key: Any,
    args: Any,
    x0: Any,
    algorithm: Any,
    stop: Any,
    constraints: Any,
    max_evaluations: Any,
    runs: Any,
    history: Any,
    progress: bool,
    devices: Any,
    checkpoint: Any,
    in_axes: Any,
    max_seconds: Any,
    callback: Any,
    scale: Any,
    has_aux: bool,
    maximize: bool,
    role: str = "fun",
    objectives: int | None = None,
    fit: FitOptions | None = None,
) -> Result:
    check_not_forked()
    words = random.seed_words(key)
    if runs is not None:
        check_size("runs", runs, high=MAX_RUNS)
    data = None if in_axes is None else DataSets.of(args, in_axes)
    if data is not None:
        check_size("the data sets times runs", len(data) * (runs or 1), high=MAX_RUNS)
    if checkpoint is not None:
        _check_resumable()
    _check_supervision(max_seconds, callback)
    check_options(algorithm, stop, max_evaluations, history)
    (bounds, x0, skeleton), settings = start_and_bounds(bounds, x0), Settings.current()

    def prepare(dtype: Any, args: Any = args, data: DataSets | None = data) -> Problem:
        space, options = as_space(bounds, x0, dtype, scale), (words, algorithm, stop, max_evaluations)
        called = callees(
            fun,
            constraints,
            args,
            space,
            options,
            checkpoint is not None,
            role,
            data,
            objectives,
            fit,
            bool(has_aux),
            skeleton,
        )
        for callee in called:
            callee.settings = settings
        return Problem(space, called)

    def assembled(
        problem: Problem, supervisor: Supervisor | None, cap: Any, plan: DevicePlan | None = None
    ) -> Search:
        """`plan` is given for a single run from plain Python. Under `jit`, a `vmap` may still follow."""
        evaluator, chosen = make_evaluator(problem.called, problem.space, maximize, supervisor), algorithm
        if evaluator.has_former and is_former(stored_settings(checkpoint)):
            evaluator = evaluator.replace(is_former=True)
        if plan is not None:
            has_budget = max_evaluations is not None or (stop is not None and stop.bounded)
            chosen = with_width(algorithm, evaluator, plan, has_budget, checkpoint)
        return assemble(evaluator, chosen, stop, cap, history, problem.called[0].samples, problem.called)

    def traced(own_args: Any) -> Result:
        problem = prepare(None, own_args, None)
        choice.check(bounds, args, problem.called, "a search under jit, vmap or grad keeps JAX's precision")
        result = run_traced(assembled(problem, None, max_evaluations), words, runs, bool(progress))
        return problem.called[0].named(result)

    def completed(result: Result) -> Result:
        return result.completed(skeleton)

    if is_tracing():
        if data is None:
            return completed(traced(args))
        return completed(jax.vmap(lambda rows: traced(data.filled(rows)))(data.arrays))

    def show(result: Result) -> Any:
        """The callback is the user's code, so the search's own settings must not reach it."""
        return settings.call(callback, completed(result))

    supervisor, batch = Supervisor(max_seconds), None if runs is None and data is None else Batch(runs, data)
    keys = [words] if checkpoint is None else random.stored_seed_words(key)

    def run(problem: Problem, cap: Any) -> Result:
        placement, calls_again = problem.placement(devices), has_aux and problem.on_host
        if calls_again and cap is not None:
            check_count("max_evaluations, with has_aux on the host,", cap, low=2)
            cap -= 1
        with placement.applied():
            if placement.on_host:
                problem = problem._replace(space=as_space(bounds, x0, np.float64, scale))
            search = assembled(problem, supervisor, cap, plan_for(placement.local) if batch is None else None)
            with _completing_partial_results(completed):
                result = run_eagerly(
                    search,
                    keys,
                    batch,
                    placement,
                    supervisor,
                    bool(progress),
                    checkpoint,
                    None if callback is None else show,
                )
        return _with_host_aux(result, problem.called[0]) if calls_again else problem.called[0].named(result)

    def needs_float32() -> str | None:
        return _BEGUN_IN_FLOAT32 if stored_settings(checkpoint).get("dtype") == "float32" else None

    if is_declared_host(fun):
        return completed(run(prepare(np.float64), max_evaluations))
    problem = choice.settle(prepare, bounds, args, devices, needs_float32)
    result = run(problem, max_evaluations)
    if role != "residuals":
        return completed(result)

    def is_stopped() -> bool:
        """Processes that share the search must all fit again, or none."""
        placement = problem.placement(devices)
        sharing = placement.sharing if batch is None else placement.devices
        return any(gather(supervisor.stopping, sharing)) if spans_processes(sharing) else supervisor.stopping

    obstacle = None if checkpoint is None else _BEGUN_IN_FLOAT32
    return completed(
        refit.refitted(result, problem, prepare, run, args, data, max_evaluations, obstacle, is_stopped)
    )


def start_and_bounds(bounds: Any, x0: Any) -> tuple[Any, Any, Skeleton | None]:
    """The bounds, x0, and whatever of x0 is not searched."""
    if bounds is None:
        return without_bounds(x0)
    # Bounds are read more than once, which a `zip` does not allow.
    return list(bounds) if isinstance(bounds, zip) else bounds, x0, None


@contextlib.contextmanager
def _completing_partial_results(completed: Callable[[Result], Result]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        name = "result" if isinstance(error, Interrupted) else "partial_result"
        if isinstance(partial := getattr(error, name, None), Result):
            with contextlib.suppress(AttributeError):
                setattr(error, name, completed(partial))
        raise


def _with_host_aux(result: Result, callee: Callee) -> Result:
    runs, noisy = np.shape(result.status), callee.samples > 0
    aux = callee.settings.call(
        aux_on_host, callee.part("value"), result.x, runs, callee.args, callee.data, noisy
    )
    return result.changed(details=result.details | {"aux": aux}, nfev=result.nfev + 1)


def _check_supervision(max_seconds: Any, callback: Any) -> None:
    for name, value, remedy in [
        ("max_seconds", max_seconds, "limit the search with max_evaluations"),
        ("callback", callback, "use history=True, or step a jaxga.search in a loop of your own"),
    ]:
        if value is not None and is_tracing():
            raise ValueError(
                f"{name} cannot be used under jit, vmap or grad, where the search is one compiled loop; "
                f"call it from plain Python, or {remedy}"
            )
    if max_seconds is not None:
        check_seconds("max_seconds", max_seconds)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")


def _check_resumable() -> None:
    if is_tracing():
        raise ValueError(
            "checkpoint cannot be written under jit, vmap or grad; call minimize from plain Python, "
            "or step a jaxga.search and use jaxga.save between your compiled calls"
        )
