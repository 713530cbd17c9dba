"""A budget of 100 calls: the default algorithm beside Optuna's TPE and random search.

Each solver returns the point with the lowest value that it saw, and is judged by that point's value without
noise. The figure is the share of all pairs of runs on the same task in which ours is better. A tie is a half.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from hundred_calls_tasks import GROUPS

import jaxga

CALLS = 100


def with_noise(task, seed):
    random = np.random.default_rng([seed, 1])
    return lambda values: task.loss(values) + task.noise * random.normal()


def run_jaxga(task, seed, workers=1):
    def variable(entry):
        if isinstance(entry, list):
            return jaxga.Categorical(entry)
        return (jaxga.Integer if "integer" in entry[2] else jaxga.Real)(*entry[:2], log="log" in entry[2])

    def plain(x):
        return [each if isinstance(each, str) else np.asarray(each).item() for each in x]

    measure, algorithm = with_noise(task, seed), jaxga.algorithms.Auto(workers=workers)
    fun, bounds = jaxga.host(lambda x: measure(plain(x))), list(map(variable, task.variables))
    return task.loss(plain(jaxga.minimize(fun, bounds, seed, algorithm=algorithm, max_evaluations=CALLS).x))


def run_optuna(task, seed, sampler):
    import optuna

    def suggested(trial, name, entry):
        if isinstance(entry, list):
            return trial.suggest_categorical(name, entry)
        suggest = trial.suggest_int if "integer" in entry[2] else trial.suggest_float
        return suggest(name, *entry[:2], log="log" in entry[2])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    measure, study = (
        with_noise(task, seed),
        optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed)),
    )
    study.optimize(
        lambda trial: measure([suggested(trial, str(n), e) for n, e in enumerate(task.variables)]), CALLS
    )
    return task.loss(list(study.best_params.values()))


def peer_values(task, sampler, seeds, file):
    if file and file.exists():
        return json.loads(file.read_text())
    values = [run_optuna(task, seed, sampler) for seed in seeds]
    if file:
        file.write_text(json.dumps(values))
    return values


def share(ours, theirs):
    gaps = np.subtract.outer(ours, theirs)
    return np.mean((gaps < 0) + (gaps == 0) / 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--instance", type=int, default=2, help="the default algorithm was developed on 1")
    parser.add_argument("--runs", type=int, default=2, help="of each task; scikit-learn's get twice as many")
    parser.add_argument("--workers", type=int, default=1, help="of ours; the peers stay sequential")
    parser.add_argument(
        "--keep", type=Path, help="a folder for the peers' values, which are then measured once"
    )
    options = parser.parse_args()
    print("| Group | Tasks | Beats TPE | Beats random search |\n|---|--:|--:|--:|")
    for group in options.only:
        seeds, rows = range(options.runs * (1 + (group == "scikit-learn"))), []
        for task in GROUPS[group](options.instance):
            ours, stem = (
                [run_jaxga(task, seed, options.workers) for seed in seeds],
                f"{group} {task.name} {options.instance} {len(seeds)}",
            )
            rows.append(
                [
                    share(
                        ours,
                        peer_values(task, name, seeds, options.keep and options.keep / f"{stem} {name}.json"),
                    )
                    for name in ("TPESampler", "RandomSampler")
                ]
            )
        means, errors = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / len(rows) ** 0.5
        cells = " | ".join(
            f"{mean:.0%} ± {100 * error:.0f}" for mean, error in zip(means, errors, strict=True)
        )
        print(f"| {group} | {len(rows)} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
