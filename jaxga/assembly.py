"""From the user's arguments to a `Search`, with every check that can be made beforehand."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxga.algorithms import Algorithm, Auto
from jaxga.callee import Callee
from jaxga.checks import MAX_COUNT, check_choice, check_count, check_instance, check_size
from jaxga.core.evaluator import Evaluator
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine import estimate
from jaxga.engine.history import DEFAULT_LENGTH
from jaxga.engine.search import Search
from jaxga.pytree import with_dtype
from jaxga.spaces import Space
from jaxga.stop import Rule

EVALUATIONS_PER_GENE = 50_000  # the default cap
_WIDE_CAP = 16  # times that, for a search that spends evaluations to save steps


def make_evaluator(
    called: list[Callee], space: Space, maximize: bool, supervisor: Supervisor | None
) -> Evaluator:
    noisy = called[0].samples > 0
    has_reals = any(variable.kind == "real" for variable in space.variables)
    functions = [callee.function(space, supervisor) for callee in called]
    differentiable = has_reals and not noisy and functions[0].has_gradient(space)
    jacobian_mode = None
    if has_reals and functions[0].has_residuals:  # there are fewer parameters than residuals
        jacobian_mode = (
            "forward" if functions[0].has_tangents(space) else "reverse" if differentiable else None
        )
    return Evaluator(
        space=space,
        objective=functions[0],
        constraints=functions[1] if len(called) > 1 else None,
        limit=MAX_COUNT,
        maximize=maximize,
        noisy=noisy,
        differentiable=differentiable,
        has_derivatives=differentiable and all(each.has_gradient(space) for each in functions[1:]),
        jacobian_mode=jacobian_mode,
        shares_noise=called[0].shares_noise,
    )


def check_options(algorithm: Any, stop: Any, max_evaluations: Any, history: Any) -> None:
    """The checks that need no function, and so can come before anything is compiled."""
    if algorithm is not None:
        check_instance("algorithm", algorithm, Algorithm, "jaxga.algorithms.GA()")
    if stop is not None:
        check_instance("stop", stop, Rule, "jaxga.stop.Generations(100)")
    if max_evaluations is not None:
        check_count("max_evaluations", max_evaluations)
        if np.ndim(max_evaluations):
            raise ValueError(
                f"max_evaluations must be one number, got {max_evaluations!r}; for many use vmap"
            )
    if isinstance(history, str):
        check_choice("history", history, ("log",))
    elif not isinstance(history, bool | np.bool_):
        check_size("history", history, low=3, high=1_000_000)


def assemble(
    evaluator: Evaluator,
    algorithm: Any,
    stop: Any,
    max_evaluations: Any,
    history: Any,
    samples: int = 0,
    called: Sequence[Callee] = (),
) -> Search:
    """Settle the defaults, and fit the algorithm to the problem and the rule to the algorithm."""
    check_options(algorithm, stop, max_evaluations, history)
    algorithm = Auto() if algorithm is None else algorithm
    per_gene = EVALUATIONS_PER_GENE * (_WIDE_CAP if isinstance(algorithm, Auto) and algorithm.wide else 1)
    if evaluator.space.is_endless and not algorithm.needs_box(evaluator):
        evaluator = evaluator.replace(space=evaluator.space.opened())
    name, algorithm = type(algorithm).__name__, algorithm.specialize(evaluator)
    evaluator = _with_blocks(evaluator, algorithm, called)
    if evaluator.objectives and not algorithm.keeps_front:
        raise ValueError(
            f"algorithm {name} serves one objective; leave it out, or use jaxga.algorithms.NSGA2()"
        )
    stop = algorithm.default_stop() if stop is None else stop
    stop = stop.specialize(algorithm)
    if max_evaluations is None:
        default = min(per_gene * max(evaluator.space.size, 2), MAX_COUNT)
        max_evaluations = MAX_COUNT if stop.bounded else default
    limit = (
        max_evaluations if isinstance(max_evaluations, jax.Array) else np.asarray(max_evaluations)
    ).astype(np.int32)
    length = DEFAULT_LENGTH * bool(history) if isinstance(history, bool | np.bool_ | str) else history
    algorithm, stop = with_dtype((algorithm, stop), evaluator.space.dtype)
    evaluator, reserve = evaluator.replace(limit=limit), estimate.BLOCKS * samples
    return Search(evaluator, algorithm, stop, length, reserve, logarithmic_history=isinstance(history, str))


def with_former(search: Search, algorithm: Any, stop: Any) -> Search:
    """With what it needs to go on from a state that an earlier release has stored."""
    if not search.evaluator.has_former:
        return search
    try:
        former = assemble(search.evaluator.replace(is_former=True), algorithm, stop, None, False)
    except ValueError:  # that release refused this search, and so has stored none
        return search
    return search.replace(former=(former.algorithm, former.stop))


def _with_blocks(evaluator: Evaluator, algorithm: Algorithm, called: Sequence[Callee]) -> Evaluator:
    if not any(callee.whole.vectorized for callee in called):
        return evaluator
    space, points = evaluator.space, algorithm.usual_block(evaluator)
    functions = {"objective": evaluator.objective, "constraints": evaluator.constraints}
    pairs = zip(functions.items(), called, strict=False)
    return evaluator.replace(
        **{
            name: function and callee.for_blocks(function, space, points)
            for (name, function), callee in pairs
        }
    )
