"""Moving a problem's optimum inside its box, so that no solver gains from symmetry."""

import numpy as np

from jaxga.problems.functions import Walled
from jaxga.problems.problem import Problem

# All three are fractions of the box's width.
REACH = 0.2  # the largest move
MARGIN = 0.02  # the smallest move, and the least distance from the box's faces
CLEARANCE = 0.05  # the least distance from the centre and from the origin


def shifted(problem: Problem, seed: int, wall: float | None) -> Problem:
    """`problem` with its optimum moved. With a `wall`, nothing from outside the box can beat the optimum."""
    if wall is not None:
        slope = np.float64(-wall if problem.maximize else wall)
        problem = problem.replace(function=Walled(problem.function, problem.bounds, slope))
        if problem.constraints is not None:
            problem = problem.replace(constraints=Walled(problem.constraints, problem.bounds, np.float64(0)))
    return problem._moved(_draw_offset(problem, np.random.default_rng(seed)))


def _draw_offset(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Redraw each coordinate until it suits. The zones ruled out never cover all that is in reach."""
    low, high = problem.bounds.T
    width = high - low
    offset = np.zeros(problem.dim)
    suits = np.zeros(problem.dim, bool)
    while not suits.all():
        draw = rng.uniform(-REACH, REACH, problem.dim) * width
        offset = np.where(suits, offset, np.where(problem.integer, np.trunc(draw), draw))
        moved = problem.solution + offset
        margin = np.min([np.abs(offset), moved - low, high - moved], axis=0)
        clearance = np.minimum(np.abs(moved), np.abs(moved - (low + high) / 2))
        suits = (margin >= MARGIN * width) & (clearance >= CLEARANCE * width)
    return offset
