"""Algorithms. `Auto` is the default, `GA` is assembled from operators, and the rest follow papers."""

from jaxga.algorithms.algorithm import Algorithm, Generational
from jaxga.algorithms.auto import Auto
from jaxga.algorithms.binary import PreciseGA, StandardGA
from jaxga.algorithms.cma import CMA
from jaxga.algorithms.de import DE
from jaxga.algorithms.ga import GA
from jaxga.algorithms.gaglm import GAGLM
from jaxga.algorithms.rank import RankGA
from jaxga.algorithms.restarts import Restarts
from jaxga.algorithms.tsoulos import Tsoulos

__all__ = [
    "CMA",
    "DE",
    "GA",
    "GAGLM",
    "Algorithm",
    "Auto",
    "Generational",
    "PreciseGA",
    "RankGA",
    "Restarts",
    "StandardGA",
    "Tsoulos",
]
