"""The default algorithm's quality on every kind of problem, beside a stored baseline.

Run it after each change to a search. `--record` stores the figures as the new baseline.
"""

import argparse
import json
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scorecard_problems as problems
import structured_problems
from processes import in_processes
from scorecard_problems import BOX, LANDSCAPES, MULTIMODAL, UNIMODAL

import jaxga
from jaxga.algorithms import Auto
from jaxga.experiments.config.functions import without_gradient

BASELINE = Path(__file__).with_name("scorecard.json")
SOLVED = 1e-6  # above the minimum
TARGETS = 10.0 ** np.arange(-8, 2.1, 0.2)  # as in COCO
NOTABLE = 2  # standard errors of the difference from the baseline


def mean(values, families):
    """With its standard error. The families are fixed, so only the spread within each one counts."""
    values = np.asarray(values, float)
    parts = [values[families == family] for family in np.unique(families)]
    return values.mean(), np.sqrt(sum(len(part) * part.var(ddof=1) for part in parts)) / len(values)


def geometric_mean(values, families):
    logarithm, error = mean(np.log(np.asarray(values, float)), families)
    return np.exp(logarithm), np.exp(logarithm) * error


def verdicts(result, solved, families=None):
    solved, claimed = np.asarray(solved), np.asarray(result.success)
    families = np.zeros(len(solved)) if families is None else families
    return {
        "solved, %": mean(100 * solved, families),
        "claimed falsely, %": mean(100 * (claimed & ~solved), families),
        "evaluations": geometric_mean(result.nfev, families),
    }


def stacked(results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(results))


def one_by_one(fun, batch, seed, **options):
    """Each instance in a call of its own, as host objectives are mostly searched."""
    box = [BOX] * batch.optimum.shape[1]
    results = [
        jaxga.minimize(jaxga.host(fun), box, seed + number, (instance,), **options)
        for number, instance in enumerate(problems.rows(batch))
    ]
    return stacked(results)


def in_batch(fun, bounds, batch, seed, **options):
    return jax.device_get(jaxga.minimize(fun, bounds, seed, (batch,), in_axes=0, **options))


def landscapes(seed):
    for dim, count in [(3, 32), (10, 16)]:
        for kind, names in {"smooth": UNIMODAL, "multimodal": MULTIMODAL}.items():
            batch = problems.instances(names, dim, count, seed)
            result = in_batch(problems.landscape, [BOX] * dim, batch, seed, max_evaluations=5_000 * dim)
            yield f"{kind}, {dim}-D", verdicts(result, result.fun <= SOLVED, batch.family)


def bbob(seed):
    """Without gradients, as COCO offers the functions. Each function is a batch of its instances."""
    names, instances = jaxga.problems.names("bbob"), range(101 + 4 * seed, 105 + 4 * seed)
    results, errors, fun = [], [], without_gradient(lambda x, function: function(x))
    for name in names:
        own = [jaxga.problems.get(name, 5, instance=each) for each in instances]
        batch = stacked([problem.function for problem in own])
        results.append(in_batch(fun, [BOX] * 5, batch, seed, max_evaluations=50_000))
        errors.append(results[-1].fun - np.array([problem.optimum for problem in own]))
    result = jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)
    yield "BBOB, 5-D", verdicts(result, np.concatenate(errors) <= SOLVED, np.repeat(names, len(instances)))


def host(seed):
    for kind, names in {"smooth": UNIMODAL, "multimodal": MULTIMODAL}.items():
        batch = problems.instances(names, 5, 8, seed)
        result = one_by_one(problems.numpy_landscape, batch, seed, max_evaluations=20_000)
        yield f"{kind}, 5-D, NumPy", verdicts(result, result.fun <= SOLVED, batch.family)
    batch = problems.instances(LANDSCAPES, 5, 8, seed)
    for calls in (100, 1000):
        result = one_by_one(problems.numpy_landscape, batch, seed, max_evaluations=calls)
        reached = np.mean(result.fun[:, None] <= TARGETS, axis=1)
        yield f"{calls:,} calls, 5-D, NumPy", {"targets reached, %": mean(100 * reached, batch.family)}


def workers(seed):
    batch = problems.instances(LANDSCAPES, 5, 4, seed)
    options = {"algorithm": Auto(workers=32), "max_evaluations": 30_000}
    result = one_by_one(problems.numpy_landscape, batch, seed, **options)
    rounds = {"rounds": geometric_mean(result.nit, batch.family)}
    yield "32 workers, 5-D, NumPy", verdicts(result, result.fun <= SOLVED, batch.family) | rounds


def constraints(seed):
    names = ("sphere", "ellipsoid", "rosenbrock", "rastrigin", "waves", "two funnels")
    options = {"constraints": problems.limits, "max_evaluations": 30_000}
    batch = problems.instances(names, 5, 16, seed)
    result = in_batch(problems.pressed(problems.landscape), [BOX] * 5, batch, seed, **options)
    solved = (result.fun <= 100 * SOLVED) & (result.violation == 0)
    yield "constraints, 5-D", verdicts(result, solved, batch.family)
    batch = problems.instances(names, 5, 5, seed)
    result = one_by_one(problems.pressed(problems.numpy_landscape), batch, seed, **options)
    solved = (result.fun <= 100 * SOLVED) & (result.violation == 0)
    yield "constraints, 5-D, NumPy", verdicts(result, solved, batch.family)


def discrete(seed):
    batch = problems.on_grid(problems.instances(LANDSCAPES, 6, 8, seed), 3)
    result = in_batch(
        lambda x, instance: problems.landscape(jnp.concatenate(x), instance),
        (jaxga.Integer(*BOX, shape=3), jaxga.Real(*BOX, shape=3)),
        batch,
        seed,
        max_evaluations=50_000,
    )
    yield "3 integers and 3 reals", verdicts(result, result.fun <= SOLVED, batch.family)

    kinds = np.repeat(structured_problems.KNAPSACKS, 12)
    sacks = [structured_problems.knapsack(kind, 20, seed + number) for number, kind in enumerate(kinds)]
    *batch, best = map(np.array, zip(*sacks, strict=True))
    result = in_batch(
        lambda take, sack: -(take @ sack[1]),
        jaxga.Binary(20),
        batch,
        seed,
        constraints=lambda take, sack: take @ sack[0] - sack[2],
        max_evaluations=100_000,
    )
    yield "knapsacks of 20 items", verdicts(result, (-result.fun >= best) & (result.violation == 0), kinds)

    matrices = [structured_problems.assignment(12, seed + number) for number in range(48)]
    batch, best = map(np.array, zip(*matrices, strict=True))
    result = in_batch(
        lambda order, costs: jnp.sum(costs[jnp.arange(12), order]),
        jaxga.Permutation(12),
        batch,
        seed,
        max_evaluations=100_000,
    )
    yield "assignments of 12", verdicts(result, result.fun <= best + SOLVED)


def fits(seed):
    """A fit is solved if it matches its data at least as well as the true parameters do."""
    for model, box in zip((problems.oscillation, problems.two_decays), problems.FIT_BOXES, strict=True):
        name, (truths, data) = model.__name__.replace("_", " "), problems.recordings(model, 512, seed)
        at_truth = np.sum((model(truths.T[..., None], np) - data) ** 2, axis=1)
        result = jaxga.least_squares(
            lambda p, y, model=model: model(p, jnp) - y, box, seed, (data,), in_axes=0
        )
        yield f"fits: {name}", verdicts(result, result.fun <= at_truth)
        residuals = jaxga.host(lambda p, y, model=model: model(p, np) - y)
        result = stacked([jaxga.least_squares(residuals, box, key, (y,)) for key, y in enumerate(data[:32])])
        yield f"fits: {name}, NumPy", verdicts(result, result.fun <= at_truth[:32])


def fronts(seed):
    """A front is solved if it lacks at most 0.01 of the true one's hypervolume."""
    batch = problems.instances(("sphere", "ellipsoid", "rosenbrock", "rastrigin", "two funnels"), 4, 8, seed)
    box, shapes = [(0, 1)] + [BOX] * 4, np.resize(problems.FRONT_SHAPES, len(batch.family))
    results = [
        jaxga.pareto(problems.two_objectives, box, seed + number, args, max_evaluations=100_000)
        for number, args in enumerate(zip(problems.rows(batch), shapes, strict=True))
    ]
    gaps = np.array(list(map(problems.hypervolume_gap, (np.asarray(each.fun) for each in results), shapes)))
    result = stacked([each.replace(x=None, fun=None, mask=None) for each in results])
    yield "fronts, 5-D", verdicts(result, gaps <= 1e-2, batch.family)


# The longest come first, so that the processes end together.
GROUPS = {
    group.__name__: group for group in (landscapes, bbob, discrete, constraints, fits, host, workers, fronts)
}


def measure(group, seed):
    jax.config.update("jax_enable_x64", True)
    start, rows = time.monotonic(), dict(GROUPS[group](seed))
    return rows, time.monotonic() - start


def cell(figure):
    if figure is None:
        return ""
    value, error = figure
    return f"{value:,.{int(value <= 100)}f} ± {error:,.{int(value <= 100)}f}"


def remark(now, before):
    if before is None or abs(now[0] - before[0]) <= NOTABLE * np.hypot(now[1], before[1]):
        return ""
    return "higher" if now[0] > before[0] else "lower"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--seed", type=int, default=0, help="another one gives unseen instances")
    parser.add_argument("--record", action="store_true")
    options, start = parser.parse_args(), time.monotonic()
    baseline = json.loads(BASELINE.read_text()) if BASELINE.exists() else {}
    print(f"{'':<30}{'':<22}{'now':>18}{'baseline':>18}")
    results = in_processes(measure, options.only, [options.seed] * len(options.only))
    for group, (rows, seconds) in zip(options.only, results, strict=True):
        print(f"{group}, {seconds:.0f} s")
        for row, figures in rows.items():
            for place, (name, now) in enumerate(figures.items()):
                before = baseline.get(row, {}).get(name)
                labels = f"  {'' if place else row:<28}{name:<22}"
                print(f"{labels}{cell(now):>18}{cell(before):>18}  {remark(now, before)}", flush=True)
        baseline |= rows
    print(f"\n{(time.monotonic() - start) / 60:.1f} minutes on JAX {jax.__version__}")
    if options.record:
        rounded = json.loads(json.dumps(baseline), parse_float=lambda text: round(float(text), 2))
        lines = [f"  {json.dumps(row)}: {json.dumps(figures)}" for row, figures in rounded.items()]
        BASELINE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
