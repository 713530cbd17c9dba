"""Ask/tell with many workers, stored at several moments together with the trials that it had handed out.

To record a release, check it out THERE and run `PYTHONPATH=THERE python tests/release/workers.py COMMIT`.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxga

MOMENTS = (0, 1, 4, 25, 90)  # rounds that have been told
CASES = {"real": ([(-5, 5)] * 2, 48), "integers": (jaxga.Integer(-20, 20, 2), 10)}


def rugged(x):
    return np.sum((x - 1.3) ** 2 + 9 * np.sin(2 * x) ** 2, axis=-1)


def asking(name):
    bounds, workers = CASES[name]
    return jaxga.ask_tell(bounds, algorithm=jaxga.algorithms.Auto(workers=workers))


def record(folder):
    folder.mkdir()
    for name in CASES:
        search, states = asking(name), []
        state = search.init(0)
        for number in range(max(MOMENTS) + 1):
            states += [state] * (number in MOMENTS)
            state = search.tell(state, rugged(search.ask(state)[:]))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
        jaxga.save(folder / f"{name}.npz", search, stacked)
        trials = [search.ask(state)[:] for state in states]
        np.savez(folder / f"{name}-trials.npz", *trials, nfev=stacked.nfev, fun=stacked.fun)


if __name__ == "__main__":
    record(Path(__file__).with_name(f"workers-{sys.argv[1]}"))
