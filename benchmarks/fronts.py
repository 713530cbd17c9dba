"""Fronts on every other function of COCO's bbob-biobj in 5-D, when each solver stops by itself.

The gap is the best known hypervolume less that of the returned front, between the ideal and nadir points.
`Auto` was developed on instances 1 to 3.
"""

import argparse
import contextlib
import itertools
import re
import tempfile
from pathlib import Path

import cocoex
import moocore
import numpy as np

import jaxga

DIM, CAP = 5, 100_000
SOLVED, FALSE = 1e-2, 3e-2


def facts_of(problem):
    """The ideal point, the nadir and the reference hypervolume, which COCO tells only in its files."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        ends = np.loadtxt(next(Path().glob("*best_parameter.txt")))
        ideal, nadir = np.min([problem(x) for x in ends], axis=0), problem.largest_fvalues_of_interest
        problem.observe_with(cocoex.Observer("bbob-biobj", ""))
        problem(ends[0])
        problem.free()
        header = next(Path().rglob("*.dat")).read_text()
    return ideal, nadir, float(re.search(r"reference value = (\S+)", header)[1])


def by_jaxga(problem, seed, algorithm=None):
    fun = jaxga.host(lambda points: [problem(x) for x in points], vectorized=True)
    result = jaxga.pareto(fun, [(-5, 5)] * DIM, seed, algorithm=algorithm, max_evaluations=CAP, objectives=2)
    return result.fun, int(result.nfev), bool(result.success)


def by_pymoo(problem, seed):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, points, out, *args, **kwargs):
            out["F"] = np.array([problem(x) for x in points])

    # Its default termination has the same cap.
    result = minimize(Wrapped(n_var=DIM, n_obj=2, xl=-5.0, xu=5.0), NSGA2(), seed=seed)
    spent = result.algorithm.evaluator.n_eval
    return result.F, spent, spent < CAP


SOLVERS = {
    "auto": by_jaxga,
    "nsga2": lambda problem, seed: by_jaxga(problem, seed, jaxga.algorithms.NSGA2()),
    "pymoo": by_pymoo,
}


def measure(solver, instances, shown):
    suite = cocoex.Suite("bbob-biobj", "instances: 1-15", f"dimensions: {DIM}")
    for seed, (number, instance) in enumerate(itertools.product(range(1, 56, 2), instances), 1):
        ideal, nadir, reference = facts_of(
            suite.get_problem_by_function_dimension_instance(number, DIM, instance)
        )
        problem = suite.get_problem_by_function_dimension_instance(number, DIM, instance)
        values, spent, stopped = SOLVERS[solver](problem, seed)
        problem.free()
        gap = reference - moocore.hypervolume((values - ideal) / (nadir - ideal), ref=[1, 1])
        if shown:
            print(
                f"f{number} i{instance}: gap {gap:.4f}, {spent:,} evaluations, stopped {stopped}", flush=True
            )
        yield gap, spent, stopped


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--instances", nargs="+", type=int, default=[4, 5, 6])
    parser.add_argument("--each", action="store_true", help="print every run")
    options = parser.parse_args()
    cocoex.log_level("warning")
    print(
        "| Solver | Gap within 1e-2 | Evaluations | Stops by itself | Of those, above 3e-2 |\n"
        + "|---" * 5
        + "|"
    )
    for solver in options.solvers:
        gaps, spent, stopped = map(
            np.array, zip(*measure(solver, options.instances, options.each), strict=True)
        )
        mean, false = round(np.exp(np.mean(np.log(spent))), -2), np.sum(stopped & (gaps > FALSE))
        shares = f"{stopped.mean():.0%} | {false / max(stopped.sum(), 1):.1%}"
        print(f"| {solver} | {np.mean(gaps <= SOLVED):.0%} | {mean:,.0f} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
