"""Other solvers on a constrained problem, under one cap. Each returns whether it stopped by itself."""

import functools

import numpy as np
from bbob_peers import CapReached
from scipy import optimize
from structured_problems import EQUALITY_TOLERANCE


class Counted:
    """A point's cost and constraints are one evaluation. It keeps the best point, by feasibility first."""

    def __init__(self, problem, cap):
        self.problem, self.cap, self.evaluations, self.best, self.x = problem, cap, 0, (np.inf, np.inf), None
        self._at = functools.lru_cache(maxsize=2048)(self._evaluate)

    def __call__(self, x):
        """The cost, the equalities and the inequalities."""
        return self._at(np.clip(x, *self.problem.bounds.T).tobytes())

    def _evaluate(self, point):
        if self.evaluations >= self.cap:
            raise CapReached
        x, problem = np.frombuffer(point), self.problem
        cost, equalities, inequalities = problem.fun(x), problem.equalities(x), problem.inequalities(x)
        rank = np.r_[np.abs(equalities) - EQUALITY_TOLERANCE, inequalities].clip(0).sum(), cost
        self.evaluations += 1
        if self.x is None or rank < self.best:
            self.best, self.x = rank, x
        return cost, equalities, inequalities

    def limits(self, x):
        """All as smooth inequalities."""
        _, equalities, inequalities = self(x)
        return np.r_[equalities - EQUALITY_TOLERANCE, -equalities - EQUALITY_TOLERANCE, inequalities]


def slsqp(counted, seed):
    """From random points of a unit box, with scaled functions, until four have ended at the best value."""
    rng, (low, high), ends = np.random.default_rng(seed), counted.problem.bounds.T, []

    def values(genes):
        x = low + genes * (high - low)
        return np.r_[counted(x)[0], -counted.limits(x)]

    scales = np.median(np.abs([values(genes) for genes in rng.random((20, len(low)))]), axis=0)
    scales = np.where(scales > 0, scales, 1)
    limits = {"type": "ineq", "fun": lambda genes: values(genes)[1:] / scales[1:] - 1e-10}
    options = {
        "bounds": [(0, 1)] * len(low),
        "constraints": limits,
        "options": {"ftol": 1e-12, "maxiter": 300},
    }
    while np.sum(np.isclose(ends, min(ends, default=0), rtol=1e-6, atol=1e-8)) < 4:
        start = rng.random(len(low))
        end = values(
            optimize.minimize(lambda genes: values(genes)[0] / scales[0], start, method="SLSQP", **options).x
        )
        ends += [end[0]] if np.all(end[1:] >= 0) else []
    return True


def differential_evolution(counted, seed):
    limits = optimize.NonlinearConstraint(counted.limits, -np.inf, 0)
    bounds = counted.problem.bounds
    return optimize.differential_evolution(
        lambda x: counted(x)[0], bounds, constraints=limits, rng=seed
    ).success


def pymoo_ga(counted, seed):
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Box(Problem):
        def _evaluate(self, points, out, *args, **kwargs):
            out["F"] = np.array([counted(point)[0] for point in points])
            out["G"] = np.array([counted.limits(point) for point in points])

    low, high = counted.problem.bounds.T
    box = Box(n_var=len(low), n_ieq_constr=len(counted.limits(high)), xl=low, xu=high)
    return minimize(box, GA(), seed=seed).X is not None


PEERS = {"slsqp": slsqp, "scipy-de": differential_evolution, "pymoo": pymoo_ga}


def solve(name, problem, seed, cap):
    """The best point, the evaluations, and whether the solver stopped by itself on a feasible point."""
    counted = Counted(problem, cap)
    try:
        claim = bool(PEERS[name](counted, seed))
    except CapReached:
        claim = False
    return counted.x, counted.evaluations, claim
