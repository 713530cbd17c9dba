"""Algorithms. `Auto` is the default, `GA` is assembled from operators, and the rest follow papers."""

from jaxga.algorithms.cma import CMA
from jaxga.algorithms.de import DE
from jaxga.algorithms.es import ES
from jaxga.algorithms.evosax import Evosax
from jaxga.algorithms.ga import GA
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.algorithms.papers.binary import PreciseGA, StandardGA
from jaxga.algorithms.papers.gaglm import GAGLM
from jaxga.algorithms.papers.rank import RankGA
from jaxga.algorithms.papers.tsoulos import Tsoulos
from jaxga.algorithms.restarts import Restarts
from jaxga.auto.auto import Auto
from jaxga.core.algorithm import Algorithm, Generational

__all__ = [
    "CMA",
    "DE",
    "ES",
    "GA",
    "GAGLM",
    "NSGA2",
    "Algorithm",
    "Auto",
    "Evosax",
    "Generational",
    "PreciseGA",
    "RankGA",
    "Restarts",
    "StandardGA",
    "Tsoulos",
]
