"""Constrained and discrete problems whose exact answers are known, for `structured.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

EQUALITY_TOLERANCE = 1e-4


class Constrained(NamedTuple):
    """Each function takes a NumPy point. Inequalities hold at or below 0."""

    name: str
    fun: Callable[..., Any]
    equalities: Callable[..., Any]
    inequalities: Callable[..., Any]
    bounds: np.ndarray
    optimum: float

    def constraints(self, x):
        return np.r_[np.abs(self.equalities(x)) - EQUALITY_TOLERANCE, self.inequalities(x)]

    def is_solved_by(self, x):
        near = self.fun(x) - self.optimum <= 1e-4 * max(1, abs(self.optimum))
        return bool(near and np.all(self.constraints(x) <= 0))


def cec2006(number):
    import pygmo

    definition = pygmo.cec2006(number)
    problem = pygmo.problem(definition)
    split = 1 + problem.get_nec()
    return Constrained(
        f"g{number:02}",
        lambda x: problem.fitness(x)[0],
        lambda x: problem.fitness(x)[1:split],
        lambda x: problem.fitness(x)[split:],
        np.transpose(problem.get_bounds()),
        problem.fitness(definition.best_known())[0],
    )


def convex(dim, instance):
    """A tilted bowl with planes as equalities, inside a ball and a box: its data, and SciPy's minimum."""
    rng = np.random.default_rng([dim, instance])
    shape, target = rng.normal(size=(dim, dim)) / np.sqrt(dim), rng.uniform(-4, 4, dim)
    planes, inside = rng.normal(size=(dim // 4, dim)), rng.uniform(-1, 1, dim)
    data = shape, target, planes, inside
    limits = [
        optimize.LinearConstraint(planes, planes @ inside, planes @ inside),
        optimize.NonlinearConstraint(lambda x: convex_limits(x, *data)[1], -np.inf, 0),
    ]
    options = {"ftol": 1e-13, "maxiter": 1000}
    found = optimize.minimize(
        convex_cost, inside, data, "SLSQP", bounds=[(-2, 3)] * dim, constraints=limits, options=options
    )
    return data, found.fun


def convex_cost(x, shape, target, *_):
    return ((shape @ (x - target)) ** 2).sum() + 0.01 * ((x - target) ** 4).sum()


def convex_limits(x, shape, target, planes, inside):
    return abs(planes @ (x - inside)) - 1e-6, ((x - inside) ** 2).sum() - 2 * len(x)


def assignment(size, instance):
    costs = np.random.default_rng([size, instance]).random((size, size))
    return costs, costs[optimize.linear_sum_assignment(costs)].sum()


def tour(size, instance):
    """Distances between random cities, and the shortest tour, by integer programs that forbid subtours."""
    cities = np.random.default_rng([size, instance]).random((size, 2))
    distances, ends = np.linalg.norm(cities[:, None] - cities, axis=2), np.stack(np.triu_indices(size, 1))
    limits = [optimize.LinearConstraint((np.arange(size)[:, None, None] == ends).any(axis=1), 2, 2)]
    while True:
        found = optimize.milp(distances[*ends], integrality=1, bounds=(0, 1), constraints=limits)
        used = ends[:, found.x > 0.5]
        count, loops = sparse.csgraph.connected_components(
            sparse.coo_array((np.ones(size), used), (size, size))
        )
        if count == 1:
            return distances, found.fun
        within = (loops[ends] == np.arange(count)[:, None, None]).all(axis=1)
        limits.append(optimize.LinearConstraint(within, ub=np.bincount(loops) - 1))


KNAPSACKS = ("uncorrelated", "weak", "strong", "prize", "decoy")


def knapsack(kind, size, instance):
    """Weights, worths, the capacity and the best worth. The first three kinds are Pisinger's correlations.

    In the others one item nearly fills the sack, and is worth a little more, or less, than a sack without it.
    """
    rng = np.random.default_rng([KNAPSACKS.index(kind), size, instance])
    weights, worths = rng.integers(1, 1001, (2, size))
    capacity = int(weights.sum() * rng.uniform(0.15, 0.6))
    if kind in ("weak", "strong"):
        worths = np.maximum(weights + (rng.integers(-100, 101, size) if kind == "weak" else 100), 1)
    if kind in ("prize", "decoy"):
        rest = _best_worth(weights[1:], worths[1:], capacity)
        weights[0], worths[0] = capacity - 20, rest * (1.05 if kind == "prize" else 0.9)
    return weights, worths, capacity, _best_worth(weights, worths, capacity)


def _best_worth(weights, worths, capacity):
    best = np.zeros(capacity + 1, int)
    for weight, worth in zip(weights, worths, strict=True):
        if weight <= capacity:
            best[weight:] = np.maximum(best[weight:], best[:-weight] + worth)
    return best[-1]
