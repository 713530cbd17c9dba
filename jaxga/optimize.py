"""The entry points: `minimize`, `maximize`, `least_squares`, `pareto`, `search` and `ask_tell`."""

import os
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxga.algorithms import Algorithm
from jaxga.assembly import assemble, make_evaluator, with_former
from jaxga.callee import callees
from jaxga.checks import MAX_COUNT, check_size, is_traced
from jaxga.core.evaluator import Evaluator
from jaxga.engine.ask_tell import AskTell
from jaxga.engine.front import Front
from jaxga.engine.new_args import layout_of
from jaxga.engine.result import Result
from jaxga.engine.search import Search
from jaxga.objectives.constraints import slots_for
from jaxga.objectives.fit_options import FitOptions
from jaxga.objectives.noise import DEFAULT_SAMPLES, MAX_SAMPLES
from jaxga.objectives.reported import Reported
from jaxga.objectives.several import check_objectives
from jaxga.precision import choice
from jaxga.settings import is_tracing
from jaxga.solving import MAX_RUNS, solve, start_and_bounds
from jaxga.spaces import as_space
from jaxga.spaces.bounds import warn_if_transposed
from jaxga.stop import Rule


def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    key: Any = 0,
    args: Any = (),
    x0: Any = None,
    algorithm: Algorithm | None = None,
    stop: Rule | None = None,
    constraints: Any = None,
    max_evaluations: Any = None,
    runs: int | None = None,
    history: bool | int | str = False,
    progress: bool = False,
    *,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    in_axes: Any = None,
    max_seconds: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    scale: Any = None,
    has_aux: bool = False,
) -> Result:
    """Find the lowest value of `fun` within `bounds`, and say why the search ended.

    Args:
        fun: `fun(x, *args)` scores one point. Write it in JAX, or wrap it in `jaxga.host`.
        bounds: (low, high) pairs in a list or a dict, a `scipy.optimize.Bounds`, or a pytree of `Real`,
            `Integer`, `Categorical`, `Binary` and `Permutation`. `x` has the same structure. With `x0`, any
            real bound may be infinite. Without bounds, all real numbers in `x0` are searched.
        key: An integer or a JAX key.
        args: More arguments for `fun` and `constraints`. They, and all else that the functions read, are
            taken as they are at this call. New data of the same shapes does not recompile.
        x0: A guess, or a list of them. They are evaluated first, and by default refined first.
        algorithm: By default `jaxga.algorithms.Auto()`.
        stop: A rule from `jaxga.stop`, in place of the algorithm's own.
        constraints: `constraints(x, *args)` gives an array that is ≤ 0 throughout where `x` is feasible.
            SciPy's constraint objects and dicts serve too, with their own signs, as does a list of these.
            With True, `fun` itself returns `(value, constraints)`.
        max_evaluations: A hard cap on each run, polish and restarts included. The default is 50,000 for
            each variable and at least 100,000, or none if the rule has a budget of its own.
        runs: Make this many independent runs. Every array of the result gains a leading axis.
        history: Record the course of the best value and of the population, in 512 entries or in as many as
            given. "log" records improvements, on a logarithmic scale of evaluations.
        progress: Show a progress bar.
        devices: The devices that share the runs of a batch; by default all, on all machines of
            `jax.distributed`. Given for one run of a JAX objective, they share each generation's points.
        checkpoint: A file in which the run or the batch is saved as it goes. If it exists, the search is
            taken up from it, under a larger budget if one is given.
        in_axes: As in `jax.vmap`, with an entry for each of `args`: one search for each data set, all under
            the same key. Every array of the result gains a leading axis, before that of `runs`.
        max_seconds: A limit on the wall time of this call, compiling aside. A `checkpoint` outlasts it.
        callback: `callback(result)` sees the result so far, for a host objective after each generation, and
            the final one. A true value ends the search.
        scale: The size of the first steps from `x0`: a number, or a pytree that is a prefix of `x0`.
        has_aux: `fun` returns `(value, aux)`, and `result.aux` is that of `result.x`. A host function is
            called once more for it.

    Raises:
        Interrupted: On Ctrl-C. It is a `KeyboardInterrupt` whose `result` has the best point so far.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxga
        >>> def loss(x):
        ...     return (x[0] - 1.5) ** 2 + (x[1] + 0.5) ** 2 + 3
        >>> result = jaxga.minimize(loss, [(-5, 5), (-5, 5)])
        >>> print(jnp.round(result.x, 1), f"{result.fun:.2f}")
        [ 1.5 -0.5] 3.00
        >>> print(result.success, result.reason)
        True agreement
    """
    return solve(maximize=False, **locals())


def maximize(
    fun: Callable[..., Any],
    bounds: Any = None,
    key: Any = 0,
    args: Any = (),
    x0: Any = None,
    algorithm: Algorithm | None = None,
    stop: Rule | None = None,
    constraints: Any = None,
    max_evaluations: Any = None,
    runs: int | None = None,
    history: bool | int | str = False,
    progress: bool = False,
    *,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    in_axes: Any = None,
    max_seconds: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    scale: Any = None,
    has_aux: bool = False,
) -> Result:
    """Find the highest value of `fun` within `bounds`. The arguments are those of `minimize`.

    Examples:
        >>> import jaxga
        >>> def profit(x):
        ...     return (x["price"] - 2) * (10 - x["price"])
        >>> result = jaxga.maximize(profit, {"price": (0, 10)})
        >>> print(f"{result.x['price']:.1f} {result.fun:.1f}")
        6.0 16.0
    """
    return solve(maximize=True, **locals())


def least_squares(
    residuals: Callable[..., Any],
    bounds: Any = None,
    key: Any = 0,
    args: Any = (),
    x0: Any = None,
    algorithm: Algorithm | None = None,
    stop: Rule | None = None,
    constraints: Any = None,
    max_evaluations: Any = None,
    runs: int | None = None,
    history: bool | int | str = False,
    progress: bool = False,
    *,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    in_axes: Any = None,
    max_seconds: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    nan_policy: str | None = None,
    absolute_sigma: bool = False,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: Any = 1.0,
    scale: Any = None,
    has_aux: bool = False,
) -> Result:
    """Find the lowest sum of the squares of `residuals(x, *args)` within `bounds`.

    `result.fun` is that sum, and `result.fit` has the covariance and the standard errors of `x`.

    Args:
        residuals: Gives real or complex numbers, in an array or a pytree. Masked ones are left out.
        nan_policy: With "omit", residuals that are NaN at every point are left out as missing data. Otherwise
            the search soon ends without success and names one; with "raise", by a `ValueError`.
        absolute_sigma: The residuals are in units of their true standard deviations, so the covariance is not
            scaled by the reduced chi-square.
        loss: "linear", or against outliers "soft_l1", "huber", "cauchy", "arctan" or a function, as in SciPy.
            `result.fun` is then the sum of `f_scale**2 * loss((residual / f_scale)**2)`.
        f_scale: The size of residual from which that loss gives way; about twice the noise.

    The other arguments are those of `minimize`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxga
        >>> t = jnp.array([0.0, 1.0, 2.0, 3.0, 4.0])
        >>> y = jnp.array([3.02, 1.79, 1.13, 0.65, 0.42])
        >>> def residuals(x, t, y):
        ...     return x["height"] * jnp.exp(-x["rate"] * t) - y
        >>> result = jaxga.least_squares(residuals, {"height": (0, 10), "rate": (0, 5)}, args=(t, y))
        >>> print(f"rate = {result.x['rate']:.2f} +/- {result.fit.stderr['rate']:.2f}")
        rate = 0.50 +/- 0.01
    """
    options = dict(locals())
    fit = FitOptions(**{field: options.pop(field) for field in FitOptions.__annotations__})
    warn_if_transposed(bounds)
    result = solve(fun=options.pop("residuals"), maximize=False, role="residuals", fit=fit, **options)
    if nan_policy == "raise" and not is_traced(result):
        _raise_if_nan(result)
    return result


def _raise_if_nan(result: Result) -> None:
    failed = (np.asarray(result.nfail) == np.asarray(result.nfev)) & (np.asarray(result.nfev) > 0)
    if failed.any():
        place = tuple(np.argwhere(failed)[0].tolist())
        error = ValueError(
            f"residuals gave NaN at every point{f' of the fit {list(place)}' * bool(place)}, as at index "
            f"{max(int(result.fit.first_nan[place]), 0)}; if data is missing there, pass nan_policy='omit'"
        )
        error.partial_result = result  # type: ignore[attr-defined]
        raise error


def pareto(
    fun: Callable[..., Any],
    bounds: Any = None,
    key: Any = 0,
    args: Any = (),
    x0: Any = None,
    algorithm: Algorithm | None = None,
    stop: Rule | None = None,
    constraints: Any = None,
    max_evaluations: Any = None,
    runs: int | None = None,
    *,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    in_axes: Any = None,
    max_seconds: float | None = None,
    callback: Callable[[Front], Any] | None = None,
    objectives: int | None = None,
    scale: Any = None,
    has_aux: bool = False,
) -> Front:
    """Find the best trade-offs among several values to be minimised, and say whether they are complete.

    Args:
        fun: `fun(x, *args)` gives the values of one point, as an array or a tuple.
        algorithm: By default `jaxga.algorithms.Auto()`. `NSGA2` is the other choice.
        stop: A budget, or `jaxga.stop.Agreement`. Rules that watch one best value are refused.
        objectives: How many values there are. Only a host function needs it, under `jit` or if it has over 8.

    The other arguments are those of `minimize`.

    Examples:
        The two objectives are lowest at 1 and at 3, so every point in between is a trade-off.

        >>> import jaxga
        >>> def objectives(x):
        ...     return (x[0] - 1) ** 2, (x[0] - 3) ** 2
        >>> front = jaxga.pareto(objectives, [(-5, 5)])
        >>> print(f"from {front.x.min():.1f} to {front.x.max():.1f}, knee at {front.pick().x[0]:.1f}")
        from 1.0 to 3.0, knee at 2.0
    """
    return cast(Front, solve(maximize=False, role="objectives", history=False, **locals()))


def search(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    args: Any = (),
    x0: Any = None,
    algorithm: Algorithm | None = None,
    stop: Rule | None = None,
    constraints: Any = None,
    max_evaluations: Any = None,
    history: bool | int | str = False,
    maximize: bool = False,
    residuals: bool = False,
    objectives: int | None = None,
    nan_policy: str | None = None,
    absolute_sigma: bool = False,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: Any = 1.0,
    scale: Any = None,
    has_aux: bool = False,
) -> Search:
    """The search of `minimize` as pure `init`, `step` and `result`, for a loop of your own.

    With `residuals`, it is that of `least_squares`, whose options it takes too. With a number of
    `objectives`, it is that of `pareto`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxga
        >>> def loss(x):
        ...     return (x[0] - 1.5) ** 2 + (x[1] + 0.5) ** 2
        >>> search = jaxga.search(loss, [(-5, 5), (-5, 5)], algorithm=jaxga.algorithms.GA())
        >>> state = jax.lax.while_loop(lambda state: state.running, search.step, search.init(0))
        >>> print(jnp.round(search.result(state).x, 1))
        [ 1.5 -0.5]
    """
    if maximize and residuals:
        raise ValueError("maximize cannot go with residuals, whose sum of squares is minimised")
    fit = FitOptions(nan_policy, absolute_sigma, loss, f_scale)
    if not residuals and (changed := fit.changed()):
        raise ValueError(f"{next(iter(changed))} is for a fit; pass residuals=True, or leave it out")
    _check_alone(objectives, maximize=maximize, residuals=residuals, history=history)
    bounds, x0, skeleton = start_and_bounds(bounds, x0)
    space, options = as_space(bounds, x0, scale=scale), (algorithm, stop, max_evaluations)
    role = "residuals" if residuals else "objectives" if objectives else "fun"
    called = callees(
        fun,
        constraints,
        args,
        space,
        options,
        True,
        role,
        None,
        objectives,
        fit if residuals else None,
        bool(has_aux),
        skeleton,
    )
    choice.check(bounds, args, called, "the state of jaxga.search keeps JAX's precision")
    for callee in called:
        if not is_tracing():  # or each step would send the data to the device again
            callee.on_device = jax.device_put(callee.on_device)
    evaluator = make_evaluator(called, space, maximize, supervisor=None).replace(args_layout=layout_of(args))
    made = assemble(evaluator, algorithm, stop, max_evaluations, history, called[0].samples, called)
    return with_former(made, algorithm, stop).replace(skeleton=skeleton)


def ask_tell(
    bounds: Any = None,
    *,
    x0: Any = None,
    algorithm: Algorithm | None = None,
    stop: Rule | None = None,
    constrained: bool = False,
    noisy: bool | int = False,
    max_evaluations: Any = None,
    runs: int | None = None,
    history: bool | int | str = False,
    maximize: bool = False,
    objectives: int | None = None,
    scale: Any = None,
) -> AskTell:
    """The search of `minimize` as pure `init`, `ask`, `tell` and `result`, for evaluations done elsewhere.

    Args:
        constrained: `tell` gets the values of constraints too.
        noisy: The values are random. The search ends with an estimate from 64 fresh evaluations, or from
            as many as given, like `samples` of `jaxga.noisy`.
        objectives: `tell` gets so many values for each point, and the search is that of `pareto`.

    The other arguments are those of `minimize`.

    Examples:
        >>> import jaxga
        >>> def experiment(x):
        ...     return (x["celsius"] - 63) ** 2
        >>> search = jaxga.ask_tell(
        ...     {"celsius": (20, 90)}, algorithm=jaxga.algorithms.GA(16), stop=jaxga.stop.Stall(20, 0.01)
        ... )
        >>> state = search.init(0)
        >>> while state.running:
        ...     trials = search.ask(state)
        ...     state = search.tell(state, [experiment(x) for x in trials])
        >>> print(f"{search.result(state).x['celsius']:.0f}")
        63
    """
    if callable(bounds):
        raise TypeError(f"ask_tell takes no objective; its first argument is bounds, got {bounds!r}")
    if runs is not None:
        check_size("runs", runs, high=MAX_RUNS)
    _check_alone(objectives, maximize=maximize, noisy=noisy, history=history)
    if isinstance(noisy, bool | np.bool_):
        samples = DEFAULT_SAMPLES * bool(noisy)
    else:
        check_size("noisy", noisy, low=2, high=MAX_SAMPLES)
        samples = int(noisy)
    bounds, x0, skeleton = start_and_bounds(bounds, x0)
    space = as_space(bounds, x0, scale=scale)
    choice.check(bounds, (), [], "the state of ask_tell keeps JAX's precision")
    evaluator = Evaluator(
        space=space,
        objective=Reported(objectives or 1, several=objectives is not None),
        constraints=Reported(slots_for(space.size)) if constrained else None,
        limit=MAX_COUNT,
        maximize=bool(maximize),
        noisy=samples > 0,
    )
    made = assemble(evaluator, algorithm, stop, max_evaluations, history, samples)
    return AskTell.of(with_former(made, algorithm, stop), runs).replace(skeleton=skeleton)


def _check_alone(objectives: Any, **others: Any) -> None:
    if objectives is None:
        return
    check_objectives(objectives)
    for name, value in others.items():
        if value:
            raise ValueError(f"{name} cannot go with several objectives, got {name}={value!r}; leave it out")
