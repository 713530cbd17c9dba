"""The default algorithm on the built-in problems, in float64 and with gradients unless on the host."""

import argparse
import itertools
import resource
import time

import jax
import numpy as np

import jaxga
from jaxga import problems

# Boxes as a user might guess them, up to 200 times wider than the catalogue's.
WIDE = {
    "osborne1": [(-10, 10), (-100, 100), (-100, 100), (0, 10), (0, 10)],
    "bard": [(-100, 100), (0.01, 500), (0.01, 500)],
    "biggs": [(0, 200)] * 6,
    "gulf": [(0.1, 1000), (0, 256), (0, 50)],
}
BOXES = ("catalogue", "wide", "widened", "shifted")


def skewed_box(bounds, rng, shifted):
    """Each range widened by its own factor of 1 to 100 and reversed by a coin; also the signs that undo that.

    A range grows away from zero, or if `shifted`, on both sides in a random proportion.
    """
    low, high = np.array(bounds, float).T
    extra = (high - low) * (10 ** rng.uniform(0, 2, len(low)) - 1)
    below = rng.random(len(low)) if shifted else high <= 0
    signs = rng.choice([-1.0, 1.0], len(low))
    return np.sort(
        np.stack([low - below * extra, high + (1 - below) * extra], axis=1) * signs[:, None]
    ), signs


def fit(name, boxes, hosted, runs, **options):
    """The results of one run in each of several boxes, and which of them solved the problem."""
    problem, rng, results = problems.get(name), np.random.default_rng(0), []

    def fun(x, signs):
        return problem(signs * x)

    if hosted:  # which hides the gradient; blocks are padded, so that one size is compiled
        block = jax.jit(jax.vmap(fun, (0, None)))
        fun = jaxga.host(
            lambda x, signs: np.asarray(block(np.resize(x, (16, problem.dim)), signs))[: len(x)], True
        )
    for key in range(runs):
        bounds, signs = (
            np.array(WIDE[name] if boxes == "wide" else problem.bounds, float),
            np.ones(problem.dim),
        )
        if boxes in ("widened", "shifted"):
            bounds, signs = skewed_box(bounds, rng, boxes == "shifted")
        results.append(jax.device_get(jaxga.minimize(fun, bounds, key, (signs,), **options)))
    result = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    return result, result.fun <= problem.optimum * (1 + 1e-6) + 1e-12


def report(name, result, solved):
    solved, claimed = np.asarray(solved), np.asarray(result.success)
    print(
        f"{name:<24} solved {solved.mean():>6.1%}   claimed {claimed.mean():>6.1%}   "
        f"claimed but not solved {np.mean(claimed & ~solved):>5.1%}   "
        f"median evaluations {np.median(result.nfev):>9,.0f}",
        flush=True,
    )
    return solved.mean()


def tsoulos(runs):
    """Solved as in the paper's reproduction: within 1e-4·max(1, |f*|)."""
    shifted = sorted((problems.get(name, shift=1) for name in problems.names("tsoulos")), key=lambda p: p.dim)
    shares = []
    for _, group in itertools.groupby(shifted, key=lambda problem: problem.dim):
        group = list(group)

        def fun(x, index, group=group):  # one compiled program for each dimension
            return jax.lax.switch(index, [problem.__call__ for problem in group], x)

        for index, problem in enumerate(group):
            result = jaxga.minimize(fun, problem.bounds, args=(index,), runs=runs)
            solved = result.fun - problem.optimum <= 1e-4 * max(1, abs(problem.optimum))
            shares.append(report(problem.name, result, solved))
    print(f"Mean success over the {len(shares)} shifted problems: {np.mean(shares):.3f}")


def least_squares(runs):
    """Solved: within 1e-6 of the minimum, relatively, or below 1e-12 where that is 0."""
    for name, hosted, boxes in itertools.product(WIDE, (False, True), BOXES):
        report(f"{name}, {boxes}{', host' * hosted}", *fit(name, boxes, hosted, runs))


def engineering(runs):
    """Solved: feasible, and within 0.1% of the best known value."""
    for problem in map(problems.get, problems.names("engineering")):
        result = jaxga.minimize(**problem.arguments(), runs=runs)
        report(problem.name, result, (result.fun <= problem.optimum * 1.001) & (result.violation == 0))


def large(runs):
    """One run each in 100 dimensions; the time includes compiling."""
    for name in ("ellipsoid", "rosenbrock", "ackley", "rastrigin"):
        problem, start = problems.get(name, dim=100, shift=1), time.perf_counter()
        result = jaxga.minimize(problem, problem.bounds)
        print(
            f"{name:<24} f {result.fun:<10.2g} {result.reason:<16} evaluations {result.nfev:>9,}   "
            f"gradients {result.njev:>6,}   {time.perf_counter() - start:.0f} s",
            flush=True,
        )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB")


SUITES = {suite.__name__: suite for suite in (large, tsoulos, least_squares, engineering)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--runs", type=int, default=32)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        print(f"\n{name}. {SUITES[name].__doc__}")
        SUITES[name](options.runs)


if __name__ == "__main__":
    main()
