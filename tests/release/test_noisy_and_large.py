import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxga
from tests.release.noisy_and_large import CASES, bowl, noisy_run

FOLDER = Path(__file__).with_name("noisy-and-large-260e5da")


@pytest.mark.parametrize("name", CASES)
def test_a_stored_search_keeps_its_trials_and_goes_on_in_its_own_way(name, tmp_path):
    path = shutil.copy(FOLDER / f"{name}.npz", tmp_path)
    search, recorded = jaxga.ask_tell(**CASES[name]), np.load(FOLDER / f"{name}-trials.npz")
    state = jaxga.load(path, search)
    assert (state.nfev, state.fun) == (recorded["nfev"], recorded["fun"])
    np.testing.assert_allclose(search.ask(state)[:], recorded["x"], atol=1e-4)
    for _ in range(20):
        state = search.tell(state, bowl(search.ask(state)[:]))
    jaxga.save(path, search, state)
    assert search.result(jaxga.load(path, search)).fun == state.fun < recorded["fun"]


def test_a_stored_noisy_run_gives_its_result_and_goes_on_under_a_larger_cap(tmp_path):
    path = shutil.copy(FOLDER / "minimize.npz", tmp_path)
    assert noisy_run(path, 700).nfev == 700
    result = noisy_run(path, 5000)
    assert result.nfev > 700
    assert bowl(result.x) < 0.1
