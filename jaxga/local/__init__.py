"""Local searches, which refine one point by moving its real genes."""

from jaxga.local.bfgs import BFGS
from jaxga.local.lbfgs import LBFGS
from jaxga.local.local_search import LocalSearch
from jaxga.local.nelder_mead import NelderMead
from jaxga.local.sqp import SQP

__all__ = ["BFGS", "LBFGS", "SQP", "LocalSearch", "NelderMead"]
