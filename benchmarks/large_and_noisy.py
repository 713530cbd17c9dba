"""COCO's bbob-largescale and bbob-noisy beside pycma with IPOP restarts, which is diagonal in 320 variables.

The score is the share of 51 targets from 100 to 1e-8 that any evaluated point reaches, without its noise.
A claim of success is false if the returned point is more than 0.01 above the optimum, or under noise more
than that and the stated resolution.
"""

import argparse
import contextlib
import tempfile
from pathlib import Path

import cocoex
import numpy as np
from bbob import FALSE, TARGETS
from bbob_peers import CapReached, Counted

import jaxga

CASES = {
    "large-80": ("bbob-largescale", 80, 300),
    "large-320": ("bbob-largescale", 320, 300),
    "noisy-10": ("bbob-noisy", 10, 4_000),
}


def logged_error(suite, number, use):
    """What `use(problem)` returns, and the lowest noiseless error of its calls. Only COCO's log has that."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem = suite.get_problem(number, cocoex.Observer("bbob", "result_folder: run"))
        returned = use(problem)
        problem.free()
        (log,) = Path().rglob("*.tdat")
        return returned, float(log.read_text().splitlines()[-1].split()[2])


def run_jaxga(problem, cap, seed):
    is_noisy = "noisy" in problem.id
    fun = jaxga.host(lambda points, *_: [problem(x) for x in points], vectorized=True)
    bounds = [(-5, 5)] * problem.dimension
    return jaxga.minimize(jaxga.noisy(fun) if is_noisy else fun, bounds, seed, max_evaluations=cap)


def run_pycma(problem, cap, seed):
    import cma

    random, size = np.random.default_rng(seed), problem.dimension
    options = {"bounds": [-5, 5], "seed": seed, "verbose": -9, "verb_log": 0, "CMA_diagonal": size >= 320}
    with contextlib.suppress(CapReached):
        cma.fmin2(Counted(problem, cap), lambda: random.uniform(-4, 4, size), 2.0, options, restarts=9)


def measure(case, solver, instances):
    """For each problem: its share of the targets, whether success was claimed, and whether falsely."""
    name, size, per_variable = CASES[case]
    suite, rows = cocoex.Suite(name, f"instances: {instances}", f"dimensions: {size}"), []
    run = run_jaxga if solver == "jaxga" else run_pycma
    for number in range(len(suite)):
        result, error = logged_error(
            suite, number, lambda each, n=number: run(each, per_variable * size, n + 1)
        )
        claims = is_false = result is not None and bool(result.success)
        if claims:
            returned = logged_error(suite, number, lambda each, x=result.x: each(x))[1]
            is_false = returned > max(FALSE, result.resolution or 0)
        rows.append((np.mean(error <= TARGETS), claims, is_false))
    return np.array(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--solvers", nargs="+", choices=["jaxga", "pycma"], default=["jaxga", "pycma"])
    parser.add_argument("--instances", default="1", help="such as 1-3")
    parser.add_argument("--each", action="store_true", help="print each problem's share too")
    options = parser.parse_args()
    cocoex.log_level("error")
    print("| Suite | Solver | Problems | Targets | Claims | False |\n|---|---|--:|--:|--:|--:|")
    for case in options.only:
        for solver in options.solvers:
            shares, claims, false = measure(case, solver, options.instances).T
            counts = f"{claims.sum():.0f} | {false.sum():.0f}" if solver == "jaxga" else " | "
            print(f"| {case} | {solver} | {len(shares)} | {shares.mean():.3f} | {counts} |", flush=True)
            if options.each:
                print(np.round(100 * shares).astype(int).tolist(), np.flatnonzero(false).tolist())


if __name__ == "__main__":
    main()
