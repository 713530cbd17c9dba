"""Genetic algorithms in JAX that know when to stop."""

from jaxga import algorithms, local, operators, problems, smoother, stop
from jaxga.constraints import equality
from jaxga.engine.history import History
from jaxga.engine.host import host
from jaxga.engine.result import Interrupted, Result
from jaxga.engine.search import Search, State
from jaxga.noise import noisy
from jaxga.optimize import maximize, minimize, search
from jaxga.pytree import Module, static
from jaxga.spaces import Binary, Categorical, Integer, Permutation, Real

__version__ = "0.1.0"

__all__ = [
    "Binary",
    "Categorical",
    "History",
    "Integer",
    "Interrupted",
    "Module",
    "Permutation",
    "Real",
    "Result",
    "Search",
    "State",
    "algorithms",
    "equality",
    "host",
    "local",
    "maximize",
    "minimize",
    "noisy",
    "operators",
    "problems",
    "search",
    "smoother",
    "static",
    "stop",
]
