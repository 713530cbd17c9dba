"""Files written by earlier releases. If one no longer opens, add a migration; never write it again.

Running this file adds those that are missing for the present format version.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, Restarts
from jaxga.checkpoints import archive
from jaxga.stop import Stall

FOLDER = Path(__file__).parent / "stored"
ALGORITHMS = {"ga": GA(population=8), "auto": None, "restarts": Restarts(GA(8), Stall(10))}
SPENT, SPENT_IN_OPENING = 203, 19


def spent_in(path):
    """Since version 6, `Auto` is stored while its surrogate runs."""
    name, version = path.stem.split("-")
    return SPENT_IN_OPENING if name == "auto" and int(version) >= 6 else SPENT


def run(name, path, cap):
    calls = []

    def bowl(x):
        calls.append(x)
        return (x[0] - 1) ** 2 + 3 * (x[1] + 2) ** 2

    options = {"algorithm": ALGORITHMS[name], "max_evaluations": cap, "history": 8, "checkpoint": path}
    return jaxga.minimize(jaxga.host(bowl), [(-5, 5), (-4, 6)], **options), len(calls)


@pytest.mark.parametrize(
    "kept",
    [path for name in ALGORITHMS for path in sorted(FOLDER.glob(f"{name}-*.npz"))],
    ids=lambda path: path.stem,
)
def test_an_old_checkpoint_gives_its_result_and_goes_on(kept, tmp_path):
    name, path = kept.stem.split("-")[0], shutil.copy(kept, tmp_path)
    stored, calls = run(name, path, spent := spent_in(kept))
    assert (stored.nfev, calls) == (spent, 0)
    assert stored.fun == (stored.x[0] - 1) ** 2 + 3 * (stored.x[1] + 2) ** 2
    result, calls = run(name, path, 20_000)
    assert calls < result.nfev
    assert result.nfev > spent
    assert result.fun < max(stored.fun, 1e-26)  # a descent may have reached the bottom, to rounding, already
    np.testing.assert_allclose(result.x, [1, -2], atol=1e-3)


def run_on_device(path, cap, centre=1.0):
    def bowl(x, label, data):
        return data["scale"] * (x[0] - centre) ** 2

    options = {"algorithm": GA(8), "max_evaluations": cap, "checkpoint": path}
    return jaxga.minimize(bowl, [(-1e4, 1e4)], key=-1, args=("text", {"scale": 2.0, "n": 3}), **options)


def test_a_jax_objective_of_version_1_with_a_negative_key_goes_on_unless_it_has_changed(tmp_path):
    path = shutil.copy(FOLDER / "device-1.npz", tmp_path)
    with pytest.raises(ValueError, match="other values at the best point"):
        run_on_device(path, 800, centre=1.3)
    with np.load(FOLDER / "device-1.npz") as stored:
        assert run_on_device(path, 800).fun == stored["result.fun"]
    assert run_on_device(path, 900).nfev > 800


def test_the_present_version_has_a_file():
    assert all((FOLDER / f"{name}-{archive.VERSION}.npz").exists() for name in ALGORITHMS)


if __name__ == "__main__":
    for name in ALGORITHMS:
        if not (path := FOLDER / f"{name}-{archive.VERSION}.npz").exists():
            run(name, path, spent_in(path))
