"""Searches that later releases make in another way, stored midway with the trials that they had handed out.

To record a release, check it out THERE and run
`PYTHONPATH=THERE python tests/release/noisy_and_large.py COMMIT`.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxga

CASES = {
    "noisy": {"bounds": [(-5, 5)] * 3, "noisy": True, "x0": [1.0, 2.0, 3.0]},
    "noisy-cma": {"bounds": [(-5, 5)] * 3, "noisy": True, "algorithm": jaxga.algorithms.CMA()},
    "large": {"bounds": jaxga.Real(-5, 5, shape=130)},
}


def bowl(x):
    return ((x - 1.3) ** 2).sum(axis=-1)


def noisy_run(path, cap):
    fun = jaxga.noisy(lambda x, key: bowl(x) + 0.1 * jax.random.normal(key))
    return jaxga.minimize(fun, [(-5, 5)] * 3, checkpoint=path, max_evaluations=cap)


def record(folder):
    folder.mkdir()
    noisy_run(folder / "minimize.npz", 700)
    for name, options in CASES.items():
        search = jaxga.ask_tell(**options)
        state = search.init(0)
        for _ in range(5):
            state = search.tell(state, bowl(search.ask(state)[:]))
        jaxga.save(folder / f"{name}.npz", search, state)
        np.savez(folder / f"{name}-trials.npz", x=search.ask(state)[:], nfev=state.nfev, fun=state.fun)


if __name__ == "__main__":
    record(Path(__file__).with_name(f"noisy-and-large-{sys.argv[1]}"))
