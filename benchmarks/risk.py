"""Fit the model behind `result.evidence.risk`, and validate it by leaving out one whole family at a time.

With --write, the weights from all families become those of the library.
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np
import risk_runs
from processes import in_processes
from scipy.optimize import minimize
from scipy.special import expit

from jaxga.experiments.comparison import wilson_interval
from jaxga.stop import risk, risk_weights

LEVELS = (0.1, risk.DEFAULT_RISK, 0.03, 0.01)
BINS = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1)
# The data alone would give this sign no weight, since the pits show no sign and are missed as often as optima
# among many basins. It is kept as a precaution: two restarts alone should not settle such a problem.
LEAST_WEIGHTS = {"other_basins": 0.25}


class Runs:
    """Arrays with a row for each run and a column for each of its restarts."""

    def __init__(self, table):
        self.table, self.family, self.wrong = table, table["family"], table["wrong"]
        signals = {name: np.nan_to_num(rows) for name, rows in table.items() if rows.ndim == 2}
        self.agreeing = signals["agreeing"]
        flags = {name: signals[name] > 0 for name in ("rugged", "unscanned")}
        features = risk.features(signals | flags)
        self.names = list(features)
        self.inputs = np.stack(np.broadcast_arrays(1.0, *features.values()), axis=-1)
        # Each family has the same weight, however many runs it has.
        self.families, places, counts = np.unique(self.family, return_inverse=True, return_counts=True)
        self.weights = 1 / counts[places] / len(counts)

    def fit(self, chosen):
        """The bias and the weights with the highest likelihood, of which no weight may be negative."""
        # A search can stop when a further restart has just agreed.
        used = chosen[:, None] & (self.agreeing > 1) & (np.diff(self.agreeing, prepend=0) > 0)
        inputs, wrong = self.inputs[used], self.wrong[used]
        weights = np.broadcast_to(self.weights[:, None], used.shape)[used]

        def loss(numbers):
            odds = inputs @ numbers
            return weights @ (np.logaddexp(0, odds) - wrong * odds), (
                weights * (expit(odds) - wrong)
            ) @ inputs

        bounds = [(None, None)] + [(LEAST_WEIGHTS.get(name, 0), None) for name in self.names]
        return minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds, tol=1e-12).x

    def left_out_risks(self):
        """By a model that has seen no run of the family."""
        risks = np.ones(self.agreeing.shape)
        for family in self.families:
            own = self.family == family
            risks[own] = expit(self.inputs[own] @ self.fit(~own))
        return np.where(self.agreeing > 0, risks, 1)

    def stops(self, risks, level):
        """For each run under `Auto(risk=level)`: whether it claims success, whether falsely, and its cost."""
        fires = (risks < level) & (self.agreeing > 1)
        claims, at_stop = fires.any(axis=1), (np.arange(len(fires)), fires.argmax(axis=1))
        return (
            claims,
            claims & self.wrong[at_stop],
            np.where(claims, self.table["evaluations"][at_stop], self.table["nfev"]),
        )


def print_tables(runs, risks):
    stops, weights = [runs.stops(risks, level) for level in LEVELS], runs.weights
    print("| `risk` | False, of claims | Claims success | Evaluations |\n|--:|--:|--:|--:|")
    for level, (claims, false, nfev) in zip(LEVELS, stops, strict=True):
        cost, share = np.exp(weights @ np.log(nfev)), weights @ claims
        print(f"| {level} | {weights @ false / share:.1%} | {share:.0%} | {round(cost, -2):,.0f} |")
    print(
        f"\n| Family | Runs | {' | '.join(f'False at {level}' for level in LEVELS)} |\n|---"
        + "|--:" * 5
        + "|"
    )
    for family in runs.families:
        own = runs.family == family
        cells = (f"{false[own].sum()} of {claims[own].sum()}" for claims, false, _ in stops)
        print(f"| {family} | {own.sum()} | {' | '.join(cells)} |")


def draw(runs, risks, path):
    """A run counts once in each bin, at the first restart that puts it there."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.2, 4.4), layout="constrained")
    axes = figure.subplots()
    for number in range(1, len(BINS)):
        inside = (np.digitize(risks, BINS) == number) & (runs.agreeing > 0)
        own = inside.any(axis=1)
        first, weights = (np.flatnonzero(own), inside[own].argmax(axis=1)), runs.weights[own]
        stated, found = (np.average(each[first], weights=weights) for each in (risks, runs.wrong))
        low, high = wilson_interval(np.arange(own.sum()) < round(found * own.sum()))
        axes.plot([stated] * 2, [low, high], color="tab:blue")
        axes.plot(stated, found, "o", color="tab:blue")
    ends = np.array([1e-3, 1])
    axes.plot(ends, ends, color="gray", label="as stated")
    axes.plot(ends, 2 * ends, color="gray", linestyle=":", label="twice as stated")
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends, title="Families left out of the fit")
    axes.set(xlabel="Stated risk", ylabel="Share with a clearly better optimum")
    axes.legend()
    figure.savefig(path, dpi=110)


def write(runs):
    bias, *weights = runs.fit(np.ones(len(runs.family), bool))
    lines = [f'    "{name}": {weight:.2f},' for name, weight in zip(runs.names, weights, strict=True)]
    text = "\n".join(
        [f'"""{risk_weights.__doc__}"""', "", f"BIAS = {bias:.2f}", "WEIGHTS = {", *lines, "}\n"]
    )
    Path(risk_weights.__file__).write_text(text)
    print(f"\n{text}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of runs")
    parser.add_argument("--seed", type=int, default=0, help="another one gives other instances")
    parser.add_argument(
        "--keep", type=Path, metavar="FILE.npz", help="store the runs, or read them if it exists"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the reliability diagram")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.keep and options.keep.exists():
        table = dict(np.load(options.keep))
    else:
        record = functools.partial(risk_runs.record, scale=options.scale, seed=options.seed)
        table = risk_runs.joined([each for some in in_processes(record, risk_runs.jobs()) for each in some])
        if options.keep:
            np.savez_compressed(options.keep, **table)
    runs = Runs(table)
    risks = runs.left_out_risks()
    print_tables(runs, risks)
    if options.plot:
        draw(runs, risks, options.plot)
    if options.write:
        write(runs)


if __name__ == "__main__":
    main()
