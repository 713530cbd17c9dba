"""Other solvers at their defaults, under one cap. Each returns whether it claimed success, or None."""

import numpy as np


class CapReached(Exception):
    pass


class Counted:
    """An objective that counts, keeps the best value, and ends a solver that passes the cap."""

    def __init__(self, problem, cap):
        self.problem, self.cap, self.evaluations, self.best = problem, cap, 0, np.inf

    def __call__(self, x):
        if self.evaluations >= self.cap:
            raise CapReached
        value = float(self.problem(np.asarray(x, float)))
        self.evaluations, self.best = self.evaluations + 1, min(self.best, value)
        return value


def differential_evolution(fun, dim, seed):
    from scipy import optimize

    return bool(optimize.differential_evolution(fun, [(-5, 5)] * dim, rng=seed).success)


def dual_annealing(fun, dim, seed):
    from scipy import optimize

    return bool(optimize.dual_annealing(fun, [(-5, 5)] * dim, rng=seed).success)


def pycma(fun, dim, seed, restarts=0):
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "seed": seed, "verbose": -9, "verb_log": 0}
    cma.fmin2(fun, lambda: rng.uniform(-4, 4, dim), 2.0, options, restarts=restarts)


def pycma_ipop(fun, dim, seed):
    pycma(fun, dim, seed, restarts=9)


def pymoo_ga(fun, dim, seed):
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Box(Problem):
        def _evaluate(self, points, out, *args, **kwargs):
            out["F"] = np.array([fun(point) for point in points])

    minimize(Box(n_var=dim, n_obj=1, xl=-5, xu=5), GA(), seed=seed)


PEERS = {
    "scipy-de": ("SciPy differential_evolution", differential_evolution),
    "scipy-da": ("SciPy dual_annealing", dual_annealing),
    "pycma": ("pycma, one run", pycma),
    "ipop": ("pycma IPOP, 9 restarts", pycma_ipop),
    "pymoo": ("pymoo GA", pymoo_ga),
}


def solve(name, problem, dim, cap, seed):
    """(best value, evaluations, claim) of one run."""
    fun = Counted(problem, cap)
    try:
        claim = PEERS[name][1](fun, dim, seed)
    except CapReached:
        claim = False if name.startswith("scipy") else None
    return fun.best, fun.evaluations, claim
