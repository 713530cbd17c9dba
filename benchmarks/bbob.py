"""Search quality on COCO's BBOB when each solver stops by itself, beside SciPy, pycma and pymoo.

Every solver gets raw values, no gradients and a cap of 20,000 evaluations for each variable.
With --keep, finished parts are stored in a folder and not run again.
"""

import argparse
import itertools
import json
from pathlib import Path

import cocoex
import numpy as np
from bbob_peers import PEERS, solve

CAP_PER_VARIABLE = 20_000
SOLVED, FALSE = 1e-6, 1e-2


def run_jaxga(problems, dim, levels):
    """Rows for each level, from one batch: a lower level only stops the same run sooner."""
    import jax

    import jaxga
    from jaxga.stop.onlookers import Onlookers

    stop = Onlookers(tuple(map(jaxga.stop.Agreement, levels)), until=jaxga.stop.Agreement(max(levels)))
    objective = jaxga.host(lambda points, index: [problems[index](x) for x in points], vectorized=True)

    def run(index):
        cap = CAP_PER_VARIABLE * dim
        return jaxga.minimize(objective, [(-5, 5)] * dim, index, (index,), stop=stop, max_evaluations=cap)

    with jax.enable_x64(True):
        result = jax.device_get(jax.jit(jax.vmap(run))(np.arange(len(problems))))
    watched = result.details["watch"]
    columns = (watched[name].T.tolist() for name in ("cost", "nfev", "fired"))
    return {
        f"jaxga Auto({level})": list(zip(*rows, strict=True))
        for level, *rows in zip(levels, *columns, strict=True)
    }


def measure(solver, dim, instances, levels):
    """{label: [(error, evaluations, claim), ...]} for one solver in one dimension."""
    cases = list(itertools.product(range(1, 25), instances))
    problems = [cocoex.BareProblem("bbob", function, dim, instance) for function, instance in cases]
    if solver == "jaxga":
        found = run_jaxga(problems, dim, levels)
    else:
        cap = CAP_PER_VARIABLE * dim
        found = {PEERS[solver][0]: [solve(solver, p, dim, cap, seed) for seed, p in enumerate(problems, 1)]}
    return {
        label: [(best - p.best_value(), *rest) for (best, *rest), p in zip(rows, problems, strict=True)]
        for label, rows in found.items()
    }


def measure_once(solver, dim, options):
    if options.keep is None:
        return measure(solver, dim, options.instances, options.levels)
    settings = [dim, *options.instances, *(["levels", *options.levels] if solver == "jaxga" else [])]
    path = options.keep / f"{solver}-{'-'.join(map(str, settings))}.json"
    if not path.exists():
        options.keep.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measure(solver, dim, options.instances, options.levels)))
    return json.loads(path.read_text())


def summarise(rows):
    errors, evaluations, claims = zip(*rows, strict=True)
    errors, claimed = np.array(errors), np.array([bool(claim) for claim in claims])
    verdicts = claims[0] is not None
    return {
        "solved": np.mean(errors <= SOLVED),
        "evaluations": np.exp(np.mean(np.log(evaluations))),
        "claims": np.mean(claimed) if verdicts else None,
        "false": np.mean(errors[claimed] > FALSE) if verdicts else None,
        "false_of_all": np.mean(claimed & (errors > FALSE)) if verdicts else None,
        "wrong": np.mean(errors > FALSE),
    }


def print_table(summaries):
    print("| Solver | Solved | Evaluations | Claims success | False, of claims | False, of all runs |")
    print("|---|---|---|---|---|---|")
    for label, row in summaries.items():
        verdict = f"no verdict | | {row['wrong']:.0%} end above 1e-2"
        if row["claims"] is not None:
            verdict = f"{row['claims']:.1%} | {row['false']:.1%} | {row['false_of_all']:.1%}"
        print(f"| {label} | {row['solved']:.1%} | {round(row['evaluations'], -2):,.0f} | {verdict} |")


def plot(summaries, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, row in summaries.items():
        point, ours = (row["evaluations"], 100 * row["solved"]), label.startswith("jaxga")
        axes.scatter(*point, color="tab:red" if ours else "tab:gray", zorder=3)
        text = label.removeprefix("jaxga ") if ours and not label.endswith("(1)") else label
        above = ours and not label.endswith("(2)")
        axes.annotate(text, point, (0, 7 if above else -14), textcoords="offset points", ha="center", size=9)
    axes.set(xscale="log", xlim=(1e3, 2.5e5), ylim=(0, 100), ylabel="Solved to 1e-6 (%)")
    axes.set(xlabel="Evaluations until the solver's own stop (geometric mean)", title="BBOB, own stopping")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=["jaxga", *PEERS], choices=["jaxga", *PEERS])
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--instances", nargs="+", type=int, default=[6, 7, 8, 9, 10])
    parser.add_argument("--levels", nargs="+", type=int, default=[1, 2, 3], help="confirmations of Auto")
    parser.add_argument("--keep", type=Path, metavar="DIR")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args()
    rows = {}
    for solver, dim in itertools.product(options.solvers, options.dims):
        for label, found in measure_once(solver, dim, options).items():
            rows.setdefault(label, []).extend(found)
    summaries = {label: summarise(found) for label, found in rows.items()}
    print_table(summaries)
    if options.plot:
        plot(summaries, options.plot)


if __name__ == "__main__":
    main()
