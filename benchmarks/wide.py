"""The steps of one run of the default, narrow and wide, and the passes of a batch on an accelerator.

All are counted on whatever device JAX finds. They are counts, and say nothing of a GPU's time.
"""

import argparse
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scorecard_problems as problems
import speed_cases
from scorecard_problems import BOX, MULTIMODAL, UNIMODAL

import jaxga
from jaxga.algorithms import Auto
from jaxga.drivers import batch, device_plan, lanes

SOLVED = 1e-6  # above the minimum


def rastrigin(algorithm, seed):
    problem = speed_cases.rastrigin(10)
    for key in range(seed, seed + 32):
        result = jaxga.minimize(problem, problem.bounds, key, algorithm=algorithm)
        yield result, result.fun <= SOLVED


def landscapes(names, dim, **options):
    fun = problems.pressed(problems.landscape) if options else problems.landscape

    def solve(algorithm, seed):
        for key, instance in enumerate(problems.rows(problems.instances(names, dim, 8, seed)), seed):
            result = jaxga.minimize(fun, [BOX] * dim, key, (instance,), algorithm=algorithm, **options)
            yield result, result.fun <= SOLVED * (100 if options else 1)

    return solve


def fits(algorithm, seed):
    truths, data = problems.recordings(problems.oscillation, 32, seed)
    for key, (truth, y) in enumerate(zip(truths, data, strict=True), seed):
        result = jaxga.least_squares(
            lambda p, y: problems.oscillation(p, jnp) - y,
            problems.FIT_BOXES[0],
            key,
            (y,),
            algorithm=algorithm,
        )
        yield result, result.fun <= np.sum((problems.oscillation(truth, np) - y) ** 2)


def fronts(algorithm, seed):
    cases = problems.instances(("sphere", "ellipsoid", "rosenbrock", "rastrigin"), 4, 3, seed)
    shapes = np.resize(problems.FRONT_SHAPES, len(cases.family))
    for key, args in enumerate(zip(problems.rows(cases), shapes, strict=True), seed):
        result = jaxga.pareto(problems.two_objectives, [(0, 1)] + [BOX] * 4, key, args, algorithm=algorithm)
        yield result, problems.hypervolume_gap(np.asarray(result.fun), args[1]) <= 1e-2


SUITES = {
    "rastrigin": rastrigin,
    "smooth": landscapes(UNIMODAL, 10),
    "multimodal": landscapes(MULTIMODAL, 10),
    "constrained": landscapes(("sphere", "ellipsoid", "rosenbrock", "waves"), 5, constraints=problems.limits),
    "fits": fits,
    "fronts": fronts,
}


def batch_passes(runs=1024):
    """On one device with the memory of a GPU, under an accelerator's plan."""
    problem, passes, step = speed_cases.rastrigin(10), [], lanes._step_lanes

    def counting(search, state, seats, keep, clock, *rest):
        stepped = step(search, state, seats, keep, clock, *rest)
        passes.append(int(stepped[1]) - clock)
        return stepped

    counting.memory = step.memory
    with (
        mock.patch.dict(device_plan.PLANS, cpu=device_plan.ACCELERATOR),
        mock.patch.multiple(batch, core_count=lambda: 1, _CPU_MEMORY=2**32),
        mock.patch.object(lanes, "_step_lanes", counting),
    ):
        result = jaxga.minimize(problem, problem.bounds, runs=runs, devices=jax.devices()[:1])
    print(f"{runs:,} runs take {sum(passes):,} passes, and the longest has {result.nit.max() + 1:,} steps")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--steps", nargs="+", choices=["narrow", "wide"], default=["narrow", "wide"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batch", action="store_true", help="count a batch's passes instead")
    options = parser.parse_args()
    if options.batch:
        return batch_passes()
    jax.config.update("jax_enable_x64", True)
    print("| Problems | Width | Steps | Evaluations | Solved | False claims |\n|---|---" + "|--:" * 4 + "|")
    for name in options.only:
        for width in options.steps:
            runs = jax.device_get(list(SUITES[name](Auto(wide=width == "wide"), options.seed)))
            steps, calls, claims, solved = np.transpose(
                [(r.nit + 1, r.nfev, r.success, ok) for r, ok in runs]
            )
            means = [f"{np.exp(np.mean(np.log(counts))):,.0f}" for counts in (steps, calls)]
            cells = [name, width, *means, f"{solved.sum()} of {len(runs)}", np.sum(claims > solved)]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
