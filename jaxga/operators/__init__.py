"""The parts of a genetic algorithm. To write one, subclass its base and define `__call__`."""

from jaxga.core.population import Population
from jaxga.operators.context import Context
from jaxga.operators.crossover import SBX, Blend, Crossover, Line, MultiPoint, Uniform
from jaxga.operators.mixed import MixedCrossover, MixedMutation
from jaxga.operators.mutation import Gaussian, Multiscale, Mutation, NonUniform, Polynomial
from jaxga.operators.permutation import Order, Rearrange
from jaxga.operators.replacement import AgainstParent, Elitist, Replacement
from jaxga.operators.selection import LinearRank, Roulette, Selection, Tournament

__all__ = [
    "SBX",
    "AgainstParent",
    "Blend",
    "Context",
    "Crossover",
    "Elitist",
    "Gaussian",
    "Line",
    "LinearRank",
    "MixedCrossover",
    "MixedMutation",
    "MultiPoint",
    "Multiscale",
    "Mutation",
    "NonUniform",
    "Order",
    "Polynomial",
    "Population",
    "Rearrange",
    "Replacement",
    "Roulette",
    "Selection",
    "Tournament",
    "Uniform",
]
