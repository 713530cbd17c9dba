"""Genetic algorithms in JAX that know when to stop."""

from jaxga import algorithms, local, operators, problems, smoother, stop
from jaxga.constraints import equality
from jaxga.engine.ask_tell import AskTell, Trials
from jaxga.engine.checkpoint import load, save
from jaxga.engine.history import History
from jaxga.engine.host import host
from jaxga.engine.result import Interrupted, Result
from jaxga.engine.search import Search, State
from jaxga.noise import noisy
from jaxga.optimize import ask_tell, maximize, minimize, search
from jaxga.pytree import Module, static
from jaxga.spaces import Binary, Categorical, Integer, Permutation, Real

__version__ = "0.1.0"

__all__ = [
    "AskTell",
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
    "Trials",
    "algorithms",
    "ask_tell",
    "equality",
    "host",
    "load",
    "local",
    "maximize",
    "minimize",
    "noisy",
    "operators",
    "problems",
    "save",
    "search",
    "smoother",
    "static",
    "stop",
]
