"""Test problems with verified optima."""

from jaxga.problems.catalogue import get, names
from jaxga.problems.front_problem import FrontProblem
from jaxga.problems.markov import osborne1_data
from jaxga.problems.problem import Problem

__all__ = ["FrontProblem", "Problem", "get", "names", "osborne1_data"]
