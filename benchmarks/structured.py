"""Constrained and discrete problems, beside restarted SLSQP, SciPy's differential_evolution and pymoo."""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import structured_problems as problems
from ablation import Without
from structured_peers import PEERS, solve

import jaxga

CAP = 100_000


def by_jaxga(problem, seed, algorithm):
    options = {"algorithm": algorithm, "constraints": problem.constraints, "max_evaluations": CAP}
    result = jaxga.minimize(jaxga.host(problem.fun), problem.bounds, seed, **options)
    return result.x, int(result.nfev), bool(result.success)


def cec(options):
    """CEC 2006 without g20 and g22, and without gradients. The counts are means over the runs."""
    suite = [problems.cec2006(number) for number in range(1, 25) if number not in (20, 22)]
    suite.sort(key=lambda problem: len(problem.bounds))
    print(
        "| Solver | Solved, of 22 | Stops by itself | Falsely | Evaluations | Missed |\n" + "|---" * 6 + "|"
    )
    for solver in options.solvers:
        rows, missed = [], []
        for problem, seed in itertools.product(suite, range(options.runs)):
            x, spent, claim = (
                by_jaxga(problem, seed, options.algorithm)
                if solver == "jaxga"
                else solve(solver, problem, seed, CAP)
            )
            solved = problem.is_solved_by(x)
            rows.append((solved, claim, claim and not solved, np.log(spent)))
            missed += [] if solved else [problem.name]
        *counts, spent = np.mean(rows, axis=0)
        cells = [f"{count * len(suite):.3g}" for count in counts] + [f"{round(np.exp(spent), -2):,.0f}"]
        print(f"| {solver} | {' | '.join(cells)} | {' '.join(sorted(missed))} |", flush=True)


def report(name, results, gaps, within):
    claimed, solved = np.array([result.success for result in results]), np.array(gaps) <= within
    spent = [int(result.nfev) for result in results]
    print(
        f"{name:<24} solved {solved.sum()} of {len(solved)}   claims {claimed.sum()}, "
        f"{np.sum(claimed & ~solved)} false   gap: median {np.median(gaps):.2%}, worst {np.max(gaps):.2%}   "
        f"evaluations: median {np.median(spent):,.0f}, most {max(spent):,}",
        flush=True,
    )


def convex(options):
    """JAX functions with a quarter as many equalities as variables. Solved: within 1e-6, relatively."""
    for dim in (20, 50):
        results, gaps = [], []
        for instance in range(options.runs):
            data, best = problems.convex(dim, instance)
            limits = {"algorithm": options.algorithm, "args": data, "constraints": problems.convex_limits}
            results.append(jaxga.minimize(problems.convex_cost, [(-2, 3)] * dim, instance, **limits))
            gaps.append(results[-1].fun / best - 1)
        report(f"{dim} variables", results, gaps, 1e-6)


def permutations(options):
    """Under the default cap. Solved: exactly."""
    for make, size, cost in [
        (problems.assignment, 30, lambda order, costs: jnp.sum(costs[jnp.arange(len(order)), order])),
        (problems.tour, 100, lambda order, distances: jnp.sum(distances[order, jnp.roll(order, 1)])),
    ]:
        results, gaps = [], []
        for instance in range(2, 2 + options.runs):
            matrix, best = make(size, instance)
            results.append(
                jaxga.minimize(
                    cost, jaxga.Permutation(size), instance, (matrix,), algorithm=options.algorithm
                )
            )
            gaps.append(results[-1].fun / best - 1)
        report(f"{make.__name__} of {size}", results, gaps, 1e-9)


def knapsacks(options):
    """Five kinds, two of them deceptive, with a cap of 10,000 for each item. Solved: exactly."""
    for size in (30, 60, 100):
        results, gaps = [], []
        for kind, instance in itertools.product(problems.KNAPSACKS, range(options.runs)):
            *data, best = problems.knapsack(kind, size, instance)
            results.append(
                jaxga.maximize(
                    lambda take, weights, worths, capacity: take @ worths,
                    jaxga.Binary(size),
                    instance,
                    tuple(data),
                    constraints=lambda take, weights, worths, capacity: take @ weights - capacity,
                    max_evaluations=10_000 * size,
                    algorithm=options.algorithm,
                )
            )
            gaps.append(1 - results[-1].fun / best)
        report(f"{size} items", results, gaps, 0)


def designs(options):
    """The engineering designs as JAX functions. Solved: within 1e-6, relatively."""
    for design in map(jaxga.problems.get, jaxga.problems.names("engineering")):
        results = [
            jaxga.minimize(**design.arguments(), key=key, algorithm=options.algorithm)
            for key in range(options.runs)
        ]
        report(design.name, results, [result.fun / design.optimum - 1 for result in results], 1e-6)


SUITES = {suite.__name__: suite for suite in (cec, designs, convex, permutations, knapsacks)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--solvers", nargs="+", default=["jaxga", *PEERS], choices=["jaxga", *PEERS])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument(
        "--without", type=Without, dest="algorithm", metavar="STAGE", help="leave it out of Auto"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        print(f"\n{name}. {SUITES[name].__doc__}")
        SUITES[name](options)


if __name__ == "__main__":
    main()
