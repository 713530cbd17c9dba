"""Algorithms. `Auto` is the default, `GA` is assembled from operators, and the rest follow papers."""

from jaxga.algorithms.algorithm import Algorithm, Generational
from jaxga.algorithms.ga import GA
from jaxga.algorithms.tsoulos import Tsoulos

__all__ = [
    "GA",
    "Algorithm",
    "Generational",
    "Tsoulos",
]
