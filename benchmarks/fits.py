"""`least_squares` on four classic fits in boxes that are far too wide, with and without autodiff."""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from suites import BOXES, WIDE, report, skewed_box

import jaxga
from jaxga.problems.markov import BARD_Y, BIGGS_SOLUTION


def osborne1(x, xp):
    t, y = jaxga.problems.osborne1_data()
    return x[0] + x[1] * xp.exp(-t * x[3]) + x[2] * xp.exp(-t * x[4]) - y


def bard(x, xp):
    i = np.arange(1.0, 16)
    return x[0] + i / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2]) - np.array(BARD_Y)


def biggs(x, xp):
    def model(p):
        return p[2] * xp.exp(-t * p[0]) - p[3] * xp.exp(-t * p[1]) + p[5] * xp.exp(-t * p[4])

    t = np.arange(1, 14) / 10
    return model(x) - model(BIGGS_SOLUTION)


def gulf(x, xp):
    t = np.arange(1, 100) / 100
    return xp.exp(-(xp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def signed(residuals, xp, x, signs):
    with np.errstate(all="ignore"):
        return residuals(signs * x, xp)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--on", nargs="+", choices=["jax", "host"], default=["jax", "host"])
    parser.add_argument("--boxes", nargs="+", choices=BOXES, default=BOXES)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for place, model, boxes in itertools.product(options.on, (osborne1, biggs, bard, gulf), options.boxes):
        problem, rng, results = jaxga.problems.get(model.__name__), np.random.default_rng(0), []
        fun = functools.partial(signed, model, jnp if place == "jax" else np)
        for key in range(options.runs):
            bounds = np.array(WIDE[problem.name] if boxes == "wide" else problem.bounds, float)
            signs = np.ones(problem.dim)
            if boxes in ("widened", "shifted"):
                bounds, signs = skewed_box(bounds, rng, boxes == "shifted")
            result = jaxga.least_squares(fun if place == "jax" else jaxga.host(fun), bounds, key, (signs,))
            results.append(jax.device_get(result))
        result = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        report(
            f"{problem.name}, {boxes}, {place}",
            result,
            result.fun <= max(problem.optimum * (1 + 1e-6), 1e-12),
        )


if __name__ == "__main__":
    main()
