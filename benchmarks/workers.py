"""The rounds of evaluations that `Auto(workers=n)` takes on rugged problems, under a cap of 50,000·d."""

import argparse

import cocoex
import numpy as np
from bbob import FALSE, SOLVED
from rugged import FAMILIES

import jaxga

RUGGED_BBOB = (3, 4, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24)


def problems_of(suite, dim, instances):
    if suite == "bbob":
        return [cocoex.BareProblem("bbob", number, dim, each) for number in RUGGED_BBOB for each in instances]
    return [family(dim, each) for family in FAMILIES.values() for each in instances]


def measure(problem, dim, seed, workers):
    """Rounds, evaluations, error and claim. A block of more points than workers takes several rounds."""
    sizes = []

    def block(points):
        sizes.append(len(points))
        return [problem(x) for x in points]

    algorithm = jaxga.algorithms.Auto(workers=workers)
    result = jaxga.minimize(jaxga.host(block, vectorized=True), [(-5, 5)] * dim, seed, algorithm=algorithm)
    rounds = np.sum(np.ceil(np.array(sizes) / workers))
    return rounds, result.nfev, result.fun - problem.best_value(), result.success


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", default="rugged", choices=["rugged", "bbob"])
    parser.add_argument("--dims", nargs="+", type=int, default=[5, 10])
    parser.add_argument("--instances", nargs="+", type=int, default=[6, 7, 8, 9, 10])
    parser.add_argument("--workers", nargs="+", type=int, default=[8, 64])
    options = parser.parse_args()
    print("| Variables | Workers | Rounds | Evaluations | Solved | Claims | False |\n" + "|--:" * 7 + "|")
    for dim in options.dims:
        problems = problems_of(options.suite, dim, options.instances)
        for workers in options.workers:
            rows = [measure(problem, dim, seed, workers) for seed, problem in enumerate(problems, 1)]
            rounds, calls, errors, claims = map(np.array, zip(*rows, strict=True))
            means = [f"{np.exp(np.mean(np.log(counts))):,.0f}" for counts in (rounds, calls)]
            solved = f"{np.sum(errors <= SOLVED)} of {len(rows)}"
            cells = [dim, workers, *means, solved, np.sum(claims), np.sum(claims & (errors > FALSE))]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
