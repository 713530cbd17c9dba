"""Ask/tell states of release da45e44 in each phase of its epochs, with the trials that they had handed out.

They were recorded with `PYTHONPATH=THERE python tests/release/phases.py`, where THERE has that release.
"""

from pathlib import Path

import jax
import numpy as np

import jaxga

FOLDER = Path(__file__).with_name("checkpoints-da45e44")


def ripples(x):
    """Its best point lies against a bound."""
    return np.sum((x - [1.3, -2.1, -0.5]) ** 2 - 3 * np.cos(4 * x[:2]).sum())


def mixed(x):
    return (x["rate"] - 1.3) ** 2 + abs(x["depth"] - 4)


CASES = {
    "real": (ripples, [(-5, 5), (-4, 6), (0, 9)]),
    "mixed": (mixed, {"rate": jaxga.Real(-5, 5), "depth": jaxga.Integer(1, 6)}),
}


def flat(trials):
    """A row for each point of each state, with NaN where none is wanted."""
    columns = [np.reshape(leaf, (*trials.valid.shape, -1)) for leaf in jax.tree.leaves(trials.x)]
    return np.where(trials.valid[..., None], np.concatenate(columns, axis=-1), np.nan)


def record(name):
    fun, bounds = CASES[name]
    search, kept, rng = jaxga.ask_tell(bounds), {}, np.random.default_rng(0)
    for key, noise in enumerate([0, 0, 0.1]):  # only noise leads to some phases
        state = search.init(key)
        while state.running and state.steps < 3000:
            inner = state.algorithm.epoch.algorithm
            phase, steps = int(inner.course.phase), int(inner.course.steps)
            turn = int(inner.turn) if phase in (0, 8) else None
            kept.setdefault((phase, turn, steps > 2), state)
            state = search.tell(state, [fun(x) + noise * rng.normal() for x in search.ask(state)])
    print(name, sorted(kept, key=str))
    states = jax.tree.map(lambda *leaves: np.stack(leaves), *kept.values())
    jaxga.save(FOLDER / f"phases-{name}.npz", search, states)
    np.save(FOLDER / f"phases-{name}-trials.npy", flat(search.ask(states)))


if __name__ == "__main__":
    for name in CASES:
        record(name)
