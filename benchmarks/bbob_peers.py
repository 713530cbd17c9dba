"""Other solvers at their defaults, under one cap. Each returns whether it claimed success, or None."""

import numpy as np


class CapReached(Exception):
    pass


class Counted:
    """An objective that counts, notes each gain, and ends a solver that passes the cap."""

    def __init__(self, problem, cap):
        self.problem, self.cap, self.evaluations, self.best, self.gains = problem, cap, 0, np.inf, []

    def __call__(self, x):
        if self.evaluations >= self.cap:
            raise CapReached
        value = float(self.problem(np.asarray(x, float)))
        self.evaluations += 1
        if value < self.best:
            self.best = value
            self.gains.append((self.evaluations, value))
        return value

    def best_after(self, evaluations):
        return min((value for count, value in self.gains if count <= evaluations), default=np.inf)


def differential_evolution(fun, dim, seed):
    from scipy import optimize

    return bool(optimize.differential_evolution(fun, [(-5, 5)] * dim, rng=seed).success)


def dual_annealing(fun, dim, seed):
    from scipy import optimize

    return bool(optimize.dual_annealing(fun, [(-5, 5)] * dim, rng=seed).success)


def slsqp(fun, dim, seed):
    """From random points, until four descents have ended at the best value."""
    from scipy import optimize

    rng, ends = np.random.default_rng(seed), []
    while np.sum(np.isclose(ends, min(ends, default=0), rtol=0, atol=1e-6)) < 4:
        start, options = rng.uniform(-5, 5, dim), {"ftol": 1e-12, "maxiter": 100 * dim}
        ends.append(
            optimize.minimize(fun, start, method="SLSQP", bounds=[(-5, 5)] * dim, options=options).fun
        )
    return True


def pycma(fun, dim, seed, restarts=0, entry="fmin2"):
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "seed": seed, "verbose": -9, "verb_log": 0}
    getattr(cma, entry)(fun, lambda: rng.uniform(-4, 4, dim), 2.0, options, restarts=restarts)


def pycma_ipop(fun, dim, seed):
    pycma(fun, dim, seed, restarts=9)


def lq_cma(fun, dim, seed):
    pycma(fun, dim, seed, entry="fmin_lq_surr2")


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
    "scipy-slsqp": ("SciPy SLSQP, restarted", slsqp),
    "pycma": ("pycma, one run", pycma),
    "ipop": ("pycma IPOP, 9 restarts", pycma_ipop),
    "lq": ("pycma lq-CMA-ES, one run", lq_cma),
    "pymoo": ("pymoo GA", pymoo_ga),
}


def solve(name, fun, dim, seed, persist=False):
    """The claim of one run on a `Counted` objective. With `persist`, it starts afresh until the cap."""
    try:
        claim = PEERS[name][1](fun, dim, seed)
        while persist:
            seed += 1_000
            PEERS[name][1](fun, dim, seed)
    except CapReached:
        claim = False if name.startswith("scipy") else None
    return claim
