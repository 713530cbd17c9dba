"""Calls with `checkpoint=` that a release has ended early, by the cap or by a callback.

To record a release, check it out THERE and run `PYTHONPATH=THERE python tests/release/cut_short.py COMMIT`.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxga

CENTRE, TIMES = np.linspace(-2.3, 3.1, 8), np.linspace(0, 4, 30)
# A damped cosine with noise. A checkpoint knows its every bit, and processors round exponentials differently.
MEASURED = np.loadtxt(Path(__file__).with_name("measured.txt"))
UNIX_TIMES = 1.7e9 + 150 * TIMES


def rugged(x, xp=jnp):
    offsets = x - CENTRE[: len(x)]
    return xp.sum(offsets**2 + 3 * xp.sin(3 * offsets) ** 2)


def ringing(x, times, measured, xp=jnp):
    return x[0] * xp.exp(-x[1] * times) * xp.cos(x[2] * times) - measured


def two_bowls(x):
    return jnp.stack([jnp.sum((x - 1) ** 2), jnp.sum((x + 0.5) ** 2)])


def fit(residuals=ringing, times=TIMES, **options):
    return jaxga.least_squares(residuals, [(0, 5), (0, 3), (1, 9)], args=(times, MEASURED), **options)


def many_workers(**options):
    fun, algorithm = jaxga.host(lambda x: rugged(x, np)), jaxga.algorithms.Auto(workers=16)
    return jaxga.minimize(fun, [(-5, 5)] * 3, algorithm=algorithm, history=16, **options)


# Each call, and the cap under which it was stored.
CALLS = {
    "rugged": (lambda **options: jaxga.minimize(rugged, [(-5, 5)] * 8, history=16, **options), 2001),
    "fit": (fit, 101),
    "fit-on-host": (lambda **options: fit(jaxga.host(lambda *args: ringing(*args, np)), **options), 151),
    # The release cut these times down to float32.
    "fit-to-unix-times": (
        lambda **options: fit(lambda x, t, y: ringing(x, (t - t[0]) / 150, y), UNIX_TIMES, **options),
        101,
    ),
    "front": (lambda **options: jaxga.pareto(two_bowls, [(-3, 4)] * 2, **options), 1001),
    "workers": (many_workers, 501),
}


def facts(result):
    kept = {name: getattr(result, name) for name in ("x", "fun", "nfev", "njev", "nit", "status")}
    kept["epochs"] = result.evidence.epochs
    if getattr(result, "fit", None) is not None:
        kept["stderr"] = result.fit.stderr
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), kept)


def record(folder):
    folder.mkdir()
    recorded = {}
    # The first release has neither fits nor fronts, workers or callbacks.
    for name in CALLS if hasattr(jaxga, "pareto") else ["rugged"]:
        call, cap = CALLS[name]
        recorded[name] = facts(call(max_evaluations=cap, checkpoint=folder / f"{name}.npz"))
        if hasattr(jaxga, "pareto"):
            path = folder / f"{name}-called-off.npz"
            recorded[path.stem] = facts(call(callback=lambda seen, cap=cap: seen.nfev > cap, checkpoint=path))
    (folder / "facts.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    record(Path(__file__).with_name(f"cut-short-{sys.argv[1]}"))
