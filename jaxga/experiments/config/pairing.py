"""Finding out whether a problem, an algorithm and a rule fit together, without running them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

import jaxga
from jaxga.experiments.config.tasks import Task
from jaxga.objectives.aux import as_pair
from jaxga.objectives.host import Host
from jaxga.objectives.noise import Noisy
from jaxga.objectives.vectorized import Vectorized
from jaxga.tracing.programs import program


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hold back warnings that the real run will give."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def search_of(task: Task, **options: Any) -> jaxga.Search:
    arguments: dict[str, Any] = task.arguments | {"maximize": task.maximize, "residuals": task.residuals}
    if task.pareto:  # only a call can tell how many objectives there are, and what fits two fits any number
        arguments |= {"fun": jaxga.host(np.sum), "objectives": 2, "has_aux": False}
    elif arguments.get("has_aux"):
        arguments |= {
            "fun": _without_aux(arguments["fun"], arguments["constraints"] is True),
            "has_aux": False,
        }
    with _quietly():
        return jaxga.search(**arguments, **options)


def _without_aux(fun: Any, is_joint: bool) -> Any:
    """`jaxga.search` has no place for a host function's aux."""
    if isinstance(fun, Host | Noisy | Vectorized):
        return dataclasses.replace(fun, fun=_without_aux(fun.fun, is_joint))
    return lambda *args: fun(*args)[:2] if is_joint else as_pair(fun(*args))[0]


def program_of(task: Task, **options: Any) -> Hashable:
    """What searches that share a compiled program have in common. It raises ValueError for a misfit."""
    search = search_of(task, **options)
    with _quietly():
        _start.eval_shape(search)
    leaves, structure = jax.tree.flatten(search)
    return structure, tuple(map(np.shape, leaves))


@program()
def _start(search: jaxga.Search) -> jaxga.State:
    return search.init(0)
