"""Genetic algorithms in JAX that know when to stop."""

import importlib
from typing import TYPE_CHECKING, Any

# It notes the sources before the other modules are read from them.
import jaxga.process  # noqa: F401
from jaxga import algorithms, local, operators, problems, smoother, stop
from jaxga.checkpoints.checkpoint import load, save
from jaxga.engine.ask_tell import AskTell
from jaxga.engine.front import Front
from jaxga.engine.history import History
from jaxga.engine.result import Interrupted, Result
from jaxga.engine.search import Search, State
from jaxga.engine.trials import Trials
from jaxga.objectives.constraints import equality
from jaxga.objectives.host import host
from jaxga.objectives.noise import noisy
from jaxga.objectives.vectorized import vectorized
from jaxga.optimize import ask_tell, least_squares, maximize, minimize, pareto, search
from jaxga.pytree import Module, static
from jaxga.spaces import Binary, Categorical, Integer, Permutation, Real

if TYPE_CHECKING:
    from jaxga.experiments.comparison import compare_rules
    from jaxga.experiments.sweeps.runner import sweep

__version__ = "0.1.0"

__all__ = [
    "AskTell",
    "Binary",
    "Categorical",
    "Front",
    "History",
    "Integer",
    "Interrupted",
    "Module",
    "Permutation",
    "Real",
    "Result",
    "Search",
    "State",
    "Trials",
    "algorithms",
    "ask_tell",
    "compare_rules",
    "equality",
    "host",
    "least_squares",
    "load",
    "local",
    "maximize",
    "minimize",
    "noisy",
    "operators",
    "pareto",
    "problems",
    "save",
    "search",
    "smoother",
    "static",
    "stop",
    "sweep",
    "vectorized",
]

# Imported at first use, since most programs need neither.
_LAZY = {"compare_rules": "jaxga.experiments.comparison", "sweep": "jaxga.experiments.sweeps.runner"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxga' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
