"""Stopping rules. Combine them with `|` and `&`, or subclass `Rule`."""

from jaxga.core.observation import Observation
from jaxga.core.rule import Reason, Rule
from jaxga.stop.agreement import Agreement
from jaxga.stop.andi import Andi
from jaxga.stop.budget import Evaluations, Generations
from jaxga.stop.converged import Converged
from jaxga.stop.gene_matrix import GeneMatrix
from jaxga.stop.landmarks import Landmarks
from jaxga.stop.markov import Markov
from jaxga.stop.markov_chain import markov_threshold
from jaxga.stop.spread import Spread
from jaxga.stop.stall import Stall
from jaxga.stop.target import Target
from jaxga.stop.variance import Variance
from jaxga.stop.watching import Watch, watch

__all__ = [
    "Agreement",
    "Andi",
    "Converged",
    "Evaluations",
    "GeneMatrix",
    "Generations",
    "Landmarks",
    "Markov",
    "Observation",
    "Reason",
    "Rule",
    "Spread",
    "Stall",
    "Target",
    "Variance",
    "Watch",
    "markov_threshold",
    "watch",
]
