"""What each stage of `Auto` contributes, on the generated landscapes, with one stage left out at a time.

`guess` and `exhaust` are not listed: one only takes in x0, and the other proves the optimum of a tiny space.
`structured.py --without` leaves a stage out on the standard constrained and discrete problems.
"""

import argparse
import functools

import numpy as np
from processes import in_processes
from risk_runs import Job, searches

import jaxga
from jaxga.algorithms import Algorithm, Restarts
from jaxga.algorithms.cma import CMA
from jaxga.auto.auto import recipe
from jaxga.auto.converge import Converge

_BUDGET = 30_000
# Each group of problems, with the stages that run on it and can be left out.
GROUPS = {
    "JAX": (Job("plain", 10, "JAX"), "de descend converge scan recombine multistart"),
    "Host": (
        Job("plain", 5, "host"),
        "probe surrogate de bfgs converge screening scan recombine multistart kick",
    ),
    "Rough": (Job("rounding", 4, "host"), "probe surrogate retest"),
    "Fits": (Job("squares", 4, "JAX"), "de descend converge scan recombine multistart"),
    "Constraints": (Job("constraints", 5, "JAX"), "de sqp converge scan cliff multistart kick"),
    "Integers": (Job("integers", 6, "JAX"), "de ga converge scan anneal"),
    "Both": (Job("both", 6, "JAX"), "cliff anneal neighbour"),
    "Large": (Job("plain", 130, "values"), "sweep roam"),
}


class Without(Algorithm):
    part: str = jaxga.static()

    def specialize(self, evaluator):
        whole = recipe(evaluator)
        # Random starts are of no use without the local search that follows them.
        rest = whole.without(self.part, *["multistart", "kick"] * (self.part in ("bfgs", "sqp")))
        rest = rest.replace(opening_stages=rest.opening_stages or ("converge",))
        if self.part == "screening":
            stages = (each.replace(cma=CMA()) if isinstance(each, Converge) else each for each in rest.stages)
            rest = rest.replace(stages=tuple(stages))
        return Restarts(rest).specialize(evaluator)


def figures(group, part, scale, seed):
    batches = searches(GROUPS[group][0], scale, seed, Without(part), max_evaluations=_BUDGET)
    solved, claimed, nfev = np.hstack(
        [(each.fun <= margin, each.success, each.nfev) for _, each, margin in batches]
    )
    cost, false = round(np.exp(np.log(nfev).mean()), -1), np.sum(claimed > solved)
    return f"{solved.sum():.0f} of {len(solved)} | {np.sum(claimed * solved):.0f} | {false} | {cost:,.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(GROUPS), choices=GROUPS)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of runs")
    parser.add_argument("--seed", type=int, default=1, help="the calibration has 0")
    options = parser.parse_args()
    cases = [(group, part) for group in options.only for part in ["nothing", *GROUPS[group][1].split()]]
    measure = functools.partial(figures, scale=options.scale, seed=options.seed)
    print("| Problems | Without | Solved | True claims | False claims | Evaluations |")
    print("|---|---|--:|--:|--:|--:|")
    for (group, part), row in zip(cases, in_processes(measure, *zip(*cases, strict=True)), strict=True):
        print(f"| {group} | {part} | {row} |", flush=True)


if __name__ == "__main__":
    main()
