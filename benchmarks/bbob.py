"""Search quality on COCO's BBOB when each solver stops by itself, beside SciPy, pycma and pymoo.

Every solver gets raw values, no gradients and a cap of 20,000 evaluations for each variable.
With --small, the cap is 200 for each variable, and the score is the share of targets reached on the way.
With --keep, finished parts are stored in a folder and not run again.
"""

import argparse
import itertools
import json
from pathlib import Path

import cocoex
import numpy as np
from bbob_peers import PEERS, Counted, solve
from rugged import FAMILIES

import jaxga
from jaxga.stop.risk import DEFAULT_RISK
from jaxga.stop.shadow_rules import ShadowRules

CAP_PER_VARIABLE = 20_000
SOLVED, FALSE = 1e-6, 1e-2
SMALL_BUDGETS, TARGETS = (20, 50, 100, 200), np.logspace(2, -8, 51)


def run_jaxga(fun, dim, seed, levels, algorithm=None):
    """(best value, evaluations, claim) for each risk, from one run: a higher risk only stops it sooner."""
    rules = tuple(jaxga.stop.Agreement(risk=level) for level in levels)
    stop = ShadowRules(rules, until=jaxga.stop.Agreement(risk=min(levels)))
    objective = jaxga.host(lambda points: [fun(x) for x in points], vectorized=True)
    result = jaxga.minimize(
        objective, [(-5, 5)] * dim, seed, algorithm=algorithm, stop=stop, max_evaluations=fun.cap
    )
    columns = (result.details["watch"][name].tolist() for name in ("cost", "nfev", "fired"))
    return {f"jaxga Auto(risk={level})": row for level, *row in zip(levels, *columns, strict=True)}


def problems_of(suite, dim, instances):
    if suite == "bbob":
        return [
            cocoex.BareProblem("bbob", number, dim, instance)
            for number in range(1, 25)
            for instance in instances
        ]
    families = FAMILIES.values() if suite == "rugged" else [FAMILIES[suite]]
    return [family(dim, instance) for family in families for instance in instances]


def measure(solver, dim, instances, levels=(DEFAULT_RISK,), suite="bbob", small=False, algorithm=None):
    """{label: [(error, evaluations, claim, shares of the targets), ...]} for one solver in one dimension."""
    rows = {}
    for seed, problem in enumerate(problems_of(suite, dim, instances), 1):
        fun, optimum = (
            Counted(problem, dim * (SMALL_BUDGETS[-1] if small else CAP_PER_VARIABLE)),
            problem.best_value(),
        )
        if solver == "jaxga":
            found = run_jaxga(fun, dim, seed, levels[:1] if small else levels, algorithm)
        else:
            claim = solve(solver, fun, dim, seed, persist=small)
            found = {PEERS[solver][0]: (fun.best, fun.evaluations, claim)}
        shares = [np.mean(fun.best_after(budget * dim) - optimum <= TARGETS) for budget in SMALL_BUDGETS]
        for label, (best, *rest) in found.items():
            rows.setdefault(label, []).append((best - optimum, *rest, shares))
    return rows


def measure_once(solver, dim, options):
    case = (solver, dim, options.instances, options.levels, options.suite, options.small)
    if options.keep is None:
        return measure(*case)
    settings = [options.suite, *["small"] * options.small, solver, dim, *options.instances]
    settings += ["levels", *options.levels] if solver == "jaxga" else []
    path = options.keep / f"{'-'.join(map(str, settings))}.json"
    if not path.exists():
        options.keep.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measure(*case)))
    return json.loads(path.read_text())


def summarise(rows):
    errors, evaluations, claims, shares = zip(*rows, strict=True)
    errors, claimed = np.array(errors), np.array([bool(claim) for claim in claims])
    verdicts = claims[0] is not None
    return {
        "solved": np.mean(errors <= SOLVED),
        "evaluations": np.exp(np.mean(np.log(evaluations))),
        "claims": np.mean(claimed) if verdicts else None,
        "false": np.mean(errors[claimed] > FALSE) if claimed.any() else None,
        "false_of_all": np.mean(claimed & (errors > FALSE)) if verdicts else None,
        "shares": np.mean(shares, axis=0),
        "wrong": np.mean(errors > FALSE),
    }


def print_table(summaries):
    print("| Solver | Solved | Evaluations | Claims success | False, of claims | False, of all runs |")
    print("|---|---|---|---|---|---|")
    for label, row in summaries.items():
        verdict = f"no verdict | | {row['wrong']:.0%} end above 1e-2"
        if row["claims"] is not None:
            verdict = f"{row['claims']:.1%} | {row['false'] or 0:.1%} | {row['false_of_all']:.1%}"
        print(f"| {label} | {row['solved']:.1%} | {round(row['evaluations'], -2):,.0f} | {verdict} |")


def print_small_budgets(summaries):
    print(f"| Solver | {' | '.join(f'{budget}·d' for budget in SMALL_BUDGETS)} | Mean |")
    print("|---" * (len(SMALL_BUDGETS) + 2) + "|")
    for label, row in summaries.items():
        print(
            f"| {label} | {' | '.join(f'{share:.3f}' for share in (*row['shares'], row['shares'].mean()))} |"
        )


def plot(summaries, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, row in summaries.items():
        point, ours = (row["evaluations"], 100 * row["solved"]), label.startswith("jaxga")
        axes.scatter(*point, color="tab:red" if ours else "tab:gray", zorder=3)
        text = label.removeprefix("jaxga Auto").strip("()") if ours else label
        text = "jaxga Auto()" if text == f"risk={DEFAULT_RISK}" else text
        # Auto's points lie close together, so their labels go to the left, below and to the right.
        sides = {"risk=0.1": ((-7, -3), "right"), "jaxga Auto()": ((7, -3), "left")}
        offset, side = sides.get(text, ((0, -14), "center"))
        axes.annotate(text, point, offset, textcoords="offset points", ha=side, size=9)
    axes.set(xscale="log", xlim=(1e3, 2.5e5), ylim=(0, 100), ylabel="Solved to 1e-6 (%)")
    axes.set(xlabel="Evaluations until the solver's own stop (geometric mean)", title="BBOB, own stopping")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=["jaxga", *PEERS], choices=["jaxga", *PEERS])
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--instances", nargs="+", type=int, default=[6, 7, 8, 9, 10])
    parser.add_argument(
        "--risks", nargs="+", type=float, default=[0.1, DEFAULT_RISK], dest="levels", help="of Auto"
    )
    parser.add_argument(
        "--suite", default="bbob", choices=["bbob", "rugged", *FAMILIES], help="see rugged.py"
    )
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--keep", type=Path, metavar="DIR")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args()
    rows = {}
    for solver, dim in itertools.product(options.solvers, options.dims):
        for label, found in measure_once(solver, dim, options).items():
            rows.setdefault(label, []).extend(found)
    summaries = {label: summarise(found) for label, found in rows.items()}
    (print_small_budgets if options.small else print_table)(summaries)
    if options.plot:
        plot(summaries, options.plot)


if __name__ == "__main__":
    main()
