"""Local searches, which refine one point by moving its real genes."""

from jaxga.local.lbfgs import LBFGS
from jaxga.local.local_search import LocalSearch

__all__ = ["LBFGS", "LocalSearch"]
