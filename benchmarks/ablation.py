"""What each stage of `Auto` contributes: BBOB and the fits, with one stage left out at a time.

`guess`, `probe` and `retest` are not listed: they act only on x0 and on noise, which these problems lack.
The stages for constraints and discrete variables are left out by `structured.py --without`.
"""

import argparse
import itertools

import bbob
import jax
import numpy as np
import suites

import jaxga
from jaxga.algorithms import Algorithm, Restarts
from jaxga.algorithms.cma import CMA
from jaxga.auto.auto import recipe
from jaxga.auto.converge import Converge

PARTS = [
    "nothing",
    "surrogate",
    "de",
    "descend",
    "bfgs",
    "converge",
    "screening",
    "scan",
    "hop",
    "multistart",
    "kick",
]
FITS_CAP = 30_000


class Without(Algorithm):
    part: str = jaxga.static()

    def specialize(self, evaluator):
        whole = recipe(evaluator)
        # Random starts are of no use without the local search that follows them.
        rest = whole.without(self.part, *["multistart", "kick"] * (self.part == "bfgs"))
        if self.part == "screening":
            stages = (each.replace(cma=CMA()) if isinstance(each, Converge) else each for each in rest.stages)
            rest = rest.replace(stages=tuple(stages))
        return Restarts(rest, confirmations=1 + (not evaluator.space.is_real)).specialize(evaluator)


def on_bbob(algorithm, dims, instances):
    found = (bbob.measure("jaxga", dim, instances, algorithm=algorithm) for dim in dims)
    row = bbob.summarise([row for rows in found for row in rows["jaxga Auto(1)"]])
    evaluations, small = round(row["evaluations"], -2), row["shares"].mean()
    return f"{row['solved']:.1%} | {evaluations:,.0f} | {row['false']:.1%} | {small:.2f}"


def on_fits(algorithm, hosted, runs):
    cases = itertools.product(suites.WIDE, suites.BOXES[1:])
    found = [suites.fit(*case, hosted, runs, algorithm=algorithm, max_evaluations=FITS_CAP) for case in cases]
    evaluations = np.exp(np.mean([np.log(result.nfev) for result, _ in found]))
    return f"{np.mean([solved for _, solved in found]):.0%} in {round(evaluations, -2):,.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without", nargs="+", default=PARTS, choices=PARTS)
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 5])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--runs", type=int, default=3, help="of each fit in each kind of box")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Without | BBOB solved | Evaluations | False claims | Small budgets | Fits | Fits on the host |")
    print("|---" * 7 + "|")
    for part in options.without:
        algorithm, on_host = Without(part), part != "descend"
        on_device = part not in ("bfgs", "screening", "multistart", "kick")
        cells = [
            on_bbob(algorithm, options.dims, options.instances) if on_host else "| | |",
            on_fits(algorithm, False, options.runs) if on_device else "",
            on_fits(algorithm, True, options.runs) if on_host else "",
        ]
        print(f"| {part} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
