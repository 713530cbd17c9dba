"""What each stage of `Auto` contributes, on the generated landscapes, with one stage left out at a time.

`guess`, `probe`, `retest` and `exhaust` are not listed: they act only on x0, on undeclared noise and in tiny
spaces. `structured.py --without` leaves a stage out on the standard constrained and discrete problems.
"""

import argparse
import functools

import numpy as np
from risk_runs import Job, in_processes, searches

import jaxga
from jaxga.algorithms import Algorithm, Restarts
from jaxga.algorithms.cma import CMA
from jaxga.auto.auto import recipe
from jaxga.auto.converge import Converge

_BUDGET = 30_000
# Each group of problems, with the stages that run on it and can be left out.
GROUPS = {
    "JAX": (Job("plain", 10, "JAX"), "de descend converge scan multistart"),
    "Host": (Job("plain", 5, "host"), "surrogate de bfgs converge screening scan multistart kick"),
    "Fits": (Job("squares", 4, "JAX"), "de descend converge scan multistart"),
    "Constraints": (Job("constraints", 5, "JAX"), "converge scan cliff multistart kick"),
    "Integers": (Job("integers", 6, "JAX"), "de ga converge scan anneal"),
}


class Without(Algorithm):
    part: str = jaxga.static()

    def specialize(self, evaluator):
        whole = recipe(evaluator)
        # Random starts are of no use without the local search that follows them.
        rest = whole.without(self.part, *["multistart", "kick"] * (self.part == "bfgs"))
        if self.part == "screening":
            stages = (each.replace(cma=CMA()) if isinstance(each, Converge) else each for each in rest.stages)
            rest = rest.replace(stages=tuple(stages))
        return Restarts(rest).specialize(evaluator)


def cell(group, part, scale, seed):
    batches = searches(GROUPS[group][0], scale, seed, Without(part), max_evaluations=_BUDGET)
    solved, claimed, nfev = np.hstack(
        [(each.fun <= margin, each.success, each.nfev) for _, each, margin in batches]
    )
    return f"{solved.mean():.0%} in {np.exp(np.log(nfev).mean()):,.0f}; {np.sum(claimed > solved)} false"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(GROUPS), choices=GROUPS)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of runs")
    parser.add_argument("--seed", type=int, default=1, help="the calibration has 0")
    options = parser.parse_args()
    cases = [(group, part) for group in options.only for part in ["nothing", *GROUPS[group][1].split()]]
    measure = functools.partial(cell, scale=options.scale, seed=options.seed)
    cells = dict(zip(cases, in_processes(measure, *zip(*cases, strict=True)), strict=True))
    print(f"| Without | {' | '.join(options.only)} |\n|---" + "|--:" * len(options.only) + "|")
    for part in dict.fromkeys(part for _, part in cases):
        print(f"| {part} | {' | '.join(cells.get((group, part), '') for group in options.only)} |")


if __name__ == "__main__":
    main()
