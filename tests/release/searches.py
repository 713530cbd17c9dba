"""Searches with the default algorithm, which a release has stored in the middle of their work.

To record a release, check it out THERE and run `PYTHONPATH=THERE python tests/release/searches.py COMMIT`.
"""

import contextlib
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxga

BOX, CENTRE = [(-5, 5), (-4, 6), (0, 9)], np.array([1.3, -2.1, 0.6])
MIXED = {"rate": jaxga.Real(-5, 5), "depth": jaxga.Integer(1, 6), "width": jaxga.Categorical([64, 16, 32])}
BREAKS_AT = 803  # in the first release; later ones record theirs


def bowl(x, xp=jnp):
    return xp.sum((x - CENTRE) ** 2)


def mixed(x):
    return (x["rate"] - 1.3) ** 2 + jnp.abs(x["depth"] - 4) + x["width"] / 16 - 1


# The arguments of each search, and its optimum.
PROBLEMS = {
    "real": ({"fun": bowl, "bounds": BOX}, 0),
    "mixed": ({"fun": mixed, "bounds": MIXED}, 0),
    "constrained": ({"fun": bowl, "bounds": BOX, "constraints": lambda x: x[0] - 0.3}, 1),
}


def own_loop(name):
    return jaxga.search(**PROBLEMS[name][0], history=16)


def asking():
    return jaxga.ask_tell(BOX, history=16)


def answer(search, state):
    return search.tell(state, [bowl(x, np) for x in search.ask(state)])


def hosted(path, breaks_at=None):
    """The result, and the points at which the objective was called."""
    calls = []

    def counted(x):
        if len(calls) == breaks_at:
            raise ConnectionError
        calls.append(x.tolist())
        return bowl(x, np)

    return jaxga.minimize(jaxga.host(counted), BOX, history=16, checkpoint=path), calls


def unused_answers(path):
    with np.load(path) as stored:
        return len(stored["journal.values"])


def facts(result):
    """What a user can read from a result."""
    kept = {name: getattr(result, name) for name in ("x", "fun", "nfev", "njev", "nit", "status")}
    history = {name: getattr(result.history, name) for name in ("nit", "nfev", "fun", "length")}
    evidence = {name: getattr(result.evidence, name) for name in ("epochs", "agreeing", "x", "fun", "hits")}
    kept |= {"history": history, "evidence": evidence}
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), kept)


def into_the_second_epoch(search, step):
    state = search.init(0)
    while search.result(state).evidence.epochs == 0:
        state = step(state)
    for _ in range(5):
        state = step(state)
    return state


def record(folder):
    folder.mkdir()
    recorded = {"jax": jax.__version__}
    for name in PROBLEMS:
        search = own_loop(name)
        state = into_the_second_epoch(search, search.step)
        jaxga.save(folder / f"{name}.npz", search, state)
        recorded[name] = facts(search.result(state))

    search = asking()
    state = into_the_second_epoch(search, lambda state: answer(search, state))
    jaxga.save(folder / "ask-tell.npz", search, state)
    recorded["ask-tell"] = facts(search.result(state))
    recorded["trials"] = [x.tolist() for x in search.ask(state)]

    recorded["finished"] = facts(hosted(folder / "finished.npz")[0])
    for breaks_at in range(recorded["finished"]["nfev"] * 3 // 4, 0, -1):  # until it is within a generation
        (path := folder / "broken-off.npz").unlink(missing_ok=True)
        with contextlib.suppress(ConnectionError):
            hosted(path, breaks_at)
        if unused_answers(path):
            break
    recorded["breaks at"] = breaks_at
    (folder / "facts.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    record(Path(__file__).with_name(f"checkpoints-{sys.argv[1]}"))
